"""Imports go one way, and the public names are there."""

import ast
import sys
import tomllib
from pathlib import Path

import pytest

import propercoadd_cli

ROOT = Path(propercoadd_cli.__file__).parent
BASE = {"compiled", "model", "deferred", "errors", "version"}
LEAVES = {"io", "report", "simulate", "measure", "register", "combine"}
MIDDLE = {"analysis": {"combine"}, "speckle": {"combine"}}
MAY_IMPORT = dict.fromkeys(BASE | LEAVES, set()) | MIDDLE
MAY_IMPORT |= {"pipeline": {*LEAVES, *MIDDLE}, "cli": {*LEAVES, *MIDDLE, "pipeline"}}
ONLY_IN = {"click": {"cli"}, "astropy.io": {"io", "pipeline"}, "distributed": {"pipeline"}}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "part", sorted(path.stem for path in ROOT.iterdir() if path.name[0] != "_" and path.stem != "py")
)
def test_imports_go_one_way(part):
    for path in [*(ROOT / part).glob("*.py"), *ROOT.glob(f"{part}.py")]:
        for name in imported(path):
            if name.startswith("propercoadd_cli."):
                assert name.split(".")[1] in {part, *BASE, *MAY_IMPORT[part]}, f"{path} imports {name}"
            for library, homes in ONLY_IN.items():
                assert part in homes or not f"{name}.".startswith(f"{library}."), f"{path} imports {name}"


def test_every_public_name_loads():
    assert all(getattr(propercoadd_cli, name) for name in propercoadd_cli.__all__)
    with pytest.raises(AttributeError):
        _ = propercoadd_cli.nothing


def test_the_libraries_declared_are_those_imported():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {
        line.partition(">")[0] for line in project["dependencies"] + project["optional-dependencies"]["cluster"]
    }
    used = {name.partition(".")[0] for path in ROOT.rglob("*.py") for name in imported(path)}
    assert used - sys.stdlib_module_names - {"propercoadd_cli"} == declared - {"pyerfa"} | {"erfa"}
