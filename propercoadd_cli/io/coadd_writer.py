"""Write a coadd's file."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np
from astropy.io import fits

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io import inputs_table
from propercoadd_cli.io.coadd_header import PLANES, describe, wcs_cards
from propercoadd_cli.io.fits_stream import FitsStream, extension_header
from propercoadd_cli.io.fits_tiles import add_tiled
from propercoadd_cli.io.safe_output import Draft, writing
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddCell, Exposure, MaskBit, Provenance
from propercoadd_cli.model.layout import Grid
from propercoadd_cli.model.quality import Quality

BUFFER_PIXELS = 2**21  # neighbouring cells are joined up to this size, so that the writes are few and long
MEDIAN_PIXELS = 2**20  # of a larger F_R, a regular sample of this size gives the median
R_STEP = 1 / 32  # compression rounds R to this, which adds R_STEP**2 / 12 = 0.00008 to its variance of 1
SPARE_CARDS = 28  # for what the primary header learns at the end: the noise, the tests and the times
MASK_MEANINGS = {
    MaskBit.NO_DATA: "no frame has a value",
    MaskBit.SATURATED: "in every frame: a lower limit",
    MaskBit.FILLED: "some frames were filled in",
    MaskBit.REJECTED: "something was rejected",
    MaskBit.PARTLY_SATURATED: "in some frames only",
}


class CoaddWriter:
    """Takes a coadd cell by cell, in fixed memory. The file appears only if the block ends well, after `finish`."""

    def __init__(
        self,
        path: Path | str,
        grid: Grid,
        boxes: Sequence[Box],
        psf_side: int,
        *,
        zeropoint: float | None,
        provenance: Provenance,
        inputs: Sequence[Exposure],
        compress: bool = False,
        overwrite: bool = False,
    ) -> None:
        self.path, self.grid, self.boxes, self.psf_side = Path(path), grid, boxes, psf_side
        self.zeropoint, self.provenance, self.overwrite = zeropoint, provenance, overwrite
        self.compress = compress or self.path.suffix.lower() == ".fz"
        self.first_header = describe(provenance, inputs, zeropoint)
        self.photon_noise: list[float] = []
        self.run = Box(0, 0, 0, 0)  # the neighbouring cells that `buffers` hold
        self.last_of_run = -1
        self.buffers: dict[str, np.ndarray] = {}
        self.f_r_samples: list[np.ndarray] = []
        self.p_r = np.zeros((psf_side, psf_side), np.float32)
        self.p_r_rank = (True, math.inf)
        self.finished = False

    def __enter__(self) -> Self:
        with ExitStack() as tidying, writing(self.path):
            self.draft = Draft(self.path, self.overwrite)
            tidying.callback(self.draft.discard)
            self.stream = self.plain = FitsStream(self.draft.file)
            self.primary = self.stream.reserve(self.first_header, SPARE_CARDS)
            if self.compress:  # tiles need whole rows of cells, so the planes wait in a nameless file
                unpacked = tempfile.TemporaryFile(dir=self.draft.path.parent, buffering=0)  # noqa: SIM115
                self.plain = FitsStream(tidying.enter_context(unpacked))
            self.images = {header["EXTNAME"]: self.plain.reserve(header) for header in self._image_headers()}
            self.tidying = tidying.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self.tidying:
            if kind is None:
                if not self.finished:
                    raise ValueError("the coadd was never finished")
                self.draft.publish()

    def write_cell(self, index: int, cell: CoaddCell) -> None:
        box = self.boxes[index]
        if index != len(self.photon_noise) or cell.r.shape != box.shape or cell.psf.shape != self.p_r.shape:
            raise ValueError(f"cell {index} is out of turn or of the wrong shape")
        if not all(np.isfinite(plane).all() for plane in (cell.r, cell.f_r, cell.psf)):
            place = f"x = {box.x0 + 1}, y = {box.y0 + 1}"
            raise CoaddError(f"{self.path}: not written, because the cell at {place} came out as NaN or infinite.")
        self.photon_noise.append(cell.photon_noise)
        x, y = Box.of(self.grid.shape).centre
        distance = math.hypot(max(box.x0 - 0.5 - x, x - box.x1 + 0.5, 0), max(box.y0 - 0.5 - y, y - box.y1 + 0.5, 0))
        stride = math.prod(self.grid.shape) // MEDIAN_PIXELS | 1  # odd, so as not to fall into step with the rows
        self.f_r_samples.append(cell.f_r[cell.f_r > 0][::stride].copy())
        if (rank := (not len(self.f_r_samples[-1]), distance)) < self.p_r_rank:  # the most central cell that has data
            self.p_r_rank, self.p_r = rank, cell.psf.copy()
        with writing(self.path):
            self.images["P_R_GRID"].write_pixels(index * self.psf_side, 0, cell.psf)
            self._buffer(index, cell)

    def finish(
        self,
        inputs: Sequence[Exposure],
        warnings: Sequence[str],
        noise: float,
        snoise: float = math.nan,
        snoise_error: float = math.nan,
        quality: Quality | None = None,
    ) -> float:
        """Write the tables and headers. Returns the median F_R where there is data."""
        if len(self.photon_noise) != len(self.boxes):
            raise ValueError("some cells were never written")
        with writing(self.path):
            samples = np.concatenate(self.f_r_samples)
            median = float(np.median(samples)) if len(samples) else 0.0
            self.images["F_R"].header["F_R"] = median
            self.images["P_R"].write_pixels(0, 0, self.p_r)
            self.primary.header = describe(
                self.provenance, inputs, self.zeropoint, noise, snoise, snoise_error, quality
            )
            if self.compress:
                self._pack()
            x0, x1, y0, y1 = np.array(self.boxes, np.int32).T
            cells = {"XMIN": x0 + 1, "XMAX": x1, "YMIN": y0 + 1, "YMAX": y1}
            self.stream.add_table("CELLS", cells | {"PHOTON_NOISE": np.array(self.photon_noise, float)}, {})
            self.stream.add_table("INPUTS", inputs_table.input_columns(inputs), inputs_table.UNITS)
            self.stream.add_table("WARNINGS", {"TEXT": list(warnings)}, {})
            self.stream.close()
        self.finished = True
        return median

    def _image_headers(self) -> list[fits.Header]:
        sky, stamp = wcs_cards(self.grid.wcs), self.p_r.shape
        r, f_r, mask, nframes = (extension_header(name, self.grid.shape, kind) + sky for name, kind in PLANES.items())
        r["COMMENT"] = "R = F_R * (sky convolved with P_R) + white noise of variance 1"
        f_r["F_R"] = 0.0, "median where there is data"
        f_r["COMMENT"] = "R / F_R is flux, and F_R squared is its inverse variance"
        for bit, meaning in MASK_MEANINGS.items():
            number = bit.bit_length() - 1
            mask[f"BIT{number}"] = bit.name, f"value {bit.value}: {meaning}"
        cube = extension_header("P_R_GRID", (len(self.boxes), *stamp), "f4")
        return [r, extension_header("P_R", stamp, "f4"), f_r, mask, nframes, cube]

    def _buffer(self, index: int, cell: CoaddCell) -> None:
        box = self.boxes[index]
        if not self.buffers:
            self.run, count = _run_of(islice(self.boxes, index, None), self.grid.shape[1])
            self.last_of_run = index + count - 1
            self.buffers = {name: np.empty(self.run.shape, self.images[name].dtype) for name in PLANES}
        for name, buffer in self.buffers.items():
            buffer[box.within(self.run)] = getattr(cell, name.lower())
        if index == self.last_of_run:
            for name in PLANES:
                self.images[name].write_pixels(self.run.y0, self.run.x0, self.buffers.pop(name))

    def _pack(self) -> None:
        for name, image in self.images.items():
            if name in PLANES:
                add_tiled(self.stream, image, _coarsened if name == "R" else np.asarray)
            else:
                copy = self.stream.reserve(image.header)
                for index, stamp in enumerate(image.strips(self.psf_side)):
                    copy.write_pixels(index * self.psf_side, 0, stamp)


def _coarsened(r: np.ndarray) -> np.ndarray:
    """Move each value to the middle of its step, so that none becomes 0; and leave the zeros."""
    return np.where(r == 0, r, (np.floor(r / R_STEP) + 0.5) * R_STEP)


def _run_of(boxes: Iterator[Box], width: int) -> tuple[Box, int]:
    """The largest rectangle that the first few boxes fill and the buffer holds, and their number.

    It ends with the first that reaches the image's right edge. Whole rows are written at once, others one by one.
    """
    around = next(boxes)
    run, count, area = around, 1, math.prod(around.shape)
    for taken, box in enumerate(boxes, 2):
        around = Box(min(around.x0, box.x0), max(around.x1, box.x1), min(around.y0, box.y0), max(around.y1, box.y1))
        area += math.prod(box.shape)
        if run.x1 == width or math.prod(around.shape) > BUFFER_PIXELS:
            break
        if area == math.prod(around.shape):
            run, count = around, taken
    return run, count
