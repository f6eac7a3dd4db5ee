"""From the FRAME arguments to the names of frames: folders and @lists are opened up."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.hdus import holds_only_tables
from propercoadd_cli.io.names import is_fits_name
from propercoadd_cli.io.sidecars import is_sidecar
from propercoadd_cli.io.text import BLANKS, decode_lines, locate, read_lines
from propercoadd_cli.model.options import Reading

TRIMMED = BLANKS + ",;"  # a spreadsheet pads its rows with separators
WORD = re.compile(r"""["“](.+?)["”]|'(.+?)'(?!\S)|(\S+)""")

log = logging.getLogger(__name__)


class Listing(NamedTuple):
    names: tuple[str, ...]  # in the order given. A name with no file is kept, for the frames' reader to report
    files: tuple[Path, ...]  # the lists


def expand(arguments: Sequence[str], reading: Reading) -> Listing:
    names: list[str] = []
    files: list[Path] = []
    for argument in map(os.fspath, arguments):
        listed = [argument]
        if argument == "@-":
            listed = _listed(decode_lines(sys.stdin.buffer, "standard input"), "standard input", Path())
        elif argument.startswith("@") and (os.path.exists(argument[1:]) or not os.path.exists(argument)):
            files.append(path := Path(os.path.expanduser(argument[1:])))
            listed = _listed(read_lines(path), str(path), path.parent)
        for name in listed:
            names += _in_folder(name, reading) if os.path.isdir(name) else [name]
    if not names:
        raise CoaddError("No frames were given. Name FITS files, a folder or an @list.")
    return Listing(tuple(names), tuple(files))


def _in_folder(folder: str, reading: Reading) -> list[str]:
    try:
        paths = [Path(folder, name) for name in sorted(os.listdir(folder)) if not name.startswith(".")]
    except OSError as error:
        raise CoaddError(f"{folder}: {error.strerror}.") from error
    frames = [path for path in paths if is_fits_name(path) and not path.is_dir() and not is_sidecar(path, reading)]
    if tables := dict.fromkeys(filter(holds_only_tables, frames)):
        frames = [path for path in frames if path not in tables]
        more = f" and {len(tables) - 1} more" * (len(tables) > 1)
        log.warning("%s%s: passed over, as a FITS table is no frame.", next(iter(tables)), more)
    if not frames:
        raise CoaddError(f"{folder}: holds no FITS frames. Name subfolders and files of other suffixes directly.")
    return list(map(str, frames))


def _listed(lines: Sequence[str], source: str, folder: Path) -> list[str]:
    names = [name for line in lines for name in _on_line(line, folder)]
    if not names:
        raise CoaddError(f"{source}: lists no frames. Put one file name on each line.")
    return names


def _on_line(line: str, folder: Path) -> Iterator[str]:
    """One name if such a file exists; otherwise the names between the blanks, up to a comment."""
    bare = re.split(r"(?:^|\s)#", line.strip(TRIMMED))[0].strip(TRIMMED)
    for whole in (line.strip(BLANKS), bare):
        if whole not in ("", "#") and (found := locate(whole, folder)):
            yield found
            return
    words = ["".join(groups) for groups in WORD.findall(bare)]
    places = [locate(word, folder) for word in words]
    # A folder among the words is more likely the start of a missing name, as in "night 1/a.fits", than a request.
    if len(words) == 1 or any(place and not os.path.isdir(place) for place in places) or all(places):
        yield from (place or word for place, word in zip(places, words, strict=True))
    else:
        yield bare
