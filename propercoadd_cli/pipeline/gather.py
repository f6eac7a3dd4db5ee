"""From the names that a user gives to stacks of frames. Only headers are read."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from propercoadd_cli.errors import CoaddError, UnusableFrame
from propercoadd_cli.io.frame_table import read_frame_table
from propercoadd_cli.io.frames import read_frames, read_grid
from propercoadd_cli.io.lists import expand
from propercoadd_cli.io.names import split_name
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.layout import Grid
from propercoadd_cli.model.options import Options

log = logging.getLogger(__name__)

_Key = tuple[Path, str | None]  # one for all spellings of a frame's name


@dataclass(frozen=True)
class Stack:
    """Frames to be coadded, in the order given."""

    entries: tuple[Frame | UnusableFrame, ...]
    reference: Frame | None  # the same object as in `entries`, if it is there
    grid: Grid | None
    lists: tuple[Path, ...]  # the files read that belong to no frame
    warnings: tuple[str, ...]
    given: Mapping[str, Given]  # each frame's row of --table, by the frame's name
    group: Mapping[str, str] = field(default_factory=dict)  # the values of the --group-by keywords

    @property
    def frames(self) -> list[Frame]:
        return [entry for entry in self.entries if isinstance(entry, Frame)]

    @property
    def faults(self) -> list[UnusableFrame]:
        return [entry for entry in self.entries if isinstance(entry, UnusableFrame)]

    @property
    def with_reference(self) -> list[Frame]:
        """The frames, and after them the reference if it is not one of them."""
        frames = self.frames
        outside = self.reference is not None and all(frame is not self.reference for frame in frames)
        return [*frames, self.reference] if outside and self.reference else frames

    @property
    def files(self) -> tuple[Path, ...]:
        unusable = (split_name(fault.name)[0] for fault in self.faults)
        read = (path for frame in self.with_reference for path in frame.files)
        return tuple(dict.fromkeys([*self.lists, *read, *filter(Path.exists, unusable)]))


def gather(arguments: Sequence[str], options: Options) -> Stack:
    table = options.reading.table
    rows = [] if table is None else read_frame_table(table)
    listing = expand(arguments, options.reading) if arguments else None
    names = [name for name, _ in rows] if listing is None else listing.names
    if not names:
        raise CoaddError("No frames are given. Name FITS files, a folder or @list.txt.")
    given = {_key(name): values for name, values in rows}
    entries = _without_sidecars([entry for name in names for entry in _read(name, given, options)])
    reference = None if options.reference is None else _reference(options.reference, entries, given, options)

    named = {_key(entry.name) for entry in [*entries, *([reference] if reference else [])]}
    named |= {(path, None) for path, _ in named} | {_key(name) for name in names}
    idle = [name for name, _ in rows if _key(name) not in named]
    if rows and len(idle) == len(rows):
        raise CoaddError(f"{table}: no row names one of the frames; the first names {idle[0]}. Correct the paths.")
    warnings = [f"{table}: {len(idle)} of its rows name no frame of this stack, such as {idle[0]}"] if idle else []
    lists = [*(listing.files if listing else ()), *filter(None, (table, options.grid))]
    grid = None if options.grid is None else read_grid(options.grid)
    said = {entry.name: row for entry in entries if (row := _row_for(entry.name, given))}
    return Stack(tuple(entries), reference, grid, tuple(lists), tuple(warnings), said)


def split(stack: Stack, output: str, options: Options) -> dict[Path, Stack]:
    """One stack for each value of the --group-by keywords, under the name of its output."""
    if not options.group_by:
        return {Path(output): stack}
    if missing := [key for key in options.group_by if f"{{{key}}}".upper() not in output.upper()]:
        raise CoaddError(f"{output}: would be the name of every group's coadd. Put {{{missing[0]}}} into it.")
    groups: dict[tuple[str, ...], list[Frame]] = {}
    for frame in stack.frames:
        groups.setdefault(tuple(frame.keywords[key] for key in options.group_by), []).append(frame)
    stacks: dict[Path, Stack] = {}
    for values, frames in groups.items():
        group = dict(zip(options.group_by, values, strict=True))
        path = Path(fill_in(output, group))
        if path in stacks:
            raise CoaddError(f"{path}: two groups get this name, one of them {', '.join(values)}. Coadd them apart.")
        stacks[path] = replace(stack, entries=(*frames, *stack.faults), group=group)
    return stacks


def mixed_filters(frames: Sequence[Frame]) -> str | None:
    """The filters with an example of each, where there are several."""
    examples = {frame.filter: frame.name for frame in reversed(frames) if frame.filter}
    return ", ".join(f"{band!r} ({name})" for band, name in sorted(examples.items())) if len(examples) > 1 else None


def fill_in(pattern: str, values: Mapping[str, str]) -> str:
    """A header's text never picks the folder: all but letters, digits and `+-.` becomes `_`."""
    safe = {key.upper(): re.sub(r"^\.|[^\w+.-]+", "_", value) for key, value in values.items()}
    return re.sub(r"\{([^{}]+)\}", lambda slot: safe.get(slot[1].upper(), slot[0]), pattern)


def _key(name: str) -> _Key:
    path, extension = split_name(name)
    return path.resolve(), None if extension is None else str(extension).upper()


def _row_for(name: str, given: dict[_Key, Given]) -> Given | None:
    if not given:
        return None
    path, extension = _key(name)
    return given.get((path, extension)) or given.get((path, None))


def _read(name: str, given: dict[_Key, Given], options: Options) -> list[Frame | UnusableFrame]:
    key = _key(name) if given else (Path(), None)
    row = _row_for(name, given)
    if options.background == "none":  # all the light is then the sources', also where pixel areas are corrected for
        row = replace(row or Given(), sky=0.0)
    try:
        frames = read_frames(name, options.reading, row, options.group_by)
    except UnusableFrame as fault:
        return [fault]
    entries: list[Frame | UnusableFrame] = []
    for frame in frames:
        if given and _key(frame.name) != key and _key(frame.name) in given:  # a row for this chip alone
            entries += _read(frame.name, given, options)
        elif isinstance(frame, UnusableFrame):
            entries.append(frame)
        elif missing := [keyword for keyword in options.group_by if keyword not in frame.keywords]:
            entries.append(UnusableFrame(frame.name, f"has no keyword {missing[0]} to be grouped by."))
        else:
            entries.append(frame)
    return entries


def _without_sidecars(entries: list[Frame | UnusableFrame]) -> list[Frame | UnusableFrame]:
    """A shell's *.fits also catches the masks, weights and PSFs that the frames have claimed."""
    frames = [entry for entry in entries if isinstance(entry, Frame)]
    claimed = {path.resolve() for frame in frames for path in frame.files[1:]}
    if not claimed:
        return entries
    parts = {(path.resolve(), offset) for frame in frames for path, offset in frame.parts[1:]}
    shapes = {frame.shape for frame in frames if len(frame.files) > 1}

    def only_lends(entry: Frame | UnusableFrame) -> bool:
        """It is a frame like the others, and what they take from its file is not its image."""
        if not (isinstance(entry, Frame) and entry.parts and entry.shape in shapes):
            return False
        path, offset = entry.parts[0]
        return (path.resolve(), offset) not in parts

    kept = [entry for entry in entries if _key(entry.name)[0] not in claimed or only_lends(entry)]
    if len(kept) < len(entries):
        log.info("%d of the files are masks, weights or PSFs of the others", len(entries) - len(kept))
    return kept


def _reference(name: str, entries: list[Frame | UnusableFrame], given: dict[_Key, Given], options: Options) -> Frame:
    first, *others = _read(name, given, replace(options, group_by=()))
    if isinstance(first, UnusableFrame):
        raise CoaddError(f"--reference {first}")
    if others:
        raise CoaddError(f"--reference {name}: holds {1 + len(others)} images. Name one, such as {first.name}.")
    key = _key(first.name)
    return next((entry for entry in entries if isinstance(entry, Frame) and _key(entry.name) == key), first)
