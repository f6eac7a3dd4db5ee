"""Run a command as a process of its own, and tell its time and peak memory."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

PROGRAM = Path(sys.executable).with_name("propercoadd")
OPEN_FILES = 64

# A child starts with its parent's peak memory, so a small process stands between.
_LAUNCHER = """
import os, resource, sys, time
resource.setrlimit(resource.RLIMIT_NOFILE, (int(sys.argv[1]),) * 2)
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status != 0)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    mib: float


def cost(command: Sequence[object], open_files: int = OPEN_FILES) -> Cost:
    launcher = [sys.executable, "-S", "-c", _LAUNCHER, str(open_files)]
    done = subprocess.run([*launcher, *map(str, command)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stderr[-1000:]}")
    seconds, cpu_seconds, peak = map(float, done.stdout.split()[-3:])
    return Cost(seconds, cpu_seconds, peak / (2**20 if sys.platform == "darwin" else 2**10))


def middle(costs: Sequence[Cost]) -> Cost:
    """The run of median time."""
    return sorted(costs)[len(costs) // 2]
