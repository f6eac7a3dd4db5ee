"""The pixels do not depend on who computes them, and the limits hold."""

import os
import re
import subprocess
import sys
import tracemalloc
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from propercoadd_cli import CoaddError, Options, coadd_files, read_coadd
from propercoadd_cli.combine.cell import combine_cell
from propercoadd_cli.combine.cells import plan_cells
from propercoadd_cli.combine.job import Job
from propercoadd_cli.pipeline import resources
from propercoadd_cli.pipeline.resources import allowed_cores
from propercoadd_cli.pipeline.simulate import write_stack
from propercoadd_cli.pipeline.workers import Queue, Workers
from propercoadd_cli.simulate.stack import StackSpec
from tests.combine.skies import turn, warped_layer
from tests.pipeline.stacks import coadd_of

SPEC = StackSpec(frames=4, shape=(560, 800), rotation=2, cosmic_rays=9, dead_columns=1, gives=("wcs", "mask"))


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    return write_stack(tmp_path_factory.mktemp("stack"), SPEC)


@pytest.fixture(scope="module")
def local(frames, tmp_path_factory):
    return coadd_of(frames, tmp_path_factory.mktemp("local") / "out.fits", threads=1)


def assert_same(coadd, other):
    for plane in ("r", "f_r", "mask", "nframes"):
        np.testing.assert_array_equal(getattr(coadd, plane), getattr(other, plane))
    np.testing.assert_array_equal(coadd.psfs.planes, other.psfs.planes)


def test_threads_and_memory_change_no_pixel(frames, local, tmp_path):
    assert_same(coadd_of(frames, tmp_path / "out.fits", threads=3, memory=2**32, scratch=tmp_path), local)
    assert [path.name for path in tmp_path.iterdir()] == ["out.fits"]


def test_too_little_memory_is_refused_with_a_size_that_works(frames, tmp_path):
    with pytest.raises(CoaddError, match="--memory 50M is too little") as refusal:
        coadd_files(frames, tmp_path / "out.fits", Options(memory=50 * 2**20))
    needed = int(re.search(r"Give --memory (\d+)M", str(refusal.value))[1])
    assert coadd_files(frames, tmp_path / "out.fits", Options(memory=needed * 2**20))[0].output.exists()


@pytest.mark.parametrize(("spare", "threads", "told"), [(400, 4, "4 of 8 threads fit"), (800, 8, "")])
def test_idle_cores_are_told(spare, threads, told, caplog):
    options = Options(threads=8, memory=resources.peak_bytes(5, spare * 2**20, 1))
    with caplog.at_level("INFO", "propercoadd_cli"):
        assert resources.threads_to_start(options, 5, resources.Task("a cell", 100 * 2**20)) == threads
    assert told in caplog.text and bool(told) == bool(caplog.text)


def test_a_cell_stays_within_its_stated_memory_however_many_frames():
    rng, shape = np.random.default_rng(1), (96, 96)
    few = [warped_layer(shape, [(40, 40, 1e4)], 3, turn(k), rng.uniform(-9, 9, 2), rng) for k in range(32)]
    peaks = []
    for layers in (tuple(few * 2), tuple(few * 6)):
        job = Job(layers, plan_cells(shape, layers), True, 0.025)
        if not peaks:
            combine_cell(Job(layers, job.plan, True, 0.025), job.plan.boxes[0])  # fills the tables
        tracemalloc.start()
        combine_cell(job, job.plan.boxes[0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert peaks[-1] < job.plan.bytes_per_cell(len(layers))
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/job/step/cpu.max": "max 100000"}
        | {"sys/fs/cgroup/job/cpu.max": "250000 100000"},
        {"proc/self/cgroup": "4:cpu,cpuacct:/job", "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "30000"}
        | {"sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "10000"},
        {"proc/self/cgroup": "4:cpuacct,cpu:/job", "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "30000"}
        | {"sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "10000"},
    ],
)
def test_the_default_threads_respect_affinity_and_quota(files, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    assert allowed_cores(tmp_path) == 8
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert allowed_cores(tmp_path) == 3


def test_workers_that_join_late_are_given_tasks(tmp_path):
    submitted, width = [], [1]

    def submit(item):
        submitted.append(item)
        return SimpleNamespace(result=lambda: item)

    workers = Workers(lambda *_: nullcontext(Queue(submit, lambda: width[0])), tmp_path, None)
    with workers.run("stage", None, None, range(100), 1) as results:
        assert next(results) == 0 and len(submitted) < 5
        width[0] = 20
        assert next(results) == 1 and len(submitted) > 20
        assert list(results) == list(range(2, 100))


def test_without_dask_the_option_says_what_to_install(frames, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CoaddError, match=r"pip install 'propercoadd\[cluster\]'"):
        coadd_files(frames, tmp_path / "out.fits", Options(scheduler="tcp://127.0.0.1:1"))


def test_a_cluster_gives_the_same_pixels_even_when_it_loses_a_worker(frames, local, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    monkeypatch.setitem(
        dask.config.get("distributed.comm.timeouts"), "connect", "3s"
    )  # how long the dead are waited for
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "3s")
    home = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with distributed.LocalCluster(0, host="127.0.0.1", dashboard_address="127.0.0.1:0", processes=True) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *home]
        command += ["--no-nanny", "--nthreads", "1", "--local-directory", tmp_path / "dask"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=120)
            monkeypatch.chdir(frames[0].parent)  # the workers stand elsewhere
            names, options = [frame.name for frame in frames], Options(scheduler=cluster.scheduler_address)
            coadd_files(names, tmp_path / "whole.fits", options)

            def lose_a_worker(stage, done, _):
                if (stage, done) == ("Combining cells", 2):
                    workers[0].kill()

            coadd_files(names, tmp_path / "lamed.fits", options, progress=lose_a_worker)
            assert workers[0].wait(10) != 0
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert_same(read_coadd(tmp_path / "whole.fits"), local)
    assert_same(read_coadd(tmp_path / "lamed.fits"), local)
    assert not list(tmp_path.glob("propercoadd-*"))
