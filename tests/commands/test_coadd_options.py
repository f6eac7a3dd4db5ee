"""The habits of `coadd` in scripts and batch jobs."""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from propercoadd_cli.cli.coadd import command
from propercoadd_cli.io.coadd_file import read_coadd
from propercoadd_cli.model.options import Options, Reading
from tests.commands.running import FRAMES, run
from tests.io.coadds import assert_valid_fits

pytestmark = pytest.mark.usefixtures("workplace")
SETTINGS = {field.name for field in (*fields(Options), *fields(Reading))} - {"reading"}


def test_the_summary_and_the_file_agree(workplace):
    result = run("coadd", "frames", "-o", "my stack.fits", "--json")
    summary, coadd = json.loads(result.stdout), read_coadd("my stack.fits")
    error = 1 / (np.median(coadd.f_r[coadd.f_r > 0]) * np.linalg.norm(coadd.p_r))
    assert summary["depth"] == pytest.approx(coadd.zeropoint - 2.5 * np.log10(5 * error), abs=1e-3)
    assert [row["path"] for row in summary["inputs"]] == FRAMES and summary["shape"] == list(coadd.r.shape)
    for text in ("3 of 3 used", f"{summary['fwhm']:.2f} pixels", f"{summary['depth']:.2f} mag", f"{coadd.noise:.3f}"):
        assert text in result.stderr
    assert summary["snoise"] == pytest.approx(coadd.snoise) == pytest.approx(1, abs=3 * coadd.snoise_error)
    assert f"{coadd.snoise:.3f}" in result.stderr
    assert not {"\r", "\x1b"} & set(result.stderr) and "Warning" not in result.stderr
    assert coadd.provenance.command == 'propercoadd coadd frames -o "my stack.fits" --json'
    assert set(coadd.provenance.options) == SETTINGS <= {param.name for param in command.params}
    assert_valid_fits(workplace / "my stack.fits")


def test_quiet_leaves_warnings_and_verbose_names_each_frame():
    assert run("coadd", "frames", "-o", "a.fits", "-q").output == ""
    assert run("coadd", FRAMES[0], "-o", "b.fits", "-q").stderr.startswith("Warning: Cosmic rays")
    assert f"{FRAMES[2]}: FWHM" in run("coadd", "frames", "-o", "c.fits", "-v").stderr


@pytest.mark.parametrize("options", [[], ["--compress"]])
def test_a_fixed_date_gives_the_same_bytes(options):
    def made():
        run("coadd", "@-", "-o", "c.fits", "--overwrite", *options, input="\n".join(FRAMES), env=epoch)
        return Path("c.fits").read_bytes()

    epoch = {"SOURCE_DATE_EPOCH": "1700000000"}
    assert made() == made()
    assert (b"ZCMPTYPE" in Path("c.fits").read_bytes()) == bool(options)


def test_a_dry_run_foretells_and_writes_nothing(workplace):
    arguments = ["coadd", "frames", "-o", "c.fits", "--depfile", "c.d", "--footprint", "reference"]
    forecast = json.loads(run(*arguments, "--dry-run", "--json").stdout)
    text = run(*arguments, "--dry-run").stdout
    assert "140 x 120 pixels" in text and "Memory" in text and FRAMES[1] in text
    assert [path.name for path in workplace.iterdir()] == ["frames"]
    run(*arguments)
    assert forecast["output_bytes"] == pytest.approx(Path("c.fits").stat().st_size, rel=0.3)


def test_the_command_line_lies_over_the_config():
    site = 'footprint = "reference"\nzeropoint = 20\nskip-bad = true\nremeasure = ["sky"]\nkeyword = {gain = "none"}'
    Path("site.toml").write_text(site + '\nreject = false\nmemory = "1.5G"', "utf-16")
    run("coadd", "frames", "-o", "c.fits", "--zeropoint", 30, "--config", "site.toml", "--no-skip-bad")
    chosen = {"footprint": "reference", "zeropoint": "30.0", "skip_bad": "False", "remeasure": "sky"}
    chosen |= {"keyword": "gain=none", "reject": "False", "memory": str(3 * 2**29)}
    assert chosen.items() <= read_coadd("c.fits").provenance.options.items()
    run("inspect", "frames", "--config", "site.toml")  # which has no --reject


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("footprnt = 1", "Did you mean footprint?"),
        ("[coadd]\nthreads = 2", "under no heading"),
        ("threads = 0", "threads: 0 is not in the range"),
        ('reject = "no"', "takes true or false"),
        ("align = wcs", "is not TOML"),
    ],
)
def test_a_bad_config_is_named(content, message):
    Path("site.toml").write_text(content)
    stderr = run("coadd", "frames", "-o", "c.fits", "--config", "site.toml", status=1).stderr
    assert stderr.startswith("Error: site.toml: ") and message in stderr


def test_the_depfile_names_every_file_read():
    Path("site.toml").touch()
    Path("my list.txt").write_text("\n".join(FRAMES))
    fits.writeto("frames/frame001.weight.fits", np.ones((120, 140), "f4"))
    run("coadd", "@my list.txt", "-o", "c.fits", "--depfile", "c.d", "--config", "site.toml")
    target, *sources = Path("c.d").read_text().split("\n\n")[0].split(" \\\n  ")
    assert (target, set(sources)) == ("c.fits:", {"site.toml", r"my\ list.txt", "frames/frame001.weight.fits", *FRAMES})


def test_the_verdict_is_told_and_stored_and_the_report_gets_plain_means(monkeypatch):
    seen = []
    monkeypatch.setattr("propercoadd_cli.report.page.page", lambda overview: seen.append(overview) or b"")
    result = run("coadd", *FRAMES, "-o", "out.fits", "--report", "out.html", "--json")
    summary, (overview,) = json.loads(result.stdout), seen
    assert f"Verdict  {summary['verdict']}" in result.stderr and overview.record.quality.verdict() == summary["verdict"]
    assert summary["quality"]["lowest"] == pytest.approx(fits.getval("out.fits", "LOWEST"))
    assert [box for box, _ in overview.close_ups] == list(overview.means)


def test_each_group_gets_its_coadd_report_and_rule(monkeypatch):
    monkeypatch.setattr("propercoadd_cli.report.page.page", lambda overview: overview.name.encode())
    for frame, band in zip(FRAMES, "gig", strict=True):
        fits.setval(frame, "FILTER", value=band)
    arguments = ["coadd", "frames", "--group-by", "FILTER", "-o", "{FILTER}.fits", "--depfile", "all.d", "--json"]
    assert "Put {FILTER} into" in run(*arguments, "--report", "all.html", status=1).stderr
    summaries = json.loads(run(*arguments, "--report", "{FILTER}.html").stdout)
    assert [(summary["group"]["FILTER"], len(summary["inputs"])) for summary in summaries] == [("g", 2), ("i", 1)]
    assert [Path(f"{band}.html").read_text() for band in "gi"] == ["g.fits", "i.fits"]
    assert f"i.fits: \\\n  {FRAMES[1]}\n" in Path("all.d").read_text()


@pytest.mark.parametrize("command", ["coadd", "speckle"])
@pytest.mark.parametrize("name", ["x.png", "x.CSV", "x.fits.gz"])
def test_fits_is_not_written_under_another_formats_name(command, name):
    assert "is written as FITS" in run(command, *FRAMES, "-o", name, status=1).stderr and not Path(name).exists()


def test_a_name_that_make_cannot_spell_is_refused_before_the_work():
    Path(FRAMES[0]).rename("frame(1)")
    result = run("coadd", "frame(1)", *FRAMES[1:], "-o", "x.fits", "--depfile", "x.d", status=1)
    assert "make cannot spell" in result.stderr and not Path("x.fits").exists()
