"""How many threads the machine, the batch system and --memory allow."""

import logging
import math
import os
from pathlib import Path
from typing import NamedTuple

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.options import Options

log = logging.getLogger(__name__)

MIB = 2**20
BASE_BYTES = 190 * MIB  # Python with its libraries, and the output's buffers
BYTES_PER_FRAME = 50_000  # a frame's records


def allowed_cores(system: Path = Path("/")) -> int:
    """The cores of the CPU affinity, or fewer if a control group's quota says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min([cores, *_quotas(system)])))


def _quotas(system: Path) -> list[float]:
    """The CPU limits of this process's control groups, of either version, and of all groups above them."""
    mount = system / "sys/fs/cgroup"
    folders = [mount, mount / "cpu"]
    for line in _text(system / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own = Path(group.lstrip("/"))
            # Version 1 may list the controllers in another order than its folder's name has them.
            roots = [root for root in mount.glob("*cpu*") if "cpu" in root.name.split(",")] if controllers else [mount]
            folders += [root / part for root in roots for part in (own, *own.parents)]
    quotas = []
    for folder in folders:
        words = (
            _text(folder / "cpu.max") or f"{_text(folder / 'cpu.cfs_quota_us')} {_text(folder / 'cpu.cfs_period_us')}"
        )
        quota, _, period = words.partition(" ")
        if quota.isdigit() and period.isdigit():
            quotas.append(int(quota) / int(period))
    return quotas


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def peak_bytes(frames: int, task_bytes: int, threads: int) -> int:
    return BASE_BYTES + frames * BYTES_PER_FRAME + threads * task_bytes


class Task(NamedTuple):
    name: str  # what takes the memory, for messages
    size: int  # bytes
    later_size: int = 0  # of a later pass's tasks: a refusal names a limit that serves those too


def threads_for(options: Options, frames: int, task: Task) -> int:
    """As many threads as fit into the memory allowed."""
    fitting = (options.memory - peak_bytes(frames, 0, 0)) // task.size
    if fitting < 1:
        needed = _size(peak_bytes(frames, max(task.size, task.later_size), 1))
        raise CoaddError(
            f"--memory {_size(options.memory)} is too little for {task.name}. Give --memory {needed} or more."
        )
    return min(options.threads or allowed_cores(), fitting)


def threads_to_start(options: Options, frames: int, task: Task) -> int:
    """`threads_for` a pass that is about to run. It tells if cores stay idle."""
    threads, wanted = threads_for(options, frames, task), options.threads or allowed_cores()
    if threads < wanted and options.scheduler is None:
        ample = _size(peak_bytes(frames, task.size, wanted))
        log.info("%d of %d threads fit into --memory for %s; all would with %s", threads, wanted, task.name, ample)
    return threads


def _size(size: int) -> str:
    return f"{math.ceil(size / MIB)}M"
