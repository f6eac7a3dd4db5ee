"""Compiled code is kept wherever it can be, and is never stale."""

import os
import shutil
import subprocess
import sys

import pytest

from propercoadd_cli import jit

LOOP = """
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.limits import LIMIT

@compiled
def limit():
    return LIMIT
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "propercoadd_cli"
    (folder / "model").mkdir(parents=True)
    (tmp_path / "temporary").mkdir()
    shutil.copy(jit.__file__, folder)
    (folder / "__init__.py").touch()
    (folder / "loop.py").write_text(LOOP)
    (folder / "model/limits.py").write_text("LIMIT = 1")
    return folder


def run(package):
    """The function's result in a new process, and whether it came from the cache."""
    root = package.parent
    places = {"HOME": root / "home", "XDG_CACHE_HOME": root / "home/.cache", "TMPDIR": root / "temporary"}
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | places
    code = "from propercoadd_cli import jit, loop; print(loop.limit(), int(not jit.was_compiled(loop.limit)))"
    printed = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=root, env=environment, text=True)
    return tuple(map(int, printed.split()))


def test_a_changed_constant_in_another_file_is_compiled_anew(package):
    assert [run(package), run(package)] == [(1, 0), (1, 1)]
    (package / "model/limits.py").write_text("LIMIT = 2")
    assert run(package) == (2, 0)


@pytest.mark.parametrize("place", ["home", "temporary"])
def test_code_is_kept_where_the_installation_cannot_be_written(package, place):
    (package / "__pycache__").touch()  # a file in a folder's place stops even root
    if place == "temporary":
        (package.parent / "home").touch()
    assert [run(package), run(package)] == [(1, 0), (1, 1)]
    assert list((package.parent / place).rglob("*.nbc"))


def test_the_run_that_compiles_gives_the_same_bits_as_later_ones(tmp_path):
    code = """
import sys, numpy as np
from propercoadd_cli.combine import fill, kernel, planes, transform
pixels = np.random.default_rng(1).normal(size=(120, 120)).astype("f4")
response, score, exact = np.ones((3, 120, 61), "c8")
frames = planes.addresses([pixels] * 3, pixels.shape).reshape(3, 1)
filters = kernel.filter_table([kernel.Filter(response, 0.1)], score.shape)
fill._add_with_mean(frames, np.ones(1, "f4"), pixels, filters, transform.plan_for(pixels.shape), score, exact)
sys.stdout.buffer.write(score.tobytes() + transform.forward(pixels).tobytes())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, later = (subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2))
    assert first and first == later


def test_kept_code_runs_without_the_compiler_and_new_code_still_compiles(package):
    (package / "loop.py").write_text(LOOP.replace("return LIMIT", "return np.ones(LIMIT).size") + "import numpy as np")
    run(package)
    code = """
import sys, numba
from propercoadd_cli import jit, loop
assert loop.limit() == 1 and not jit.was_compiled(loop.limit)
assert "numba.np.linalg" not in sys.modules or numba.version_info.short > jit._NEWEST_TRIED
assert numba.njit(lambda: loop.limit() + 1)() == 2
"""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    assert subprocess.run([sys.executable, "-B", "-c", code], cwd=package.parent, env=environment).returncode == 0
