"""`propercoadd speckle` on a long run, beside a bare loop that only reads and transforms the frames; and its accuracy.

python -m benchmarks.speckle [--frames 30000] [--seeds 5]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import fft

from benchmarks.measuring import PROGRAM, cost
from propercoadd_cli.model.psf import fwhm
from propercoadd_cli.pipeline.simulate import write_cube
from propercoadd_cli.pipeline.speckle import coadd_cubes
from propercoadd_cli.simulate.cube import cube_stars
from propercoadd_cli.simulate.spec import CubeSpec

COPY_FRAMES = 100  # at once
RUNS = 3


def repeat_cube(short: Path, long: Path, frames: int) -> None:
    """Simulating takes far longer than what is timed, so the long run repeats a short one."""
    with fits.open(short, memmap=False, do_not_scale_image_data=True) as hdus:
        header = hdus[0].header.copy()
        length, header["NAXIS3"] = header["NAXIS3"], frames
        with fits.StreamingHDU(str(long), header) as stream:
            for done in range(0, frames, COPY_FRAMES):
                stream.write(hdus[0].section[done % length : done % length + min(COPY_FRAMES, frames - done)])


def bare_loop(path: Path) -> float:
    """CPU seconds, without any start-up."""
    with fits.open(path) as hdus:
        offset, shape = hdus[0].fileinfo()["datLoc"], hdus[0].shape
    start = time.process_time()
    with open(path, "rb") as file:
        file.seek(offset)
        for _ in range(shape[0]):
            stored = np.frombuffer(file.read(2 * shape[1] * shape[2]), ">i2").reshape(shape[1:])
            fft.rfft2(stored.astype(np.float32))
    return time.process_time() - start


def run_command(cube: Path) -> tuple[float, float]:
    """CPU seconds and peak MiB of the whole command."""
    return cost([PROGRAM, "speckle", cube, "-o", cube.with_name("out.fits"), "--overwrite", "-q"])[1:]


def speed(folder: Path, frames: int) -> None:
    (short,) = write_cube(folder, CubeSpec())
    repeat_cube(short, folder / "long.fits", frames)
    runs = [(bare_loop(folder / "long.fits"), *run_command(folder / "long.fits")) for _ in range(RUNS)]
    bare, seconds, memory = np.median(runs, axis=0)
    print(f"{frames:,} frames of 128 x 128, CPU time, median of {RUNS} runs")
    print(f"  bare loop  {bare:5.1f} s")
    print(f"  speckle    {seconds:5.1f} s, {seconds / bare:.1f} times that, in {memory:.0f} MiB")


def accuracy(folder: Path, seeds: int) -> None:
    print("seed  PA  FWHM of R  place off by  DMAG off by  side")
    for seed in range(1, seeds + 1):
        angle = 77.0 * seed % 360
        spec = CubeSpec(seed=seed, companions=((0.7, angle, 0.35),))
        (cube,) = write_cube(folder, spec, overwrite=True)
        result = coadd_cubes([str(cube)], folder / "out.fits", overwrite=True)
        (found,), (primary, companion) = result.companions, cube_stars(spec)
        miss = np.hypot(*((found.dx, found.dy) - (companion - primary)[:2])) * spec.pixel_scale
        width = fwhm(result.r) * spec.pixel_scale
        print(
            f'{seed:4} {angle:3.0f} {width:9.3f}" {miss:12.4f}" {found.dmag - 0.35:+12.3f} {found.side_snr:5.1f} sigma'
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=30_000, help="of the timed run; 0 leaves it out")
    parser.add_argument("--seeds", type=int, default=5, help="cubes of the paper's set-up to measure")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.frames:
            speed(Path(folder), arguments.frames)
        if arguments.seeds:
            accuracy(Path(folder), arguments.seeds)


if __name__ == "__main__":
    main()
