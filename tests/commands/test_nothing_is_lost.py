"""Inputs and old outputs survive mistakes, full disks, signals and other runs."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from propercoadd_cli.io.coadd_file import read_coadd
from tests.commands.running import FRAMES, run

pytestmark = pytest.mark.usefixtures("workplace")
COADD = ["coadd", "frames", "-o", "c.fits", "--overwrite", "--scratch", "."]
# The real command, which holds still when its output is half written.
PAUSING = """
import signal
from propercoadd_cli.cli.main import main
from propercoadd_cli.io.coadd_file import CoaddWriter

def finish(*arguments, finish=CoaddWriter.finish):
    signal.raise_signal(signal.SIGSTOP)
    return finish(*arguments)

CoaddWriter.finish = finish
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs start out ignoring it
main()
"""


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@contextmanager
def half_way(*arguments):
    with subprocess.Popen([sys.executable, "-c", PAUSING, *arguments], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1]), process.stderr.read()
            assert list(Path().glob(".c.fits.*.part"))
            yield process
        finally:
            process.kill()


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(
        "propercoadd_cli.pipeline.measure.measure_frame", lambda *_: pytest.fail("the work has started")
    )


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    "line",
    [
        f"coadd frames -o {FRAMES[0]}",
        "coadd frames -o soft.fits",
        "coadd frames -o hard.fits",
        "coadd frames -o linked/frame002.fits",
        f"coadd {FRAMES[0]} --reference soft.fits -o {FRAMES[1]}",
        f"coadd {FRAMES[0]} --grid soft.fits -o {FRAMES[1]}",
        "coadd @frames/frames.txt -o c.fits --depfile frames/frames.txt",
        "coadd frames -o c.fits --config site.toml --depfile site.toml",
        "coadd frames -o c.fits --report soft.html",
        "inspect frames -o hard.fits",
        "report soft.html -o soft.html",
    ],
)
def test_an_input_is_never_replaced(line):
    os.symlink(FRAMES[1], "soft.fits")
    os.symlink(FRAMES[1], "soft.html")
    os.link(FRAMES[1], "hard.fits")
    os.symlink("frames", "linked")
    Path("site.toml").touch()
    before = contents()
    assert "is also an input" in run(*line.split(), "--overwrite", status=1).stderr
    assert contents() == before


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o old.fits", "old.fits: exists already. Give --overwrite"),
        ("-o c.fits --report old.html", "old.html: exists already"),
        ("-o c.fits --report c.pdf", "Use .html or .png"),
        ("-o c.fits --depfile gone/c.d", "its folder does not exist"),
        ("-o c.fits --depfile c.fits", "two outputs"),
        ("-o old.html/c.fits", "cannot be written"),
        ("-o frames", "is a folder"),
    ],
)
def test_a_bad_output_is_noticed_before_the_work(options, message):
    Path("old.html").touch()
    Path("old.fits").touch()
    assert message in run("coadd", "frames", *options.split(), status=1).stderr


@pytest.mark.parametrize("options", [[], ["--compress"]])
def test_a_full_disk_leaves_the_old_output(options):
    run(*COADD)
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (Path("c.fits").stat().st_size // 2, limits[1]))
    try:
        result = run(*COADD, *options, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "c.fits: cannot be written" in result.stderr and contents() == before


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_old_output_and_nothing_else(stop):
    Path("c.fits").write_text("old")
    before = contents()
    with half_way(*COADD) as process:
        process.send_signal(stop)
        process.send_signal(signal.SIGCONT)
        assert process.communicate()[1].endswith(f"Stopped by {stop.name}.\n")
    assert process.returncode == -stop and contents() == before


def test_after_a_kill_the_next_run_works_and_tidies_up():
    Path("c.fits").write_text("old")
    with half_way(*COADD) as process:
        process.kill()
    assert Path("c.fits").read_text() == "old"
    run(*COADD)
    assert len(read_coadd("c.fits").inputs) == 3 and not list(Path().glob(".c.fits.*"))


def test_two_runs_at_once_do_not_disturb_each_other():
    with half_way(*COADD) as process:
        run("coadd", *FRAMES[:2], *COADD[2:])
        assert len(read_coadd("c.fits").inputs) == 2
        process.send_signal(signal.SIGCONT)
        process.communicate()
    assert process.returncode == 0 and len(read_coadd("c.fits").inputs) == 3
    assert sorted(os.listdir()) == ["c.fits", "frames"]
