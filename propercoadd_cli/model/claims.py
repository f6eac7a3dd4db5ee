"""Who wins where the pixels plainly contradict a given value: they outrank a file, and the user outranks them."""

from typing import NamedTuple

from propercoadd_cli.model.frame import Frame

# The keys of a frame's origins: what each is called, and how a user insists on a value.
_QUANTITIES = {
    "sky": ("sky", "--table"),
    "variance": ("variance", "--table"),
    "gain": ("gain", "--gain"),
    "saturation": ("saturation level", "--saturation"),
    "psf": ("PSF", "--psf-from"),
    "zeropoint": ("zero point", "--table"),
    "alignment": ("WCS", "--align wcs"),
}


class Ruling(NamedTuple):
    is_overruled: bool = False  # the measured value is to be used
    warnings: tuple[str, ...] = ()


UNCONTESTED = Ruling()


def contest(frame: Frame, quantity: str, given: str, evidence: str, way_out: str = "") -> Ruling:
    """Call it for a value that is contradicted. `given` is the value as text, or empty; `evidence` is a clause."""
    name, usual_way = _QUANTITIES[quantity]
    origin = frame.origins.get(quantity, "given")
    value = "is given" + f" as {given}" * bool(given) + f" ({origin})" * (origin not in (name, "given"))
    claim = f"its {name} {value}, but {evidence}"
    if quantity in frame.obeyed:
        return Ruling(False, (f"{claim}; the given one is used, as asked",))
    return Ruling(True, (f"{claim}; the measured one is used ({way_out or usual_way} overrides that)",))
