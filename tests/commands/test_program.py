"""What all commands share: help, messages, exit statuses, completion."""

import io
import logging
import os
import subprocess
import sys

import pytest

from propercoadd_cli.cli import messages
from propercoadd_cli.cli.main import COMMANDS
from propercoadd_cli.version import __version__
from tests.commands.running import run


def test_help_needs_nothing_heavy():
    script = """if True:
        import sys
        from propercoadd_cli.cli.main import COMMANDS, main
        for words in ([], *([name] for name in COMMANDS)):
            main([*words, "--help"], standalone_mode=False)
        sys.exit(" ".join({"numpy", "astropy", "matplotlib"} & set(sys.modules)) or 0)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_is_listed_and_has_an_example(name):
    assert f"\n  {name} " in run("--help").stdout
    assert f"\n  propercoadd {name} " in run(name, "--help").stdout.partition("\nExample")[2]


def test_version():
    assert run("--version").stdout == f"propercoadd {__version__}\n"


@pytest.mark.parametrize(
    "line",
    [
        "stack a.fits",
        "coadd a.fits",
        "coadd -o c.fits",
        "coadd a.fits -o folder/",
        "coadd a.fits -o {FILTER}.fits",
        *(
            f"coadd a.fits -o c.fits {option}"
            for option in ("--memory lots", "--threads 0", "--regularize nan", "--remeasure psf,moon", "-q -v")
        ),
    ],
)
def test_a_wrong_command_line_exits_with_2(line):
    result = run(*line.split(), status=2)
    assert "Error: " in result.stderr and not result.stdout


@pytest.mark.parametrize(
    ("error", "message"),
    [(MemoryError(), "Out of memory"), (PermissionError(13, "Permission denied", "a\x1b[2J"), r"a\x1b[2J: Permission")],
)
def test_the_systems_errors_become_one_line(monkeypatch, error, message):
    def fail(*_):
        raise error

    monkeypatch.setattr("propercoadd_cli.pipeline.report.write_report", fail)
    stderr = run("report", "a.fits", "-o", "a.html", status=1).stderr
    assert stderr.startswith(f"Error: {message}") and stderr.count("\n") == 1


def test_a_closed_pipe_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "propercoadd_cli", "coadd", "--help"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.parametrize(
    ("words", "offer"),
    [
        ("coa", "plain,coadd"),
        ("coadd --foot", "plain,--footprint"),
        ("coadd --align s", "plain,stars"),
        ("coadd fr", "file,fr"),
    ],
)
def test_shell_completion(words, offer):
    env = {"_PROPERCOADD_COMPLETE": "bash_complete", "COMP_WORDS": f"propercoadd {words}"}
    assert run(env=env | {"COMP_CWORD": str(len(words.split()))}).stdout.split() == [offer]


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with messages.showing(logging.INFO):
        for done in range(201):
            messages.progress("Work", done, 200)
            messages.warn(["odd"] * (done == 100))
    if terminal:
        assert "100/200\r\x1b[KWarning: odd\nWork [###############---------------] 100/200" in screen.getvalue()
        assert screen.getvalue().endswith("199/200\r\x1b[K")
    else:
        quarters = [f"Work: {done} of 200" for done in (50, 100, 150, 200)]
        assert screen.getvalue().splitlines() == [*quarters[:2], "Warning: odd", *quarters[2:]]


def test_a_command_run_inside_another_program_leaves_that_as_it_was(tmp_path):
    code = """
import gc, os, signal
import threadpoolctl  # sets a variable of its own
from propercoadd_cli.cli.main import main
def state():
    return dict(os.environ), gc.isenabled(), gc.get_freeze_count(), signal.getsignal(signal.SIGTERM)
os.environ.pop("OPENBLAS_NUM_THREADS", None)
before = state()
main(["simulate", "frames", "--frames", "1"], standalone_mode=False)
main(["inspect", "frames"], standalone_mode=False)
assert state() == before
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


def test_the_coadd_is_loaded_without_the_slow_parts_of_scipy():
    code = """
import sys
from propercoadd_cli import deferred
from propercoadd_cli.pipeline import coadd
assert not {"scipy.fft", "scipy.linalg", "scipy.ndimage", "scipy.spatial", "scipy.special"} & set(sys.modules)
assert deferred.ndimage.label is sys.modules["scipy.ndimage"].label
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
