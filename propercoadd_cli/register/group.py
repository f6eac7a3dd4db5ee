"""Grow a group of overlapping frames outward from one of them, the anchor."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from propercoadd_cli.register.catalogue import Catalogue
from propercoadd_cli.register.matching import fix_on_stars, guesses_blind, guesses_near, lock_on
from propercoadd_cli.register.neighbours import likely_neighbours
from propercoadd_cli.register.pairing import Guess, chance, judge_stillness, pair_up
from propercoadd_cli.register.transform import Transform, overlap
from propercoadd_cli.register.view import Evidence, Fix, View

# Placed frames that a frame's pattern is tried against at a time, and in all unless it is known to share one.
TARGETS, MAX_TARGETS = 4, 12
# So many strong stars on both sides of an overlap, with none in common, prove a header wrong.
CONTRADICTING_STARS = 3
# A match of this share of the strong stars, this likely by chance, proves nothing but saves a header from refutation.
FAIR_SHARE, FAIR_CHANCE = 0.1, 0.02
# Of a frame's shorter side: the gap that --align wcs bridges, which is more than lies between any camera's chips.
GAP = 0.25
# Anchors tried before the largest group so far is taken for the stack.
MAX_ANCHORS = 6


class Group:
    """`fixes` holds the frames that could be placed. `candidates` come best first. Those on `field` need no chain."""

    def __init__(
        self, views: Sequence[View], anchor: int, candidates: Sequence[int], align: str, field: Transform | None = None
    ) -> None:
        self.views, self.anchor, self.align, self._field = views, anchor, align, field
        self.catalogue = Catalogue()
        self.fixes: dict[int, Fix] = {}
        self.contradicted: set[int] = set()  # frames whose header the stars speak against
        self._founders_seen: dict[int, int] = {}
        self._targets_tried: dict[int, set[int]] = defaultdict(set)
        self._neighbours: dict[int, list[int]] | None = None
        self._origin = views[anchor].header or Transform.nominal(views[anchor].shape)
        self._has_sky = views[anchor].header is not None
        self._add(anchor, Fix(Evidence.ANCHOR, self._origin, self._origin))

        # Each way is tried only when the surer and cheaper ones before it place no more frames.
        ways: list[Callable[[int], Fix | None]] = [self._by_header]
        if align in ("auto", "stars"):
            ways += [self._by_pattern, self._by_neighbours, self._by_search]
        if align != "stars":
            ways.append(self._by_trust)
        self._pending = sorted((j for j in candidates if j != anchor), key=self._remoteness)
        while self._pending and any(self._sweep(way) for way in ways):
            pass

    def header(self, j: int) -> Transform | None:
        """The frame's header transform, where it can be compared with the group's."""
        return self.views[j].header if self._has_sky else None

    def _remoteness(self, j: int) -> tuple[bool, int]:
        header = self.header(j)
        if header is None:  # neighbours in the list are mostly neighbours on the sky
            return True, abs(j - self.anchor)
        distance = np.linalg.norm(header.centre - self._origin.centre) / self._origin.scale
        return False, int(2 * distance / self._origin.half_diagonal)

    def _sweep(self, way: Callable[[int], Fix | None]) -> bool:
        before = len(self._pending)
        for j in self._pending:
            if fix := way(j):
                self._add(j, fix)
        self._pending = [j for j in self._pending if j not in self.fixes]
        return len(self._pending) < before

    def _add(self, j: int, fix: Fix) -> None:
        self.fixes[j] = self.catalogue.add(j, self.views[j], fix)

    def _by_header(self, j: int) -> Fix | None:
        view, header = self.views[j], self.header(j)
        if header is None or not len(view.stars):
            return None
        near = self.catalogue.near(header)
        if len(near) == self._founders_seen.get(j, 0):
            return None
        self._founders_seen[j] = len(near)
        nearest = self.catalogue.founders[self.catalogue.distances(header).argmin()]
        patterns = self._patterns(j, [nearest]) if self.align in ("auto", "stars") else ()
        return self._match(j, guesses_near(view, header, self.catalogue), patterns)

    def _by_pattern(self, j: int) -> Fix | None:
        """Against the anchor. Frames taken in a row lie close together, so the one before is tried first."""
        view = self.views[j]
        if self.anchor in self._targets_tried[j]:
            return None
        beside = [
            self.fixes[k].transform for k in (j - 1, j + 1) if k in self.fixes and self.views[k].shape == view.shape
        ]
        near = guesses_near(view, beside[0], self.catalogue) if beside and self.header(j) is None else ()
        return self._by_header(j) or self._match(j, chain(near, self._patterns(j, [self.anchor])))

    def _by_neighbours(self, j: int) -> Fix | None:
        if self._neighbours is None:
            frames = [*self.catalogue.founders, *self._pending]
            self._neighbours = likely_neighbours({k: self.views[k].pixels for k in frames})
        placed = [k for k in self._neighbours.get(j, ()) if k in self.fixes]
        return self._by_header(j) or self._match(j, self._patterns(j, placed[:TARGETS]))

    def _by_search(self, j: int) -> Fix | None:
        """Against the nearest founders: on the sky by its header, or else in the list."""
        founders, header = np.array(self.catalogue.founders), self.header(j)
        if len(self.views[j].stars) < 3 or len(self._targets_tried[j]) >= MAX_TARGETS:
            return None
        remoteness = abs(founders - j) if header is None else self.catalogue.distances(header)
        return self._match(j, self._patterns(j, founders[np.argsort(remoteness, kind="stable")[:TARGETS]].tolist()))

    def _patterns(self, j: int, targets: Iterable[int]) -> Iterator[Guess]:
        """Guesses against those of the placed frames `targets` that were not tried before."""
        for k in targets:
            if k not in self._targets_tried[j]:
                self._targets_tried[j].add(k)
                yield from guesses_blind(self.views[j], self.views[k], self.fixes[k].transform)

    def _match(self, j: int, guesses: Iterable[Guess], second_opinions: Iterable[Guess] = ()) -> Fix | None:
        match = lock_on(self.views[j], guesses, self.catalogue, second_opinions)
        if match is None:
            return None
        from_header = self._has_sky and self.align != "stars"
        return fix_on_stars(self.views[j], match, self.catalogue, self._origin, from_header=from_header)

    def _by_trust(self, j: int) -> Fix | None:
        view, header = self.views[j], self.header(j)
        if header is None:
            return None
        if fix := self._by_header(j):
            return fix
        gap = int(GAP * min(view.shape)) if self.align == "wcs" else 0
        if not (self.catalogue.touches(header, gap) or (self._field is not None and overlap(header, self._field))):
            return None
        if not len(view.stars):
            return Fix(Evidence.HEADER, header, header)
        pairs = pair_up(view, header, self.catalogue)
        ours = np.sum(view.strong & (self.catalogue.coverage(header, header.to_sky(view.pixels)) > 0))
        strong = min(ours, self.catalogue.stars["strong"][pairs.candidates].sum())
        # Too few stars to prove a match may still be enough to keep a header from being refuted, and to compare fluxes.
        agreeing = len(pairs.rows) > FAIR_SHARE * strong and (strong < 2 or chance(view, pairs, 0) < FAIR_CHANCE)
        if agreeing and not judge_stillness(view, pairs, self.catalogue).refuted:
            scale = float(np.median(view.stars.flux[pairs.rows] / self.catalogue.stars["flux"][pairs.ids]))
            return Fix(Evidence.HEADER, header, header, rows=pairs.rows, ids=pairs.ids, flux_scale=scale)
        if strong >= CONTRADICTING_STARS:
            self.contradicted.add(j)
            if self.align == "auto":
                return None
        return Fix(Evidence.HEADER, header, header)


def largest_group(views: Sequence[View], candidates: Sequence[int], align: str) -> Group:
    """The first candidate may itself be the frame that is mispointed, so others are tried that could do better."""
    best = Group(views, candidates[0], candidates, align)
    left = [j for j in candidates if j not in best.fixes]
    for _ in range(MAX_ANCHORS - 1):
        if len(left) <= len(best.fixes):
            break
        group = Group(views, left[0], left, align)
        left = [j for j in left if j not in group.fixes]
        best = max(best, group, key=lambda group: len(group.fixes))
    return best
