"""Every way of writing a WCS puts pixels at the same place on the sky."""

import pickle

import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.frames import read_frames, read_grid
from propercoadd_cli.model.options import Reading
from propercoadd_cli.model.sky import to_sky
from tests.io.frame_files import (
    AXES,
    CD,
    IMAGE,
    SCALE,
    SHAPE,
    TAN,
    assert_refused,
    extension,
    header_of,
    matrix_cards,
    read,
    save,
    with_raw_cards,
)

X, Y = np.array([0.0, 55, 3, 50]), np.array([0.0, 2, 39, 35])
U, V = X + 1 - AXES["CRPIX1"], Y + 1 - AXES["CRPIX2"]
XI, ETA = CD @ [U, V]
CDELT = {"CDELT1": -SCALE, "CDELT2": SCALE}
PC = CD / [[-SCALE], [SCALE]]
SWAPPED = AXES | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 30.0, "CRVAL2": 150.0}
TPV = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
PV = {"PV1_0": 1e-4, "PV1_1": 1.01, "PV1_4": 9.0, "PV2_1": 0.99, "PV2_2": 0.02}
PV_PLANE = (1e-4 + 1.01 * XI + 9 * XI**2, 0.99 * ETA + 0.02 * XI)
SAYS_SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
SIP = {"A_ORDER": 2.0, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": -2e-3}
SIP_PLANE = CD @ [U + 1e-3 * U**2, V - 2e-3 * U * V]


def on_sky(xi, eta, centre=(150.0, 30.0)):
    """The gnomonic projection, undone by hand."""
    (xi, eta), (ra, dec) = np.radians([xi, eta]), np.radians(centre)
    across = np.cos(dec) - eta * np.sin(dec)
    latitude = np.arctan2(np.sin(dec) + eta * np.cos(dec), np.hypot(xi, across))
    return SkyCoord(ra + np.arctan2(xi, across), latitude, unit="rad")


def assert_places(wcs, plane=(XI, ETA), centre=(150.0, 30.0)):
    for copy in (wcs, pickle.loads(pickle.dumps(wcs))):
        found = SkyCoord(*copy.all_pix2world(X, Y, 0), unit="deg")
        assert found.separation(on_sky(*plane, centre)).arcsec.max() < 1e-4


LINEAR = {
    "CD": TAN,
    "PC": AXES | CDELT | matrix_cards("PC", PC),
    "old PC": AXES | CDELT | matrix_cards("PC", PC, "{}00{}00{}"),
    "CROTA2": AXES | CDELT | {"CROTA2": 25.0},
    "all agree": TAN | CDELT | matrix_cards("PC", PC) | {"CROTA2": 25.0},
    "CD beside CDELT": TAN | CDELT,
    "swapped": SWAPPED | matrix_cards("CD", CD[::-1]),
    "arcsec": AXES
    | matrix_cards("CD", CD * 3600)
    | {"CUNIT1": "arcsec", "CUNIT2": "ARCSEC", "CRVAL1": 540000.0, "CRVAL2": 108000.0},
    "quoted": {keyword: str(value) for keyword, value in TAN.items()} | {"CUNIT1": "Degrees", "EQUINOX": "J2000"},
    "TPV without terms": TAN | TPV,
    "third axis": TAN | {"WCSAXES": 3, "CTYPE3": "FREQ", "CRVAL3": 1e9, "CD3_3": 0.0},
}


@pytest.mark.parametrize("form", LINEAR)
def test_linear_forms_agree_and_leave_no_stale_card(tmp_path, form):
    frame = read(save(tmp_path / "a.fits", LINEAR[form] | {"MJD-OBS": 60000.0}))
    assert_places(frame.wcs)
    assert frame.warnings == ()
    header = frame.wcs.to_header(relax=True)
    assert not [key for key in header if key.startswith(("CROTA", "PV", "CD1", "PC0", "CTYPE3", "MJD-OBS"))]
    assert (header["CTYPE1"], header["CDELT1"]) == ("RA---TAN", 1)


@pytest.mark.parametrize("centre", [(0.001, -20.0), (359.999, 0.0), (40.0, 89.999), (40.0, -90.0)])
def test_fields_across_zero_and_on_the_pole(tmp_path, centre):
    mirrored = AXES | matrix_cards("CD", CD * [[-1], [1]]) | {"CRVAL1": centre[0], "CRVAL2": centre[1]}
    assert_places(read(save(tmp_path / "a.fits", mirrored)).wcs, (-XI, ETA), centre)


def test_axis_of_length_one_in_front(tmp_path):
    cards = {keyword.translate(str.maketrans("12", "23")): value for keyword, value in TAN.items()}
    assert_places(read(save(tmp_path / "a.fits", cards, image=IMAGE[:, :, None])).wcs)


@pytest.mark.parametrize(
    ("cards", "system"),
    [
        ({"EQUINOX": 1950.0}, FK4()),
        ({"RADECSYS": "FK4"}, FK4()),
        ({"EPOCH": 1950}, FK4()),
        ({"RADESYS": "ICRS", "EQUINOX": 1950.0}, "icrs"),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "EQUINOX": 2000.0}, "galactic"),
        ({"CTYPE1": "SLON-TAN", "CTYPE2": "SLAT-TAN", "EQUINOX": 2000.0}, "supergalactic"),
    ],
)
def test_sky_systems(tmp_path, cards, system):
    wcs = read(save(tmp_path / "a.fits", TAN | cards)).wcs
    assert to_sky(19, 24.5, wcs).icrs.separation(SkyCoord(150, 30, unit="deg", frame=system).icrs).arcsec < 1e-3


def swapped_pv():
    return {f"PV{3 - int(keyword[2])}{keyword[3:]}": value for keyword, value in PV.items()}


def tnx():
    """The same polynomial as PV. Its text breaks across cards at a space."""
    cards = TAN | {"CTYPE1": "RA---TNX", "CTYPE2": "DEC--TNX"}
    for axis, text in (
        (1, 'wtype=tnx axtype=ra lngcor = "3. 3. 1. 2. -1. 1. -1. 1. 1.00000E-4  0.01 9. "'),
        (2, 'wtype=tnx axtype=dec latcor = "1. 2. 2. 2. -2. 2. -0.5 0.5 0. 0.04  -0.005 "'),
    ):
        cards |= {f"WAT{axis}_001": text[:68], f"WAT{axis}_002": text[68:]}
    return cards


@pytest.mark.parametrize(
    ("cards", "plane"),
    [
        (TAN | TPV | PV, PV_PLANE),
        (TAN | PV, PV_PLANE),
        (LINEAR["PC"] | TPV | PV, PV_PLANE),
        (LINEAR["swapped"] | swapped_pv(), PV_PLANE),
        (TAN | TPV | {"PV1_4": 9.0, "PV2_0": 0.0}, (XI + 9 * XI**2, ETA)),
        (tnx(), PV_PLANE),
        (TAN | SAYS_SIP | SIP, SIP_PLANE),
    ],
)
def test_distortions(tmp_path, cards, plane):
    frame = read(save(tmp_path / "a.fits", cards))
    assert_places(frame.wcs, plane)
    is_reinterpreted = cards["CTYPE1"].endswith("TAN")
    assert ["although CTYPE says TAN" in warning for warning in frame.warnings] == [True] * is_reinterpreted


@pytest.mark.parametrize(
    ("cards", "plane", "warning"),
    [
        (TAN | CDELT | matrix_cards("PC", np.eye(2)), (XI, ETA), "CD and PC cards conflict; CD is used"),
        (TAN | CDELT | {"CROTA2": 90.0}, (XI, ETA), "CD and CROTA2 cards conflict; CD is used"),
        (TAN | {"CDELT1": 1e-3, "CDELT2": 1e-3}, (XI, ETA), "CD and CDELT cards conflict; CD is used"),
        (LINEAR["PC"] | {"CROTA2": 0.0}, (XI, ETA), "PC and CROTA2 cards conflict; PC is used"),
        (TAN | SAYS_SIP | SIP | PV, SIP_PLANE, "conflict; SIP is used"),
        (TAN | TPV | SIP | PV, PV_PLANE, "conflict; PV is used"),
        (TAN | SIP, SIP_PLANE, "although CTYPE lacks -SIP"),
    ],
)
def test_conflicts_say_what_was_used(tmp_path, cards, plane, warning):
    frame = read(save(tmp_path / "a.fits", cards))
    assert_places(frame.wcs, plane)
    assert len(frame.warnings) == 1 and warning in frame.warnings[0]


@pytest.mark.parametrize(("choice", "plane"), [("sip", SIP_PLANE), ("pv", PV_PLANE)])
@pytest.mark.parametrize("types", [SAYS_SIP, TPV])
def test_option_settles_sip_against_pv(tmp_path, types, choice, plane):
    frame = read(save(tmp_path / "a.fits", TAN | types | SIP | PV), distortion=choice)
    assert_places(frame.wcs, plane)
    assert frame.warnings == ()


def test_sip_and_pv_that_agree_draw_no_warning(tmp_path):
    cards = AXES | SAYS_SIP | {"CDELT1": SCALE, "CDELT2": SCALE, "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3}
    assert read(save(tmp_path / "a.fits", cards | {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 1e-3 / SCALE})).warnings == ()


def test_lookup_tables(tmp_path):
    wcs = WCS(header_of(TAN))
    wcs.cpdis1, wcs.cpdis2, wcs.det2im1 = (
        DistortionLookupTable(np.full((5, 7), shift, "f4"), (1, 1), (1, 1), (10, 10)) for shift in (0.5, -1.0, 0.25)
    )
    hdus = wcs.to_fits(relax=True)
    hdus[0].data = IMAGE
    hdus.writeto(tmp_path / "a.fits")
    assert_places(read(tmp_path / "a.fits").wcs, CD @ [U + 0.75, V - 1])
    with pytest.raises(CoaddError, match="look-up tables"):
        read_grid(tmp_path / "a.fits")
    hdus[:1].writeto(tmp_path / "b.fits")
    assert "look-up table WCSDVARR" in read(tmp_path / "b.fits").warnings[0]


@pytest.mark.parametrize(
    ("cards", "why"),
    [
        ({"WCSERR": 4}, "WCSERR = 4"),
        ({"CD1_1": 0.0, "CD1_2": 0.0}, "no size"),
        ({"CD1_2": "N/A"}, "CD1_2 is not a number"),
        ({"CRVAL2": 99.0}, "not on the sky"),
        ({"CRVAL1": "UNKNOWN"}, "CRVAL1 is missing"),
        ({"CTYPE2": "GLAT-TAN"}, "no pair of sky axes"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "XYZ"),
        ({"CUNIT1": "m"}, "no angle"),
    ],
)
def test_a_broken_wcs_is_dropped_with_the_reason(tmp_path, cards, why):
    frame = read(save(tmp_path / "a.fits", TAN | cards))
    assert frame.wcs is None and "its WCS is ignored" in frame.warnings[0] and why in frame.warnings[0]


def test_pointing_alone_is_no_wcs_and_decams_flag_is_no_failure(tmp_path):
    frame = read(save(tmp_path / "a.fits", AXES))
    assert frame.wcs is None and frame.warnings == ()
    assert_places(read(save(tmp_path / "a.fits", TAN | {"WCSCAL": "Failed", "WCSERR": 0})).wcs)


def test_repeated_wcs_card(tmp_path):
    frame = read(with_raw_cards(save(tmp_path / "a.fits", TAN), b"CRPIX1  = 99.", b"CRPIX2  = 25.5"))
    assert_places(frame.wcs)
    assert frame.warnings == ("CRPIX1 is repeated with different values; the first, 20, is used",)


def head_text(cards):
    return "HISTORY   by SCAMP, © IAP\nCOMMENT a = b\n" + header_of(cards).tostring("\n", padding=False) + "\n"


HEAD = head_text(TAN | PV | {"FLXSCALE": 0.5, "MAGZEROP": 30.0})
HEAD_FILES = {
    "latin-1": HEAD.encode("latin-1"),
    "Windows": HEAD.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": HEAD.encode("utf-16"),
    "typed": "\n".join(" ".join(line.lower().split()) for line in HEAD.splitlines()[:-1]).encode(),
    "as in FITS": header_of(TAN | PV | {"FLXSCALE": 0.5, "MAGZEROP": 30.0}).tostring().encode(),
}


@pytest.mark.parametrize("form", HEAD_FILES)
def test_head_file_replaces_the_wcs_and_all_that_went_with_it(tmp_path, form):
    old = AXES | SAYS_SIP | SIP | {"CDELT1": 1e-3, "CDELT2": 1e-3, "PC1_2": 0.3, "PV1_7": 5e3, "WCSERR": 4, "MAGZP": 20}
    (tmp_path / "a.head").write_bytes(HEAD_FILES[form])
    frame = read(save(tmp_path / "a.fits", old))
    assert_places(frame.wcs, PV_PLANE)
    assert frame.zeropoint == pytest.approx(30 + 2.5 * np.log10(2))
    assert frame.warnings == () and frame.origins["alignment"] == "WCS of a.head"
    assert frame.files == (tmp_path / "a.fits", tmp_path / "a.head")
    assert read(tmp_path / "a.fits", head_from="none").zeropoint == 20


def test_head_file_has_a_block_for_each_chip(tmp_path):
    path = save(tmp_path / "a.fits", None, extension("CCD1", IMAGE), extension("CCD2", IMAGE), image=None)
    (tmp_path / "a.head").write_text(head_text({"FLXSCALE": 2.0}) + head_text({"FLXSCALE": 4.0}), "utf-8")
    assert [frame.flux_scale for frame in read_frames(str(path), Reading())] == [0.5, 0.25]
    assert read(f"{path}[2]").flux_scale == 0.25
    (tmp_path / "a.head").write_text(head_text({"FLXSCALE": 2.0}), "utf-8")
    assert_refused(f"{path}[1]", "1 END-closed blocks for 2 chips")


@pytest.mark.parametrize(("text", "message"), [("", "holds no cards"), ("A = 1\nCRVAL1 150\n", "in line 2")])
def test_bad_head_file(tmp_path, text, message):
    (tmp_path / "a.head").write_text(text)
    assert_refused(save(tmp_path / "a.fits", TAN), f"a.head .*{message}")


def test_grid_from_image_head_file_or_bare_header(tmp_path):
    sized = {"NAXIS1": SHAPE[1], "NAXIS2": SHAPE[0]} | TAN
    (tmp_path / "a.head").write_text(head_text(sized), "utf-8")
    fits.getheader(save(tmp_path / "b.fits", TAN)).tofile(tmp_path / "c.hdr")
    save(tmp_path / "d.fits", None, extension("CCD1", IMAGE.T), extension("CCD2", IMAGE, TAN), image=None)
    fits.getheader(tmp_path / "b.fits").tofile(tmp_path / "header_only.fits")
    for name in ("a.head", "b.fits", "c.hdr", "d.fits[2]", "header_only.fits"):
        grid = read_grid(tmp_path / name)
        assert grid.shape == SHAPE
        assert_places(grid.wcs)
    (tmp_path / "e.head").write_text(head_text(TAN), "utf-8")
    save(tmp_path / "f.fits")
    for name, why in (("d.fits", "2 chips"), ("e.head", "NAXIS1"), ("f.fits", "no WCS"), ("g", "does not exist")):
        with pytest.raises(CoaddError, match=f"{name}: cannot serve as --grid: .*{why}"):
            read_grid(tmp_path / name)
