"""The report as one picture."""

import textwrap
from collections.abc import Sequence

from matplotlib.figure import FigureBase

from propercoadd_cli.model.text import visible
from propercoadd_cli.report.overview import Overview
from propercoadd_cli.report.panels import (
    CLOSE_UPS,
    FIELD,
    FRAMES,
    LEFT_OUT,
    SKY,
    Panel,
    close_ups_height,
    new_figure,
    png,
)
from propercoadd_cli.report.words import headline, warnings_for

WIDTH, FIELD_HEIGHT, FRAMES_HEIGHT, LINE_HEIGHT = 19, 8.4, 2.8, 0.22  # inches
LINE_LENGTH = 215  # characters
MOST_ITEMS = 8  # of a list; the page has them all


def poster(overview: Overview) -> bytes:
    record, provenance = overview.record, overview.record.provenance
    figures = [f"{label}: {figure}" + f" ({note})" * bool(note) for label, figure, note in headline(overview)]
    warnings = _lines([f"Warning: {warning}" for warning in warnings_for(overview)])
    unused = [f"Left out, {k}: {row.path}: {row.reason}" for k, row in enumerate(record.inputs, 1) if not row.used]
    heaviest = sorted(
        ((k, row) for k, row in enumerate(record.inputs, 1) if row.used), key=lambda pair: -pair[1].share
    )[:3]
    notes = _lines(["Most weight: " + ", ".join(f"{k}: {row.path} ({row.share:.1%})" for k, row in heaviest)])
    notes += _lines(unused) + _lines([f"Made by propercoadd {provenance.version}: {provenance.command}"])
    top = [(line, LEFT_OUT) for line in warnings] or [("No warnings.", "#2b7a3d")]
    top += [(f"Verdict: {record.quality.verdict()}", "black")]
    top += [(line, "black") for line in _lines(["    ".join(figures[:2]), "    ".join(figures[2:])])]
    heights = [
        0.55 + LINE_HEIGHT * len(top),
        FIELD_HEIGHT,
        close_ups_height(overview, WIDTH),
        FRAMES_HEIGHT,
        LINE_HEIGHT * (len(notes) + 1),
    ]
    with new_figure(WIDTH, sum(heights)) as figure:
        head, field, close, frames, foot = figure.subfigures(5, 1, height_ratios=heights, hspace=0, squeeze=False).flat
        title = _lines([f"{overview.name}   {provenance.target or ''}"])[0]
        head.text(0.008, 1 - 0.1 / heights[0], title, va="top", size=16, weight="bold", parse_math=False)
        _write(head, top, heights[0], 0.5)
        _write(foot, [(line, "black") for line in notes], heights[-1], 0.1)
        sky, maps = field.subfigures(1, 2, width_ratios=[2, 3])
        parts = [sky, *maps.subfigures(2, 3).flat, close, *frames.subfigures(1, len(FRAMES))]
        panels: list[Panel] = [SKY, *FIELD, CLOSE_UPS, *FRAMES]
        for part, panel in zip(parts, panels, strict=True):
            part.suptitle(panel.title, weight="bold")
            panel.draw(part, overview)
        return png(figure, dpi=100)


def _lines(items: Sequence[str]) -> list[str]:
    shown = [*items[:MOST_ITEMS], *[f"... and {len(items) - MOST_ITEMS} more"] * (len(items) > MOST_ITEMS)]
    return [line for item in shown for line in textwrap.wrap(visible(item), LINE_LENGTH, max_lines=3) or [""]]


def _write(part: FigureBase, lines: Sequence[tuple[str, str]], height: float, indent: float) -> None:
    """Coloured lines, from `indent` inches below the top of a part that is `height` inches high."""
    for number, (line, colour) in enumerate(lines):
        y = 1 - (indent + number * LINE_HEIGHT) / height
        part.text(0.008, y, line, va="top", size=11, color=colour, parse_math=False)
