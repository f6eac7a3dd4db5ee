"""The report as one HTML page that needs no other file and runs no script."""

import base64
import html
import math
from collections.abc import Iterable, Sequence

from propercoadd_cli.model.coadd import Exposure
from propercoadd_cli.model.text import visible
from propercoadd_cli.report.overview import Overview
from propercoadd_cli.report.panels import CLOSE_UPS, FIELD, FRAMES, SKY, Panel, close_ups_height, new_figure, png
from propercoadd_cli.report.words import headline, warnings_for

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2229; background: #fff; max-width: 76rem; margin: auto;
  padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin: .3rem 0 1rem; } h1 small { color: #59636e; font-weight: normal; }
h2 { font-size: 1.3rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dae1; }
.warnings, .fine { border-left: .35rem solid #b3261e; background: #fdf0ee; padding: .6rem 1rem; }
.warnings ul { margin: .3rem 0; padding-left: 1.2rem; } .fine { border-color: #2b7a3d; background: #eef7f0; }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(9.5rem, 1fr)); gap: .6rem; margin: 1rem 0; }
.figures div { background: #f3f5f7; padding: .6rem .8rem; } .figures dd { margin: 0; }
.figures b { display: block; font-size: 1.25rem; } .figures dt, .figures span, figcaption span { color: #59636e; }
.figures span, figcaption span { display: block; font-size: .88rem; }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(21rem, 100%), 1fr)); gap: 1.2rem; }
figure { margin: 0 0 1rem; } img { display: block; width: 100%; height: auto; }
.sky img { max-height: 95vh; object-fit: contain; }
.scroll { overflow: auto; max-height: 150rem; margin: .5rem 0 1rem; }
table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #e4e8ec; text-align: left; vertical-align: top;
  overflow-wrap: normal; }
th { position: sticky; top: 0; background: #f3f5f7; } .number { text-align: right; white-space: nowrap; }
.name { min-width: 12rem; overflow-wrap: anywhere; } .unused { color: #b3261e; }
pre { white-space: pre-wrap; background: #f3f5f7; padding: .6rem; max-height: 12rem; overflow: auto; }
summary { cursor: pointer; margin: .4rem 0; }
"""
# Heading, field of Exposure, format.
NUMBERS = (
    ("Share", "share", ".1%"),
    ("FWHM, px", "fwhm", ".2f"),
    ("Ellipticity", "ellipticity", ".2f"),
    ("Sky", "sky", ".5g"),
    ("Variance", "variance", ".4g"),
    ("Flux scale", "flux_scale", "#.4g"),
    ("Rejected", "rejected", ",d"),
    ("Exposure, s", "exposure_time", "g"),
    ("Start, MJD", "start", ".4f"),
)


def page(overview: Overview) -> bytes:
    record, provenance = overview.record, overview.record.provenance
    numbered = list(enumerate(record.inputs, 1))
    left_out = [f"{number}. {row.label}: {row.reason}" for number, row in numbered if not row.used]
    origins = [
        _row(number, row, [_cell("; ".join([*map(": ".join, row.origins.items()), *row.warnings]), "name")])
        for number, row in numbered
    ]
    options = [f"<tr>{_cell(name)}{_cell(value, 'name')}</tr>" for name, value in provenance.options.items()]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(overview.name)}</title><style>{STYLE}</style></head><body>",
        f"<h1>{_text(overview.name)} <small>{_text(provenance.target or '')}</small></h1>",
        _warnings(warnings_for(overview)),
        f"<p><b>Verdict</b> {_text(record.quality.verdict())}</p>",
        '<dl class="figures">',
        *(
            f"<div><dt>{label}</dt><dd><b>{_text(figure)}</b><span>{_text(remark)}</span></dd></div>"
            for label, figure, remark in headline(overview)
        ),
        "</dl>",
        f'<div class="sky">{_figure(SKY, overview, 9.5, _sky_height(record.shape))}</div>',
        _figure(CLOSE_UPS, overview, 11, close_ups_height(overview, 11)),
        "<h2>Depth, PSF and noise</h2>",
        _panels(FIELD, overview, 4.1),
        "<h2>The frames</h2>",
        _panels(FRAMES, overview, 2.8),
        _table(
            ["", "File", *(heading for heading, _, _ in NUMBERS)],
            (_row(number, row, _numbers(row)) for number, row in numbered),
            "number",
        ),
        f"<details><summary>Where each value came from</summary>{_table(['', 'File', 'Origins'], origins)}</details>",
        "<h2>Left out</h2>",
        _list(left_out) if left_out else "<p>No frame was left out.</p>",
        "<h2>Provenance</h2>",
        f"<p>Made by propercoadd {_text(provenance.version)}, after Zackay &amp; Ofek 2017, ApJ 836, 188.</p>",
        f"<pre>{_text(provenance.command)}</pre>" if provenance.command else "",
        f"<details><summary>Every option</summary>{_table(['Option', 'Value'], options)}</details>",
        "</body></html>\n",
    ]
    return "\n".join(parts).encode()


def _text(text: str) -> str:
    """Everything that comes from the file passes through here."""
    return html.escape(visible(text))


def _list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{_text(item)}</li>" for item in items) + "</ul>"


def _warnings(warnings: Sequence[str]) -> str:
    if not warnings:
        return '<p class="fine">No warnings.</p>'
    return f'<section class="warnings"><b>Warnings</b>{_list(warnings)}</section>'


def _sky_height(shape: tuple[int, int]) -> float:
    return min(max(7.5 * shape[0] / shape[1], 2), 9) + 0.7


def _figure(panel: Panel, overview: Overview, width: float, height: float) -> str:
    with new_figure(width, height) as figure:
        panel.draw(figure, overview)
        content = base64.b64encode(png(figure, dpi=130)).decode()
    caption = f"<figcaption><b>{panel.title}</b><span>{panel.caption}</span></figcaption>"
    return f'<figure>{caption}<img alt="{panel.title}" src="data:image/png;base64,{content}"></figure>'


def _panels(panels: Iterable[Panel], overview: Overview, height: float) -> str:
    return '<div class="panels">' + "".join(_figure(panel, overview, 4.6, height) for panel in panels) + "</div>"


def _table(headings: Sequence[str], rows: Iterable[str], kind: str = "") -> str:
    """`kind` is the class of the headings from the third on."""
    head = "".join(f'<th class="{kind if k > 1 else ""}">{heading}</th>' for k, heading in enumerate(headings))
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table></div>'


def _cell(text: str, kind: str = "") -> str:
    return f'<td class="{kind}">{_text(text)}</td>'


def _row(number: int, row: Exposure, cells: Iterable[str]) -> str:
    start = _cell(str(number), "number") + _cell(row.label, "name")
    return f'<tr class="{"" if row.used else "unused"}">{start}{"".join(cells)}</tr>\n'


def _numbers(row: Exposure) -> list[str]:
    values = [(getattr(row, field), form) for _, field, form in NUMBERS]
    return [_cell("–" if math.isnan(value) else format(value, form), "number") for value, form in values]
