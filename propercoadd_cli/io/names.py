"""What files' names say: their format, and an extension of a FITS file."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from propercoadd_cli.errors import CoaddError

PICTURE_FORMATS = {".png": "png", ".pdf": "pdf", ".svg": "svg"}
PACKED = r"(?:\.(?:fz|gz|bz2|xz))*"
_FITS_SUFFIX = re.compile(rf"(?:\.(?:fits|fit|fts){PACKED}|\.fz)$", re.IGNORECASE)
_ANY_SUFFIX = re.compile(rf"(?<=.)(?:\.[^.]*?)?{PACKED}$", re.IGNORECASE)
_OTHER_FORMAT = re.compile(r"\.(png|jpe?g|tiff?|gif|pdf|svg|html?|e?csv|json|txt|gz|bz2|xz|zip)", re.IGNORECASE)
_EXTENSION = re.compile(r"(.*)\[([^\[\]]+)\]", re.DOTALL)


def split_name(name: str) -> tuple[Path, str | None]:
    """Part "file.fits[SCI]" into path and extension. A file that really has such a name is left whole."""
    match = _EXTENSION.fullmatch(name)
    if match is None or os.path.lexists(name):
        return Path(name), None
    return Path(match[1]), match[2].strip()


def is_fits_name(path: Path) -> bool:
    return _FITS_SUFFIX.search(path.name) is not None


def refuse_other_format(path: Path) -> None:
    """For an output that is always FITS. It may have any name, such as a temporary one, that promises nothing else."""
    if _OTHER_FORMAT.fullmatch(path.suffix):
        raise CoaddError(f"{path}: this output is written as FITS, not as {path.suffix}. End its name in .fits.")


def stem(path: Path) -> str:
    """The file's name without its suffix and that of its compression."""
    return _ANY_SUFFIX.sub("", path.name, count=1)


def format_of(path: Path | str, formats: Mapping[str, str], what: str) -> str:
    """The format that an output's suffix asks for. Call it before the work, to refuse a wrong name early."""
    if (suffix := Path(path).suffix.lower()) in formats:
        return formats[suffix]
    *others, last = (f".{name}" for name in dict.fromkeys(formats.values()))
    raise CoaddError(f"{path}: a {what} takes its format from its suffix. Use {', '.join(others)} or {last}.")
