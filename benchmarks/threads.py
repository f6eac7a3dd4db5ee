"""What a second thread gains, beside what a second process gains: on shared cores even that is less than twice."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from propercoadd_cli.cli.main import main as command


class Turns(NamedTuple):
    """Seconds for one coadd, in each of several turns."""

    one_thread: np.ndarray
    two_threads: np.ndarray
    two_processes: np.ndarray  # of one thread each, which make two coadds at once and share nothing


def take_turns(folder: Path, count: int) -> Turns:
    """The command is run within lasting processes, which leaves out its start."""
    ours, theirs = folder.with_name("ours.fits"), folder.with_name("theirs.fits")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:

        def side_by_side() -> float:
            beside = other.submit(_seconds, folder, theirs, 1)
            return (_seconds(folder, ours, 1) + beside.result()) / 4  # the mean of two, which made two coadds

        side_by_side()  # loads the libraries
        turns = [(_seconds(folder, ours, 1), _seconds(folder, ours, 2), side_by_side()) for _ in range(count)]
    return Turns(*np.transpose(turns))


def _seconds(folder: Path, output: Path, threads: int) -> float:
    begun = time.perf_counter()
    command.main(["coadd", str(folder), "-o", str(output), "--quiet", "--threads", str(threads)], standalone_mode=False)
    seconds = time.perf_counter() - begun
    output.unlink()
    return seconds
