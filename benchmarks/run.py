"""Time and memory of `propercoadd coadd` on simulated frames, beside SWarp where that is installed.

python -m benchmarks.run [speed] [threads] [start] [growth] [--repeats 3]

The frames go into TMPDIR, 6 GB at the most, and are removed.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.measuring import PROGRAM, cost, middle
from benchmarks.threads import take_turns
from propercoadd_cli.pipeline.simulate import write_stack
from propercoadd_cli.simulate.spec import StackSpec

REGISTERED = StackSpec(frames=32, shape=(2048, 2048), fwhm=(2.4, 5.5), star_density=500, dither=0)
SURVEY = replace(
    REGISTERED,
    dither=40,
    rotation=1.5,
    gradient=0.1,
    cosmic_rays=250,
    hot_pixels=150,
    trails=6,
    dead_columns=3,
    saturation=60_000,
    gives=("wcs", "psf", "zeropoint", "mask", "gain"),
)
UNMEASURED = replace(SURVEY, gives=("wcs", "mask", "gain"))
SPEED = {"Registered": REGISTERED, "Survey": SURVEY, "Unmeasured": UNMEASURED}
GROWTH = {
    "30 frames of 2048²": replace(SURVEY, frames=30),
    "300 frames of 2048²": replace(SURVEY, frames=300),
    "3,000 frames of 200 × 240": StackSpec(frames=3000, rotation=1, cosmic_rays=3),
    "A mosaic of 81 frames of 2048²": replace(REGISTERED, frames=81, tiles=(9, 9), tile_overlap=0.145, dither=5),
}


@contextmanager
def simulated(spec: StackSpec) -> Iterator[list[Path]]:
    with tempfile.TemporaryDirectory() as folder:
        yield write_stack(Path(folder, "frames"), spec)


def output_beside(frames: list[Path]) -> Path:
    return frames[0].parent.with_name("coadd.fits")


def coadd(frames: list[Path], *options: object) -> list[object]:
    return [PROGRAM, "coadd", frames[0].parent, "-o", output_beside(frames), "--overwrite", *options]


def swarp(program: str, frames: list[Path], spec: StackSpec) -> list[object]:
    """The like of our run: masks as weight maps, clipping where there are artifacts, resampling only if needed."""
    folder = frames[0].parent.with_name("swarp")
    folder.mkdir()
    for frame in frames:
        with fits.open(frame) as hdus:
            good = hdus["MASK"].data == 0 if "MASK" in hdus else np.ones(spec.shape)
        fits.writeto(folder / frame.name, good.astype(np.uint8))
    settings = {
        "WEIGHT_TYPE": "MAP_WEIGHT",
        "WEIGHT_IMAGE": ",".join(str(folder / frame.name) for frame in frames),
        "COMBINE_TYPE": "CLIPPED" if spec.cosmic_rays else "WEIGHTED",
        "RESAMPLE": "Y" if spec.dither else "N",
        "IMAGEOUT_NAME": folder / "out.fits",
        "WEIGHTOUT_NAME": folder / "out.weight.fits",
        "RESAMPLE_DIR": folder,
        "VMEM_DIR": folder,
        "WRITE_XML": "N",
    }
    words = (word for name, value in settings.items() for word in (f"-{name}", value))
    return [program, *(f"{frame}[0]" for frame in frames), *words]


def speed(repeats: int) -> None:
    peer = shutil.which("SWarp") or shutil.which("swarp")
    print("| Frames | Seconds | MiB | SWarp, seconds | Times as fast |", "| --- " * 5 + "|", sep="\n")
    for name, spec in SPEED.items():
        with simulated(spec) as frames:
            cost(coadd(frames))  # fills the page cache
            peers = swarp(peer, frames, spec) if peer else None
            turns = [(cost(coadd(frames)), cost(peers, 1024).seconds if peers else np.nan) for _ in range(repeats)]
        ours, theirs = middle([own for own, _ in turns]), np.median([seconds for _, seconds in turns])
        figures = f"{ours.seconds:.1f} | {ours.mib:.0f} | {theirs:.1f} | {theirs / ours.seconds:.1f}"
        print(f"| {name} | {figures} |", flush=True)


def threads(repeats: int) -> None:
    """Each gain is the median over the turns, with the quartiles."""
    print(
        "| Frames | One thread, seconds | Two threads | Their gain | Two processes' gain |",
        "| --- " * 5 + "|",
        sep="\n",
    )
    for name, spec in SPEED.items():
        with simulated(spec) as frames:
            one, two, apart = take_turns(frames[0].parent, 3 * repeats)
        gains = ("{:.2f} ({:.2f} to {:.2f})".format(*np.percentile(one / each, [50, 25, 75])) for each in (two, apart))
        print(f"| {name} | {np.median(one):.1f} | {np.median(two):.1f} | {' | '.join(gains)} |", flush=True)


def start(repeats: int) -> None:
    tiny = StackSpec(frames=3, rotation=1, cosmic_rays=3, dead_columns=1, gives=("wcs", "mask"))
    with simulated(tiny) as frames:
        small = middle([cost(coadd(frames)) for _ in range(repeats)])
    answer = middle([cost([PROGRAM, "coadd", "--help"]) for _ in range(repeats)])
    print(f"--help: {answer.seconds:.2f} s.")
    print(f"Three tiny frames: {small.seconds:.1f} s and {small.mib:.0f} MiB.", flush=True)


def growth(_repeats: int) -> None:
    print("| Frames | Output | CPU seconds | CPU ns a pixel read | MiB |", "| --- " * 5 + "|", sep="\n")
    for name, spec in GROWTH.items():
        with simulated(spec) as frames:
            ours, header = cost(coadd(frames)), fits.getheader(output_beside(frames), "R")
        each = ours.cpu_seconds / (spec.frames * np.prod(spec.shape)) * 1e9
        size = f"{header['NAXIS1']} × {header['NAXIS2']}"
        print(f"| {name} | {size} | {ours.cpu_seconds:.0f} | {each:.0f} | {ours.mib:.0f} |", flush=True)


def main() -> None:
    parts = {"speed": speed, "threads": threads, "start": start, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    for name in arguments.parts:
        parts[name](arguments.repeats)
        print()


if __name__ == "__main__":
    main()
