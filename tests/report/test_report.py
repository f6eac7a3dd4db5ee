from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import ndimage

from propercoadd_cli.io.coadd_file import read_coadd_planes, read_coadd_record
from propercoadd_cli.model.coadd import Exposure, MaskBit, Provenance
from propercoadd_cli.report import close_ups, overview
from propercoadd_cli.report.words import headline, warnings_for
from tests.commands.running import run
from tests.io.coadds import made_up_coadd, write_coadd

MARKUP = "<script>alert('é')</script> $\\frac$ &amp;"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def odd_coadd(**changes):
    coadd = made_up_coadd()
    odd = Exposure(MARKUP + "\udcff星", used=False, reason=MARKUP, origins={"psf": MARKUP}, warnings=(MARKUP,))
    provenance = Provenance(MARKUP, {MARKUP: MARKUP}, MARKUP, MARKUP, MARKUP)
    return replace(coadd, inputs=(*coadd.inputs, odd), warnings=("Mind " + MARKUP,), provenance=provenance, **changes)


def overview_of(coadd, folder):
    write_coadd(coadd, path := folder / "coadd.fits")
    return overview.look_over("coadd.fits", read_coadd_record(path), lambda *part: read_coadd_planes(path, *part), {})


def test_the_page_stands_alone_and_text_stays_text(tmp_path):
    write_coadd(odd_coadd(), tmp_path / "<b>.fits")
    assert "Warning: Mind" in run("report", tmp_path / "<b>.fits", "-o", tmp_path / "report.html").stderr
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "script" not in page.tags
    assert len(page.links) == 13 and all(link.startswith("data:image/png;") for link in page.links)
    assert page.texts.index("Mind " + MARKUP) < page.texts.index("Frames used")
    assert {"<b>.fits", "2 of 4", "3. cloud.fits: no stars", MARKUP + "\\udcff星"} <= set(page.texts)


def test_the_picture_of_a_coadd_with_no_wcs_zero_point_or_blank_sky(tmp_path):
    write_coadd(odd_coadd(wcs=None, zeropoint=None, noise=np.nan, r=np.ones((45, 71), "f4")), tmp_path / "c.fits")
    run("report", tmp_path / "c.fits", "-o", tmp_path / "report.PNG")
    assert imread(tmp_path / "report.PNG", "png").shape[1] == 1900


def test_a_large_coadd_is_binned_and_keeps_its_noise_depth_and_flags(tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "MAP_SIDE", 100)
    monkeypatch.setattr(close_ups, "PART", (50, 130))
    coadd = made_up_coadd((301, 398), 128)
    seen = overview_of(coadd, tmp_path)
    assert seen.r.shape == (76, 100) and np.isnan(seen.r[0, 0])
    assert seen.r[20, 40] == pytest.approx(coadd.r[80:84, 160:164].sum() / 4, abs=1e-5)
    assert np.nanstd(seen.r) == pytest.approx(1, abs=0.03)
    assert seen.faintest[-1, -1] == pytest.approx(
        5 / coadd.f_r[300:, 396:].mean() / np.linalg.norm(coadd.psfs.planes[-1])
    )
    assert seen.fwhm[-1, -1] == pytest.approx(2.355 * 1.8, rel=0.02)
    assert seen.flagged_share[MaskBit.REJECTED] == pytest.approx(np.mean(coadd.mask & 8 > 0))
    assert headline(seen)[2][1] == f"{25.5 - 2.5 * np.log10(20 / np.linalg.norm(coadd.p_r)):.2f} mag"


def test_white_noise_among_stars_shows_as_white(tmp_path):
    coadd = made_up_coadd((300, 400), 128)
    coadd.r[50::60, 90::60] += 300
    seen = overview_of(replace(coadd, warnings=()), tmp_path)
    assert np.std(seen.blank.values) == pytest.approx(1, abs=0.01) and warnings_for(seen) == ()
    assert np.std((seen.blank.power - 1) / seen.blank.power_error) == pytest.approx(1, abs=0.4)


def test_close_ups_show_the_highest_peaks_once_each_and_then_blank_sky(tmp_path):
    coadd = made_up_coadd((150, 200))
    coadd.r[:], coadd.f_r[:] = 0, 1
    coadd.r[47:49, 47:49], coadd.r[10, -5] = 900, 500  # the first on the corner of four blocks
    images = [image for _, image in overview_of(coadd, tmp_path).close_ups]
    assert [np.nanmax(image) for image in (images[0], images[1], images[-1])] == [900, 500, 0]


def test_correlated_noise_draws_a_warning(tmp_path):
    coadd = made_up_coadd((300, 400), 128)
    seen = overview_of(replace(coadd, r=ndimage.convolve1d(coadd.r, [0.1, 1, 0.1], axis=0)), tmp_path)
    assert seen.blank.correlation == pytest.approx(0.2 / 1.02, abs=0.01)
    assert "correlated by" in warnings_for(seen)[-1]
