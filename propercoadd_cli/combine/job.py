"""All that the cells of one coadd share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from propercoadd_cli.combine.cells import CellPlan
from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.combine.workspace import Workspace
from propercoadd_cli.model.box import Box


@dataclass(frozen=True)
class Job:
    layers: tuple[Layer, ...]
    plan: CellPlan
    reject: bool
    regularize: float
    stars_to_test: Mapping[Box, int] = field(default_factory=dict)
    workspace: Workspace = field(default_factory=Workspace, compare=False)
