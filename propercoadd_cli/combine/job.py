"""All that the cells of one coadd share."""

from dataclasses import dataclass, field

from propercoadd_cli.combine.cells import CellPlan
from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.combine.workspace import Workspace


@dataclass(frozen=True)
class Job:
    layers: tuple[Layer, ...]
    plan: CellPlan
    reject: bool
    regularize: float
    workspace: Workspace = field(default_factory=Workspace, compare=False)
