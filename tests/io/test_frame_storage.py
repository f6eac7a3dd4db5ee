"""The same pixels, however they are stored; and files that hold no usable frame."""

import bz2
import gzip
import lzma
import os
import pickle
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

from propercoadd_cli.errors import CoaddError, UnusableFrame
from propercoadd_cli.io import hdus
from propercoadd_cli.io.frames import read_frames
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import BAD
from propercoadd_cli.model.options import Reading
from tests.io.frame_files import (
    IMAGE,
    SHAPE,
    TAN,
    assert_refused,
    extension,
    flags_of,
    gaussian,
    header_of,
    load,
    read,
    save,
    with_raw_cards,
)

CARDS = TAN | {"MAGZP": 25.5, "FILTER": "r"}


def as_type(dtype):
    return lambda path: save(path, CARDS, image=IMAGE.astype(dtype))


def packed(compress):
    return lambda path: path.write_bytes(compress(save(path.with_name("plain"), CARDS).read_bytes()))


def tiled(dtype, **options):
    return lambda path: save(
        path, None, fits.CompImageHDU(IMAGE.astype(dtype), header_of(CARDS), **options), image=None
    )


def scaled(path):
    save(path, CARDS, image=((IMAGE - 1000) * 4).astype("i2"))
    with_raw_cards(path, b"BSCALE  = 2.5D-1", b"BZERO   = '1000'")


STORAGE = {
    **{f"{dtype}.fits": as_type(dtype) for dtype in ("i2", "u2", "i4", "u4", "i8", "u8", "<f4", ">f8")},
    "scaled.fits": scaled,
    "a.fits.gz": packed(gzip.compress),
    "a.FIT.BZ2": packed(bz2.compress),
    "a.fits.xz": packed(lzma.compress),
    "gzip under another name.fits": packed(gzip.compress),
    "no-suffix": as_type("f4"),
    "brackets[1]": as_type("f4"),
    "rice.fits.fz": tiled("u2"),
    "tiles.fits.fz": tiled("i4", compression_type="HCOMPRESS_1", tile_shape=(20, 28)),
    "lossless.fits.fz": tiled("f4", compression_type="GZIP_2", quantize_level=0),
    "four-axes.fits": lambda path: save(path, CARDS, image=IMAGE[None, None]),
    "unpadded.fits": lambda path: path.write_bytes(save(path, CARDS).read_bytes()[: 2880 + IMAGE.nbytes]),
    "trailing.fits": lambda path: path.write_bytes(save(path, CARDS).read_bytes() + bytes(3000)),
    "split.fits": lambda path: save(
        path, {"MAGZP": 25.5, "FILTER": "g"} | dict([*TAN.items()][:5]), *split_extensions(), image=None
    ),
}


def split_extensions():
    table = fits.BinTableHDU.from_columns([fits.Column("X", "E", array=[1.0])], name="CAT")
    return table, extension("SKY", IMAGE * 0 + 5), extension("ANY", IMAGE, {"FILTER": "r"} | dict([*TAN.items()][5:]))


@pytest.mark.parametrize("name", STORAGE)
def test_any_storage_gives_the_clean_frame(tmp_path, name):
    clean = read(save(tmp_path / "clean.fits", CARDS))
    STORAGE[name](tmp_path / name)
    frame = read(tmp_path / name)
    loaded = load(frame)
    assert np.array_equal(loaded.pixels.image, IMAGE) and loaded.pixels.flags is None
    assert loaded.checksum == load(clean).checksum
    assert (frame.shape, frame.zeropoint, frame.filter, frame.warnings) == (SHAPE, 25.5, "r", ())
    assert frame.wcs.wcs.compare(clean.wcs.wcs)


def test_checksum_tells_one_changed_pixel(tmp_path):
    other = IMAGE.copy()
    other[-1, -1] += 1
    first, second = (load(read(save(tmp_path / "a.fits", image=image))).checksum for image in (IMAGE, other))
    assert first != second


def test_frame_of_many_strips(tmp_path):
    image = np.random.default_rng(0).normal(5, 1, (700, 450)).astype("f4")
    image[[3, 650], [7, 449]] = np.nan
    pixels = load(read(save(tmp_path / "a.fits", image=image))).pixels
    assert np.array_equal(pixels.image, np.nan_to_num(image)) and np.array_equal(pixels.flags, np.isnan(image))


@pytest.mark.parametrize("kind", ["signed", "unsigned", "tiled", "float"])
def test_blank_and_infinite_pixels_are_zero_and_bad(tmp_path, kind):
    bad = np.zeros(SHAPE, bool)
    bad[[3, 4, 30], [5, 20, 55]] = True
    image = IMAGE.astype({"unsigned": "u2", "float": "f8"}.get(kind, "i2"))
    image[bad] = {"unsigned": 65535, "float": (np.nan, -np.inf, 1e300)}.get(kind, 32767)
    if kind == "tiled":
        path = save(tmp_path / "a.fz", None, fits.CompImageHDU(image, header_of({"BLANK": 32767})), image=None)
    else:
        path = with_raw_cards(save(tmp_path / "a.fits", image=image), b"BLANK   = 32767")
    pixels = load(read(path)).pixels
    assert np.array_equal(pixels.flags, bad * BAD) and np.array_equal(pixels.image, IMAGE * ~bad)


def test_tiny_values_and_their_huge_weights(tmp_path):
    weight = extension("IVAR", np.full(SHAPE, 1 / 3e-21**2))
    frame = read(save(tmp_path / "a.fits", {"SKYVAR": 9e-42, "MAGZP": -30.0}, weight, image=IMAGE * 1e-22))
    pixels = load(frame).pixels
    assert pixels.flags is None and (frame.variance, frame.zeropoint) == (9e-42, -30)
    assert np.allclose(pixels.image, IMAGE * 1e-22, atol=0) and np.allclose(pixels.sigma, 3e-21, atol=0)


def test_asinh_code_of_pan_starrs(tmp_path):
    code = np.arcsinh((IMAGE.astype(float) - 3) / 140) / (0.4 * np.log(10))
    pixels = load(read(save(tmp_path / "a.fits", {"BSOFTEN": 70.0, "BOFFSET": 3.0}, image=code))).pixels
    assert np.allclose(pixels.image, IMAGE, rtol=1e-6)


def wedge():
    y, x = np.indices(SHAPE)
    return (x + 3 * y < 40) | (x == SHAPE[1] - 1) | (abs(x - y - 10) < 2)


@pytest.mark.parametrize("sky", [0, 900])
def test_areas_of_zeros_are_masked(tmp_path, sky):
    path = save(tmp_path / "a.fits", image=(IMAGE - 900.5 + sky) * ~wedge())
    assert np.array_equal(load(read(path)).pixels.flags, wedge())
    assert load(read(path, keep_zeros=True)).pixels.flags is None


def test_true_zeros_of_whole_numbers_are_data(tmp_path):
    image = np.random.default_rng(2).normal(0, 1, (200, 240)).round().astype("i2")
    assert load(read(save(tmp_path / "a.fits", image=image))).pixels.flags is None
    image[:, :30] = 0
    flags = load(read(save(tmp_path / "a.fits", image=image))).pixels.flags
    assert flags[:, :30].all() and not flags[:, 40:].any()


@pytest.mark.parametrize("sky", [0.03, 0.1, 0.5])
def test_the_zeros_of_a_few_photons_are_data_also_between_stars(tmp_path, sky):
    y, x = np.indices((400, 420))
    image = np.random.default_rng(2).poisson(sky + 50 * (np.hypot(x % 45 - 20, y % 45 - 20) < 4)).astype("i2")
    assert load(read(save(tmp_path / "a.fits", image=image))).pixels.flags is None


def test_zeros_that_lossy_compression_dithered(tmp_path):
    empty = np.indices(SHAPE)[1] < 9
    weight = np.random.default_rng(3).normal(1, 0.05, SHAPE).astype("f4")
    for image, weights in ((IMAGE * ~empty, weight), (IMAGE, weight * ~empty)):
        planes = (
            fits.CompImageHDU(data, name=name, quantize_method=1) for name, data in (("SCI", image), ("WHT", weights))
        )
        path = save(tmp_path / "a.fits.fz", None, *planes, image=None)
        assert fits.getdata(path, "SCI")[empty].all() and fits.getdata(path, "WHT")[empty].all()
        assert np.array_equal(load(read(path)).pixels.flags, empty)


def chips(path):
    planes = []
    for version in (1, 2):
        mask = np.zeros(SHAPE, "u1")
        mask[version, 0] = 1
        cards = {"EXTVER": version}
        planes += [extension("SCI", IMAGE + version, cards), extension("PSF", gaussian(sigma=(version, 2)), cards)]
        planes.insert(0, extension("DQ", mask, cards))
    return save(path, CARDS, *planes, image=None)


def test_each_chip_is_a_frame_with_its_own_planes(tmp_path):
    frames = read_frames(str(chips(tmp_path / "a.fits")), Reading())
    assert [frame.name for frame in frames] == [f"{tmp_path}/a.fits[SCI,{version}]" for version in (1, 2)]
    for version, frame in enumerate(frames, 1):
        for again in (frame, read(frame.name), read(f"{tmp_path}/a.fits[{2 * version + 1}]")):
            pixels = load(again).pixels
            assert np.array_equal(pixels.image, IMAGE + version)
            assert np.argwhere(pixels.flags).tolist() == [[version, 0]]
            assert np.allclose(again.psf.at(0, 0), gaussian(sigma=(version, 2)))
    assert load(read(tmp_path / "a.fits", extension="sci, 2")).pixels.image[0, 0] == IMAGE[0, 0] + 2


def test_chips_of_a_mosaic_find_their_weights_by_name(tmp_path):
    ccds = [extension(name, IMAGE, TAN | {"CRPIX1": x}) for name, x in (("S1", 0.0), ("N7", 90.0))]
    weights = [extension(name, np.full(SHAPE, weight)) for name, weight in (("N7", 4.0), ("S1", 16.0))]
    save(tmp_path / "a.weight.fits", None, *weights, image=None)
    frames = read_frames(str(save(tmp_path / "a.fits", None, *ccds, image=None)), Reading())
    assert {frame.name[-4:]: load(frame).pixels.sigma[0, 0] for frame in frames} == {"[S1]": 0.25, "[N7]": 0.5}


def test_images_of_unknown_meaning_are_not_guessed_at(tmp_path):
    path = save(tmp_path / "a.fits", None, extension("", IMAGE, TAN), extension("", IMAGE / 2, TAN), image=None)
    assert_refused(path, "may or may not be chips.*--extension")
    assert np.array_equal(load(read(path, extension="1")).pixels.image, IMAGE)
    path = save(tmp_path / "b.fits", TAN, extension("BADS", np.eye(*SHAPE, dtype="u1")))
    assert "not [1] BADS" in read(path).warnings[0]
    frame = read(path, mask_from="[BADS]")
    assert frame.warnings == () and np.array_equal(flags_of(load(frame).pixels), np.eye(*SHAPE))


def claim(path, side, compress=bytes):
    data = save(path).read_bytes()
    for length in SHAPE:
        data = data.replace(b"= %20d" % length, b"= %20d" % side)
    path.write_bytes(compress(data))


def huge_tiles(path, width=10**9):
    tiled("i2")(path)
    path.write_bytes(path.read_bytes().replace(b"ZNAXIS1 = %20d" % SHAPE[1], b"ZNAXIS1 = %20d" % width))


REFUSALS = {
    "does not exist": lambda path: None,
    "is a folder": lambda path: path.mkdir(),
    "not a regular file": os.mkfifo,
    "is empty": lambda path: path.touch(),
    "is not a FITS file": lambda path: path.write_text("<html>Not found</html>"),
    "header 0 has no END": lambda path: path.write_bytes(save(path).read_bytes()[:200]),
    "truncated: header 0 claims 56 x 40 pixels": lambda path: path.write_bytes(save(path).read_bytes()[:9000]),
    "truncated: header 1": lambda path: path.write_bytes(save(path, {}, extension("MASK", IMAGE)).read_bytes()[:-4000]),
    "is truncated; copy": lambda path: path.write_bytes(gzip.compress(save(path).read_bytes())[:-900]),
    "is damaged": lambda path: path.write_bytes(b"BZh9" + bytes(500)),
    "claims 900000 x 900000 pixels": lambda path: claim(path, 900_000),
    "unpack to more than the limit of 16 GiB": lambda path: claim(path, 900_000, gzip.compress),
    "pixels, over the limit": huge_tiles,
    "which its tiles do not hold": lambda path: huge_tiles(path, 10**7),
    "colour cube": lambda path: save(path, image=np.stack([IMAGE] * 3)),
    "is a cube.*speckle": lambda path: save(path, image=np.stack([IMAGE] * 5)),
    "Bayer mosaic.*--monochrome": lambda path: save(path, {"BAYERPAT": "RGGB"}),
    "holds no science image": lambda path: save(path, image=IMAGE[0]),
    "no single valid BSCALE": lambda path: with_raw_cards(save(path), b"BSCALE  = 1.2.3"),
    "its mask has the wrong shape: 40 x 56": lambda path: save(path, None, extension("MASK", IMAGE.T)),
    "a.weight.fits has the wrong shape": lambda path: (
        save(path),
        save(path.with_name("a.weight.fits"), image=IMAGE[1:]),
    ),
    "is a weight or mask": lambda path: save(path, {"PRODTYPE": "wtmap"}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_files_are_refused_without_taking_memory(tmp_path, message):
    REFUSALS[message](tmp_path / "a.fits")
    tracemalloc.start()
    try:
        assert_refused(tmp_path / "a.fits", message)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_wrong_extension_lists_those_there_are(tmp_path):
    path = save(tmp_path / "a.fits", None, extension("SCI", IMAGE), image=None)
    assert_refused(f"{path}[IMG]", r"no extension \[IMG\]; it has \[0\], \[1\] SCI")
    assert_refused(f"{path}[0]", r"no image in extension \[0\]")


def test_endless_headers_are_cut_short(tmp_path, monkeypatch):
    monkeypatch.setattr(hdus, "MAX_HEADER_CARDS", 100)
    monkeypatch.setattr(hdus, "MAX_HDUS", 2)
    assert_refused(save(tmp_path / "a.fits", {f"K{number}": 1 for number in range(200)}), "limit of 100 cards")
    assert_refused(chips(tmp_path / "b.fits"), "more HDUs than the limit")


def test_monochrome_overrides_bayerpat(tmp_path):
    assert read(save(tmp_path / "a.fits", {"BAYERPAT": "RGGB"}), monochrome=True).shape == SHAPE


def test_damaged_tiles_are_the_frames_fault(tmp_path):
    tiled("f4", compression_type="GZIP_2", quantize_level=0)(path := tmp_path / "a.fz")
    data = path.read_bytes()
    path.write_bytes(data[:-3500] + bytes(3500))
    with pytest.raises(UnusableFrame, match="damaged compressed pixels"):
        load(read(path))


def test_plain_frames_are_read_in_place_and_records_are_small(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    frame = read(save(tmp_path / "a.fits", CARDS))
    windows = pickle.loads(pickle.dumps(frame.source)).load(scratch).windows
    assert not [*scratch.iterdir()] and len(pickle.dumps((frame.source, windows))) < 2000
    assert np.array_equal(pickle.loads(pickle.dumps(windows)).read(Box(2, 9, 3, 5)).image, IMAGE[3:5, 2:9])
    with pytest.raises(ValueError, match="not inside"):
        windows.read(Box(50, 60, 0, 5))


def test_a_file_that_changes_during_the_run_is_noticed(tmp_path):
    windows = load(read(path := save(tmp_path / "a.fits"))).windows
    os.utime(save(path, image=IMAGE + 1), (1, 1))
    with pytest.raises(CoaddError, match="a.fits: changed"):
        windows.read(Box.of(SHAPE))
    path.unlink()
    with pytest.raises(CoaddError, match="a.fits: can no longer be read"):
        windows.read(Box.of(SHAPE))
