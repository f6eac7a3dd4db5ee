"""A make rule that names the files from which an output was made."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.safe_output import replacing

# make has no escape for these, or reads a name with them as a member of an archive, a home folder or a special target.
UNSPEAKABLE = re.compile(r"[\n\r\t\v\f]|[\\ )]\Z|\A~|\A\.[A-Z_]+\Z")
WORD = re.compile(r"-?[a-z]+")  # it may be a directive, such as `define`


def write_depfile(rules: Mapping[Path, Sequence[Path]], path: Path, overwrite: bool) -> None:
    """Each source also gets an empty rule, so that make redoes the output if the source goes, instead of stopping."""
    lines = []
    for output, sources in rules.items():
        names = (_escaped(source, target=False) for source in dict.fromkeys(sources))
        lines.append(" \\\n  ".join([f"{_escaped(output, target=True)}:", *names]))
    every = dict.fromkeys(source for sources in rules.values() for source in sources)
    lines += ["", *(f"{_escaped(source, target=True)}:" for source in every), ""]
    with replacing(path, overwrite) as draft:
        draft.write_bytes(os.fsencode("\n".join(lines)))


def check_speakable(*paths: Path) -> None:
    if name := next(filter(UNSPEAKABLE.search, map(str, paths)), None):
        raise CoaddError(f"{name!r}: make cannot spell this name, so --depfile cannot list it. Rename the file.")


def _escaped(path: Path, target: bool) -> str:
    check_speakable(path)
    name = f"./{path}" if WORD.fullmatch(str(path)) else str(path)
    if re.search(r"[*?\[]", name):  # only then is the name taken as a pattern, which has escapes of its own
        name = re.sub(r"[*?\[\\]", r"\\\g<0>", name)
    name = re.sub(r"(\\*)([ #:;%])" if target else r"(\\*)([ #:;|])", r"\1\1\\\2", name).replace("$", "$$")
    name += " " * (target and name.endswith("&"))  # &: would start a group of targets
    # These two are looked for before escapes are, so a function call has to hide them.
    return name.replace("=", "$(strip =)").replace("\\;", "$(strip \\;)")
