"""What is noted while one frame is read."""

from collections.abc import Callable
from dataclasses import dataclass, field

from propercoadd_cli.io.cards import PLACEHOLDERS, Cards
from propercoadd_cli.model.ranges import RANGES


def _is_impossible(keyword: str, value: float | None) -> bool:
    """Of a value that was refused. Programs write 0, -1 or -99 for none; our own SKYVAR has no such habit."""
    return value is not None and (keyword == "SKYVAR" or (value < 0 and -value not in (1, *PLACEHOLDERS)))


@dataclass
class Notes:
    origins: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    has_unlabelled_sip: bool = False

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def number(self, cards: Cards, keyword: str, is_real: Callable[[float], bool] = lambda _: True) -> float | None:
        """A keyword's first value that is no placeholder. It warns of one that is garbled or contradicted."""
        if keyword not in cards:
            return None
        found = cards.all(keyword)
        values = [value for card in found if (value := card.number) is not None and is_real(value)]
        if len(set(values)) > 1:
            self.warn(f"{keyword} is repeated with different values; the first, {values[0]:.10g}, is used")
        if not values and (garbled := [card.value for card in found if card.number is None]):
            self.warn(f"{keyword} = {garbled[0]!r} is not a number and is ignored")
        elif not values and (absurd := [card.number for card in found if _is_impossible(keyword, card.number)]):
            self.warn(f"{keyword} = {absurd[0]:g} is impossible and is ignored")
        return values[0] if values else None

    def is_sane(self, quantity: str, value: float, origin: str) -> bool:
        """Whether a value from the file lies in the range of one of RANGES. It warns of one that does not."""
        if not (holds := RANGES[quantity].holds(value)):
            name = quantity.replace("_", " ")
            self.warn(f"its {name} of {value:.6g} ({origin}) is ignored: it must be {RANGES[quantity]}")
        return holds
