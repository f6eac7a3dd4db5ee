"""One stack, saved as other programs and pipelines would, gives the clean stack's coadd."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from propercoadd_cli.io.coadd_file import read_coadd
from propercoadd_cli.io.psfex import write_psfex
from propercoadd_cli.model.psf import PolynomialPsf
from propercoadd_cli.simulate.stack import StackSpec, simulate_stack
from tests.commands.running import run
from tests.io.frame_files import extension, header_of, matrix_cards, save, with_raw_cards

SPEC = StackSpec(frames=3, shape=(90, 110), rotation=2.0, star_density=2000, integer=True, fwhm=(2.8, 3.6))
AXES = ("CTYPE1", "CTYPE2", "CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")


class Parts:
    """What one frame's files must hold. A block of its pixels is bad."""

    def __init__(self, frame):
        self.bad = np.zeros(SPEC.shape, bool)
        self.bad[:6, : 20 + int(frame.sky) % 30] = True
        self.image = np.where(self.bad, 5000, frame.image).astype("f4")
        self.stars = (frame.image > frame.sky + 100) & ~self.bad
        self.matrix = frame.wcs.pixel_scale_matrix
        self.axes = {keyword: frame.wcs.to_header()[keyword] for keyword in AXES}
        self.wcs = self.axes | matrix_cards("CD", self.matrix)
        self.zeropoint, self.variance, self.stamp = frame.zeropoint, frame.variance, frame.psf
        self.cards = self.wcs | {"MAGZP": frame.zeropoint, "EXPTIME": 100.0}
        self.psf = extension("PSF", frame.psf)
        self.mask = extension("MASK", self.bad.astype("u1"))


def clean(path, parts):
    save(path, parts.cards, parts.psf, parts.mask, image=parts.image)


def stated_variance(path, parts):
    save(path, parts.cards | {"SKYVAR": parts.variance}, parts.psf, parts.mask, image=parts.image)


def tiled_integers(path, parts):
    image = fits.CompImageHDU(parts.image.astype("u2"), header_of(parts.wcs), name="SCI")
    save(path, {"MAGZP": str(parts.zeropoint)}, parts.mask, image, parts.psf, image=None)


def untidy_and_gzipped(path, parts):
    save(path, parts.cards, parts.psf, image=np.where(parts.bad, np.nan, parts.image.astype("f8"))[None])
    with_raw_cards(path, b"OBSERVER= 'J\xfcrgen", b"TEMP    = 1.2.3", b"SKYVAR  = 'N/A'", b"EXPTIME = 100")
    path.write_bytes(gzip.compress(path.read_bytes()))


def tiny_values(path, parts):
    cards = parts.cards | {"MAGZP": parts.zeropoint - 57.5}
    save(path, cards, parts.psf, parts.mask, image=parts.image * 1e-23)


def zero_border_and_swapped_axes(path, parts):
    swapped = {keyword: parts.axes[keyword[:-1] + str(3 - int(keyword[-1]))] for keyword in AXES[:4]}
    cards = parts.axes | swapped | matrix_cards("PC", parts.matrix[::-1] * 1e4, "{}00{}00{}")
    cards |= {"CDELT1": 1e-4, "CDELT2": 1e-4, "MAGZP": parts.zeropoint}
    save(path, cards, parts.psf, image=parts.image * ~parts.bad)


def galactic(path, parts):
    """Only the first frame, whose grid the coadd takes, stays equatorial."""
    if path.name == "0.fits":
        return clean(path, parts)
    wcs = WCS(header_of(parts.wcs))
    centre = wcs.pixel_to_world(*(wcs.wcs.crpix - 1))
    turn = centre.galactic.position_angle(centre.directional_offset_by(0, 1e-5).galactic).rad
    matrix = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) @ parts.matrix
    cards = {
        "CTYPE1": "GLON-TAN",
        "CTYPE2": "GLAT-TAN",
        "CRVAL1": centre.galactic.l.deg,
        "CRVAL2": centre.galactic.b.deg,
    }
    return save(path, parts.cards | cards | matrix_cards("CD", matrix), parts.psf, parts.mask, image=parts.image)


def swarp(path, parts):
    save(path, parts.wcs | {"CRPIX1": 900.0, "PV1_5": 30.0}, image=parts.image)
    head = parts.wcs | {"PV1_1": 1.0, "PV2_1": 1.0, "FLXSCALE": 10 ** (0.4 * (30 - parts.zeropoint)), "MAGZEROP": 30.0}
    path.with_suffix(".head").write_text(header_of(head).tostring("\n", padding=False))
    save(path.with_suffix(".weight.fits"), image=7.0 * ~parts.bad)
    write_psfex(PolynomialPsf.constant(parts.stamp), path.with_suffix(".psf"))


def lsst(path, parts):
    mask = (parts.bad + 32 * parts.stars).astype("i4")
    planes = (
        extension("", parts.image, parts.wcs | {"EXTTYPE": "IMAGE"}),
        extension("", mask, {"EXTTYPE": "MASK", "MP_BAD": 0, "MP_DETECTED": 5}),
        extension("", parts.variance + parts.stars * parts.image / SPEC.gain, {"EXTTYPE": "VARIANCE"}),
    )
    save(path, {"FLUXMAG0": 10 ** (0.4 * parts.zeropoint)}, *planes, parts.psf, image=None)


def per_second_and_even_stamp(path, parts):
    cards = parts.wcs | {"ORIGIN": "LCOGT", "L1ZP": parts.zeropoint - 5, "EXPTIME": 100.0}
    stamp = extension("PSF", 40 * np.pad(parts.stamp, ((1, 0), (3, 2))))
    save(path, cards, extension("BPM", parts.bad.astype("u1")), stamp, image=parts.image)


def coadd_of(way, folder, frames):
    for number, parts in enumerate(frames):
        way(folder / f"{number}.fits", parts)
    result = run("coadd", folder, "--reference", folder / "0.fits", "-o", folder / "coadd.out.fits", "--threads", 1)
    assert "Warning" not in result.output
    return read_coadd(folder / "coadd.out.fits")


@pytest.fixture(scope="module")
def frames():
    return [Parts(frame) for frame in simulate_stack(SPEC)]


@pytest.fixture(scope="module")
def expected(frames, tmp_path_factory):
    return coadd_of(clean, tmp_path_factory.mktemp("clean"), frames)


@pytest.mark.parametrize(
    "way",
    [
        tiled_integers,
        untidy_and_gzipped,
        tiny_values,
        zero_border_and_swapped_axes,
        galactic,
        swarp,
        per_second_and_even_stamp,
    ],
)
def test_same_r(way, frames, expected, tmp_path):
    coadd = coadd_of(way, tmp_path, frames)
    assert np.allclose(coadd.r, expected.r, rtol=1e-4, atol=0.02)
    assert np.array_equal(coadd.nframes, expected.nframes)
    assert coadd.zeropoint == pytest.approx(expected.zeropoint - 57.5 * (way is tiny_values))


def test_variance_plane_with_photons_equals_the_stated_variance(frames, tmp_path_factory):
    coadd, expected = (coadd_of(way, tmp_path_factory.mktemp("stack"), frames) for way in (lsst, stated_variance))
    assert np.allclose(coadd.r, expected.r, rtol=1e-4, atol=0.02)
    assert np.array_equal(coadd.nframes, expected.nframes) and coadd.zeropoint == pytest.approx(expected.zeropoint)


def test_bad_files_are_listed_in_one_go_or_skipped(frames, expected, tmp_path):
    for number, parts in enumerate(frames):
        clean(tmp_path / f"{number}.fits", parts)
    (tmp_path / "cut.fits").write_bytes((tmp_path / "1.fits").read_bytes()[:9000])
    save(tmp_path / "colour.fits", image=np.ones((3, 9, 8)))
    arguments = ("coadd", tmp_path, "--reference", tmp_path / "0.fits", "-o", tmp_path / "out.fits")
    output = run(*arguments, status=1).output
    assert "cut.fits: is truncated" in output and "colour.fits: is a colour cube" in output
    run(*arguments, "--skip-bad")
    assert np.array_equal(read_coadd(tmp_path / "out.fits").r, expected.r)


def test_one_bad_chip_does_not_take_the_others_with_it(frames, expected, tmp_path):
    planes = []
    for version, parts in enumerate([*frames, frames[0]], 1):
        data = {"SCI": parts.image, "MASK": parts.mask.data, "PSF": parts.stamp * (version < 4)}
        planes += [extension(name, array, parts.cards | {"EXTVER": version}) for name, array in data.items()]
    path = save(tmp_path / "chips.fits", None, *planes, image=None)
    arguments = ("coadd", path, "--reference", f"{path}[SCI,1]", "-o", tmp_path / "out.fits")
    assert "chips.fits[SCI,4]: its PSF is zero" in run(*arguments, status=1).output
    run(*arguments, "--skip-bad")
    coadd = read_coadd(tmp_path / "out.fits")
    assert np.array_equal(coadd.r, expected.r) and [row.used for row in coadd.inputs] == [True, True, True, False]
