"""detect, fit and export, as a user runs them on a coadd of simulated frames."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.wcs import WCS

from propercoadd_cli.io.coadd_file import read_coadd
from propercoadd_cli.model.coadd import MaskBit
from propercoadd_cli.pipeline.simulate import write_stack
from propercoadd_cli.simulate.stack import StackSpec, simulate_stack
from tests.analysis.skies import model_coadd, nearest, rms
from tests.commands.running import run
from tests.io.coadds import assert_valid_fits, write_coadd

SPEC = StackSpec(
    frames=4, shape=(300, 330), fwhm=(2.8, 4.2), lopsidedness=0.1, star_spacing=18, star_density=2500, flux=(1e3, 1e6)
)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("science")
    frames = write_stack(folder / "frames", SPEC)
    grid = ["--reference", frames[0], "--footprint", "reference", "--zeropoint", SPEC.zeropoint]
    run("coadd", *frames, *grid, "-o", folder / "stack.fits")
    return folder / "stack.fits"


@pytest.fixture(scope="module")
def truth():
    sky = simulate_stack(SPEC).truth
    table = Table({"x": sky.x + 1, "y": sky.y + 1, "ra": sky.ra, "dec": sky.dec, "flux": sky.flux, "mag": sky.mag})
    return table[(sky.x > 15) & (sky.x < 314) & (sky.y > 15) & (sky.y < 284)]


@pytest.fixture(autouse=True)
def here(made, tmp_path, monkeypatch):
    shutil.copy(made, tmp_path)
    monkeypatch.chdir(tmp_path)


def matched(table, truth):
    rows, distance = nearest(table, np.column_stack([truth["flux"], truth["x"] - 1, truth["y"] - 1]))
    assert distance.max() < 0.5
    return rows


def test_detect_finds_the_truth(truth):
    result = run("detect", "stack.fits", "-o", "found.fits", "--score-map", "score.fits")
    assert "Warning" not in result.stderr
    rows = matched(Table.read("found.fits"), truth)
    offset = np.average(rows["mag"] - truth["mag"], weights=rows["mag_err"] ** -2)
    assert abs(offset) < 0.005  # the errors leave out that of the zero point
    assert rms((rows["flux"] * 10 ** (0.4 * offset) - truth["flux"]) / rows["flux_err"]) == pytest.approx(1, abs=0.25)
    apart = SkyCoord(rows["ra"], rows["dec"]).separation(SkyCoord(truth["ra"], truth["dec"], unit="deg"))
    assert np.median(apart.arcsec) < 0.02
    score = fits.getdata("score.fits")[np.rint(rows["y"] - 1).astype(int), np.rint(rows["x"] - 1).astype(int)]
    np.testing.assert_allclose(score, rows["snr"], rtol=0.08)
    assert WCS(fits.getheader("score.fits")).has_celestial
    for name in ("found.fits", "score.fits"):
        assert_valid_fits(Path(name))


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv"])
def test_an_empty_catalogue_goes_through_fit(suffix):
    coadd = model_coadd()
    coadd.psfs.photon_noise[:] = np.nan
    write_coadd(coadd, "blank.fits", False)
    assert "No gain is known" in run("detect", "blank.fits", "-o", f"none.{suffix}").stderr
    run("fit", "blank.fits", f"none.{suffix}", "-o", f"fits.{suffix}")
    table = Table.read(f"fits.{suffix}")
    assert len(table) == 0 and "lnl_galaxy" in table.colnames


def test_fit_takes_positions_in_every_form(truth):
    truth = truth[:6]
    sky = SkyCoord(truth["ra"], truth["dec"], unit="deg")
    names = [f"star é{k}" for k in range(6)]
    forms = {
        "pixels.csv": Table({"Name": names, "X_IMAGE": truth["x"], "Y_IMAGE": truth["y"]}),
        "degrees.fits": Table({"RA": truth["ra"], "DEC": truth["dec"]}),
        "radians.ecsv": Table({"ra": sky.ra.to("rad").value, "dec": sky.dec.to("rad").value}, units=["rad", "rad"]),
        "hours.csv": Table(
            {"ra": sky.ra.to_string("hourangle", sep=":", precision=6), "dec": sky.dec.to_string(sep=" ", precision=5)}
        ),
    }
    for name, table in forms.items():
        table.write(name)
        run("fit", "stack.fits", name, "-o", f"from-{name}.ecsv", "--fixed", "--models", "point")
        rows = Table.read(f"from-{name}.ecsv")
        np.testing.assert_allclose([rows["x"], rows["y"]], [truth["x"], truth["y"]], atol=2e-3)
        assert (np.abs(rows["flux"] - truth["flux"]) < 4 * rows["flux_err"] + 0.005 * truth["flux"]).all()
    run("fit", "stack.fits", "pixels.csv", "-o", "all.ecsv")
    rows = Table.read("all.ecsv")
    assert list(rows["Name"]) == names
    assert (rows["lnl_pair"] >= rows["lnl_point"]).all() and "galaxy" not in rows["best"]


def test_fit_tells_of_doubtful_positions(truth):
    table = truth[:3]
    table["x"] += 5
    table["ra"][2] += 180
    table.write("moved.csv")
    result = run("fit", "stack.fits", "moved.csv", "-o", "out.csv", "--models", "point")
    assert "in 2 of 3 rows x and y are not where" in result.stderr
    assert "1 of 3 positions have no usable data" in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "needs columns x and y (1-based pixels), or ra and dec. It has: a, b"),
        ("x,y\n10,north\n", "column y holds text"),
        ("ra,dec\n150,130\n", "beyond 90 degrees"),
        ("ra,dec\nnoon,30\n", "row 1 has ra = 'noon'"),
        ("x,y\n-40,1e8\n", "no position falls on usable data"),
    ],
)
def test_bad_positions(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    assert message in run("fit", "stack.fits", "bad.csv", "-o", "out.csv", status=1).stderr
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("detect stack.fits -o stack.fits --overwrite", "is also an input"),
        ("detect stack.fits -o a.fits --score-map a.fits", "two outputs"),
        ("detect stack.fits -o a.txt", "suffix"),
        ("detect missing.fits -o a.csv", "missing.fits"),
        ("export stack.fits -o .", "is a folder"),
        ("export stack.fits -o stack --overwrite", "is also an input"),
    ],
)
def test_refusals(tmp_path, arguments, message):
    assert message in run(*arguments.split(), status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["stack.fits"]


def test_export_for_astropy_and_photutils(truth):
    from photutils.psf import ImagePSF, PSFPhotometry

    run("export", "stack.fits", "-o", "field")
    for name in ("field.fits", "field.weight.fits", "field.psf"):
        assert_valid_fits(Path(name))
    image, weight = CCDData.read("field.fits"), CCDData.read("field.weight.fits").data
    assert image.wcs.has_celestial and image.header["MAGZP"] == SPEC.zeropoint
    np.testing.assert_allclose(image.data * np.sqrt(weight), read_coadd("stack.fits").r, rtol=1e-5)

    bright = truth[truth["flux"] > 5e4]
    psf = ImagePSF(fits.getdata("field.psf")["PSF_MASK"][0, 0])  # the first plane is the PSF at the centre
    start = Table({"x": np.rint(bright["x"] - 1), "y": np.rint(bright["y"] - 1)})
    rows = PSFPhotometry(psf, 11, aperture_radius=4)(image.data, error=weight**-0.5, init_params=start)
    assert len(rows) > 10
    np.testing.assert_allclose(rows["flux_fit"], bright["flux"], rtol=0.01)


def source_extractor(tmp_path, prefix):
    program = shutil.which("source-extractor") or shutil.which("sex")
    if program is None:
        pytest.skip("Source Extractor is not installed")
    (tmp_path / "columns").write_text("XPSF_IMAGE\nYPSF_IMAGE\nFLUX_PSF\nFLUXERR_PSF\nFLAGS\n")
    options = (
        "-PARAMETERS_NAME columns -FILTER N -DETECT_THRESH 3 -BACK_TYPE MANUAL -CATALOG_NAME se.cat -VERBOSE_TYPE QUIET"
    )
    weights = f"-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_IMAGE {prefix}.weight.fits -RESCALE_WEIGHTS N -PSF_NAME {prefix}.psf"
    subprocess.run([program, f"{prefix}.fits", *options.split(), *weights.split()], check=True, capture_output=True)
    return Table(np.loadtxt("se.cat")[:, :5], names=["x", "y", "flux", "flux_err", "flags"])


def test_export_for_source_extractor(tmp_path, truth):
    run("export", "stack.fits", "-o", "field")
    bright = truth[truth["flux"] > 5e4]
    rows = matched(source_extractor(tmp_path, "field"), bright)
    np.testing.assert_allclose(rows["flux"], bright["flux"], rtol=0.01)
    assert not (rows["flags"].astype(int) & 4).any()  # nothing is saturated


def test_the_exported_psf_follows_the_cells(tmp_path):
    stars = np.column_stack([np.full(12, 1e5), 20.3 + 40 * np.arange(12), 25.4 + np.arange(12) % 3])
    write_coadd(model_coadd(stars, (60, 480), widths=np.linspace(3, 4, 12)), "wide.fits", False)
    run("export", "wide.fits", "-o", "field")
    rows, _ = nearest(source_extractor(tmp_path, "field"), stars)
    np.testing.assert_allclose(rows["flux"], 1e5, rtol=0.01)


def test_export_warns_of_a_psf_that_no_polynomial_follows():
    write_coadd(model_coadd(shape=(40, 200), widths=(3, 3, 3, 4)), "step.fits", False)
    assert "cannot follow the PSF where it steps" in run("export", "step.fits", "-o", "field").stderr


@pytest.mark.parametrize(
    ("axes", "system", "equinox", "frame"),
    [
        (("ELON", "ELAT"), "ICRS", np.nan, "barycentricmeanecliptic"),
        (("SLON", "SLAT"), "", np.nan, "supergalactic"),
        (("RA--", "DEC-"), "FK4", 1950.0, "fk4"),
        (("RA--", "DEC-"), "FK5", 1975.0, FK5(equinox="J1975")),
    ],
)
def test_positions_are_icrs_whatever_the_grid(axes, system, equinox, frame):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys, wcs.wcs.equinox = [f"{axis}-TAN" for axis in axes], system, equinox
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = [100, 20], [41, 31], [-1e-4, 1e-4]
    write_coadd(model_coadd([(1e4, 40, 30)], (60, 90), wcs=wcs), "grid.fits")
    true = SkyCoord(100, 20, unit="deg", frame=frame).icrs
    run("detect", "grid.fits", "-o", "found.ecsv")
    [found] = Table.read("found.ecsv")
    assert (found["ra"], found["dec"]) == pytest.approx((true.ra.deg, true.dec.deg), abs=1e-5)
    Table({"ra": [true.ra.deg], "dec": [true.dec.deg]}).write("target.ecsv")
    run("fit", "grid.fits", "target.ecsv", "-o", "forced.ecsv", "--fixed", "--models", "point")
    [forced] = Table.read("forced.ecsv")
    assert (forced["x"], forced["y"], forced["flux"]) == pytest.approx((41, 31, 1e4), rel=0.003)


@pytest.mark.parametrize("clipped_at", [np.inf, 300])
def test_hot_pixels_do_not_set_the_exported_saturation(clipped_at):
    coadd = model_coadd([(1e4, 40, 30), (1e3, 100, 80)], saturation=clipped_at)
    coadd.mask[120, 10:190:20] = MaskBit.SATURATED
    write_coadd(coadd, "hot.fits")
    run("export", "hot.fits", "-o", "field")
    level = fits.getval("field.fits", "SATURATE")
    assert level > coadd.r.max() if np.isinf(clipped_at) else level == pytest.approx(clipped_at, abs=5)


@pytest.mark.parametrize("f_r", [1e20, 1e-24])
def test_export_refuses_weights_beyond_single_precision(f_r):
    write_coadd(model_coadd(f_r=f_r), "odd.fits")
    assert "--zeropoint" in run("export", "odd.fits", "-o", "field", status=1).stderr
    assert not list(Path().glob("field*"))


def test_the_exported_psf_holds_no_time_of_day():
    run("export", "stack.fits", "-o", "field")
    assert not re.search(rb"\d\d:\d\d:\d\d", Path("field.psf").read_bytes())
