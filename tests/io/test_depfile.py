import os
import shutil
import subprocess
from pathlib import Path

import pytest

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.depfile import write_depfile


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
@pytest.mark.parametrize("odd", [*" #$:;%=|*?&'\"\\é,", "[1]", "(1)", "\\ ", "$(x)", "\\[", "  "])
def test_make_follows_a_file_of_any_name(tmp_path, monkeypatch, odd):
    monkeypatch.chdir(tmp_path)
    source, output = Path(f"a{odd}b.fits"), Path(f"c{odd}d.fits")
    for age, path in enumerate([source, output, Path("a1b.fits")]):  # the last would match a pattern
        path.touch()
        os.utime(path, (1000 + age, 1000 + age))
    write_depfile({output: [source]}, Path("rule.d"), overwrite=False)
    Path("Makefile").write_text("include rule.d\nc%d.fits:\n\t@echo redone\n")

    def is_redone():
        done = subprocess.run(["make", "-s", "--", output], capture_output=True, text=True, check=True)
        return "redone" in done.stdout

    assert not is_redone()
    os.utime(source, (2000, 2000))
    assert is_redone()
    source.unlink()
    assert is_redone()


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
@pytest.mark.parametrize(
    "name", ["a&", "define", "define x", "export", "include", "-include", "ifdef", "endif", "else"]
)
def test_make_takes_no_name_for_its_own_syntax(tmp_path, name):
    write_depfile({Path("c.fits"): [Path(name)], Path(f"c{name}"): [Path("b.fits")]}, tmp_path / "rule.d", False)
    (tmp_path / "Makefile").write_text("include rule.d\nc.fits:\n\t@echo 'from $^'\n")
    done = subprocess.run(["make", "-s", "c.fits"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == (f"from {name}\n", "")


@pytest.mark.parametrize("name", ["a\nb.fits", ".PHONY"])
def test_a_name_that_make_cannot_spell_is_refused(tmp_path, name):
    with pytest.raises(CoaddError, match="make cannot spell"):
        write_depfile({Path("c.fits"): [Path(name)]}, tmp_path / "rule.d", overwrite=False)
