"""A stack's geometry under the user's options: which frames belong together, and the grid that they go onto."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.layout import Grid
from propercoadd_cli.model.measurement import Measurement
from propercoadd_cli.model.options import Options
from propercoadd_cli.register.account import why_unplaced
from propercoadd_cli.register.celestial import System, transform_of
from propercoadd_cli.register.grid import Canvas, check_size, given_plane, reference_canvas
from propercoadd_cli.register.group import Group, largest_group
from propercoadd_cli.register.transform import Transform, overlap
from propercoadd_cli.register.view import LEAST_STARS, View
from propercoadd_cli.register.warp import Outline


class Geometry:
    """Without `measurements` it goes by the headers alone."""

    def __init__(
        self,
        frames: Sequence[Frame],
        measurements: Sequence[Measurement] | None,
        options: Options,
        reference: int | None,
        grid: Grid | None,
    ) -> None:
        self.frames, self.options, self.reference, self.grid = frames, options, reference, grid
        self.system = next((System.of(frame.wcs) for frame in frames if frame.wcs is not None), None)
        self.plane = None
        if grid is not None:
            check_size(grid.shape, f"Give a smaller grid than {self.grid_name}.")
            self.plane = None if grid.wcs is None else given_plane(grid, self.grid_name, self.system)
        if options.align == "none":
            shapes = Counter(frame.shape for frame in frames)
            shared = Transform.nominal(shapes.most_common(1)[0][0] if reference is None else frames[reference].shape)
            headers = [shared if frame.shape == shared.box.shape else None for frame in frames]
        else:
            headers = [self._header_transform(frame) for frame in frames]
        self.views = [View(frame.shape, header) for frame, header in zip(frames, headers, strict=True)]
        for j, own in enumerate(measurements or ()):
            self.views[j] = replace(self.views[j], stars=own.stars, fwhm=own.fwhm, is_guided=own.is_guided)

    @property
    def grid_name(self) -> str:
        return str(self.options.grid or "--grid")

    def rank(self, merit: Sequence[float]) -> list[int]:
        """The frames in the order in which they are tried as the anchor, and then placed."""

        def precedence(j: int) -> tuple[bool, bool, bool, bool, float]:
            header, is_blank = self.views[j].header, len(self.views[j].stars) < LEAST_STARS
            is_off_grid = header is not None and self.plane is not None and not overlap(header, self.plane)
            return header is None, j != self.reference, is_off_grid, is_blank, -merit[j]

        return sorted(range(len(self.frames)), key=precedence)

    def group(self, ranking: Sequence[int], align: str) -> Group:
        """The frames that go together: the most that do, or those that go with a named reference."""
        if align == "wcs" and self.plane is not None:
            group = Group(self.views, ranking[0], ranking, align, field=self.plane)
        else:
            group = largest_group(self.views, ranking, align)
        if self.reference is None or self.reference in group.fixes:
            return group
        own = Group(self.views, self.reference, ranking, align)
        if len(own.fixes) > 1:
            return own
        name = self.frames[self.reference].name
        raise CoaddError(f"{name} cannot be the reference: {why_unplaced(group, self.reference)}.")

    def canvas(self, group: Group, reference: int, kept: Sequence[int]) -> Canvas:
        """The grid over the frames `kept`, and the outline of every frame of the group on it."""
        align, source = self.options.align, reference
        transforms = {j: (align == "wcs" and group.header(j)) or fix.transform for j, fix in group.fixes.items()}
        header = group.header(reference)
        has_sky = self.views[group.anchor].header is not None
        if align == "none":
            source = next((j for j in (reference, *sorted(transforms)) if self.frames[j].wcs is not None), reference)
            header = self._header_transform(self.frames[source])
            has_sky = header is not None
            transforms = dict.fromkeys(transforms, header or Transform.nominal(self.frames[reference].shape))

        if self.grid is not None and self.plane is not None:
            if not has_sky:
                raise CoaddError(f"{self.grid_name}: the grid is given on the sky, but no usable frame has a WCS.")
            return Canvas(self.grid, 0j, {j: Outline(transform, self.plane) for j, transform in transforms.items()})
        return reference_canvas(
            transforms[reference],
            self.frames[source].wcs if transforms[reference] is header else None,
            self.system if has_sky else None,
            transforms,
            kept or [reference],
            self.options.footprint if self.grid is None else Box.of(self.grid.shape),
        )

    def _header_transform(self, frame: Frame) -> Transform | None:
        if frame.wcs is None or self.system is None:
            return None
        return transform_of(frame.wcs, Box.of(frame.shape), self.system)
