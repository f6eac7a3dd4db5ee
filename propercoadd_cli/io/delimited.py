"""Tables of text with commas, semicolons, tabs or blanks between the cells, as people and spreadsheets save them."""

import csv
import io
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.text import BLANKS, read_lines

DELIMITERS = ",;\t|"
SNIFFED_ROWS = 50
NO_NUMBER = {"", "nan", "-", "--", "–", "—", "n/a", "#n/a", "na", "null", "none", "indef"}
# A spreadsheet runs a cell that starts with one of these, and we take # for a comment. An apostrophe disarms both.
ACTIVE = re.compile(r"'*\s*[=+\-@#]|'*[\t\r]")
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.ASCII)
GROUPED = r"[+-]?[1-9]\d{{0,2}}({0}\d{{3}})+"  # whole thousands, set apart by the character put in
# Numbers with thousands, by the decimal marks that each way of grouping allows.
GROUPINGS = {
    marks: (re.compile(GROUPED.format(group) + rf"([{marks}]\d*)?", re.ASCII), group)
    for group, marks in ((",", "."), (r"\.", ","), (f"[{BLANKS}'’]", ".,"))
}

# Told the column names and the cells of a line that starts with #, and whether the first is quoted.
RowTest = Callable[[Sequence[str], Sequence[str], bool], bool]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cells:
    """A table whose cells are still text."""

    path: Path
    names: list[str]
    rows: list[list[str]]
    places: list[str]  # of the rows, for messages: "line 3"
    delimiter: str = ","

    def number(self, row: int, column: int) -> float:
        """NaN for an empty cell. Raises ValueError for words, and CoaddError for a number with two readings."""
        text = self.rows[row][column].lower().replace("−", "-")
        if text in NO_NUMBER:
            return math.nan
        if _is_ambiguous(text):
            self._settle(text, row, column)
        else:
            for grouped, group in GROUPINGS.values():
                if found := grouped.fullmatch(text):
                    text = re.sub(group, "", text[: found.end(1)]) + text[found.end(1) :]
                    break
        text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text.replace(",", "."))  # Fortran writes 1.5D3
        if not PLAIN_NUMBER.fullmatch(text):
            raise ValueError(text)
        return float(text)

    def fault(self, row: int, column: int, problem: str) -> CoaddError:
        return CoaddError(f"{self.path}, {self.places[row]}: {self.names[column]} {self.rows[row][column]!r} {problem}")

    def _settle(self, text: str, row: int, column: int) -> None:
        """Go on with 1,234 or 1.234 as a fraction only where its column, or else the table, writes fractions so."""
        own = self._shown_marks[column]
        if ("," if "," in text else ".") not in (own if len(own) == 1 else self._fraction_marks):
            raise self.fault(row, column, "may be a fraction or thousands. Write it with no mark, or with 4 decimals.")

    @cached_property
    def _shown_marks(self) -> list[set[str]]:
        """For each column, the decimal marks of the numbers that have only one reading."""
        columns = zip(*self.rows, strict=True)
        return [{_decimal_mark(cell) for cell in cells if not _is_ambiguous(cell)} - {""} for cells in columns]

    @cached_property
    def _fraction_marks(self) -> set[str]:
        if shown := set().union(*self._shown_marks):
            return shown if len(shown) == 1 else set()
        if self.delimiter != ";":
            return {"."}
        used = {cell[-4] for row in self.rows for cell in row if _is_ambiguous(cell)}
        if used == {"."}:  # where semicolons are usual, so are points between thousands
            log.warning("%s: its numbers like 1.234 are taken as fractions, not as thousands.", self.path)
        return used if len(used) == 1 else set()


def read_cells(path: Path, is_row: RowTest | None = None) -> Cells:
    """A line that starts with # is a comment, unless it lies below the column names and `is_row` takes it."""
    lines = read_lines(path)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):  # Excel's own hint
        lines[0] = ""
    delimiter = declared[1] if declared else _sniff(lines)
    try:
        records = list(_records(lines, delimiter))
    except (csv.Error, ValueError) as error:
        raise CoaddError(f"{path}: cannot be read as a table ({error}). Check its quotation marks.") from error
    if not records:
        raise CoaddError(f"{path}: is empty. A table starts with a row of column names.")
    # A title above the column names fills one cell.
    first = next((k for k, (_, cells) in enumerate(records) if sum(map(bool, cells)) > 1), 0)
    (line, names), body = records[first], records[first + 1 :]
    if all(PLAIN_NUMBER.fullmatch(name.lower()) for name in names):  # numpy puts the names in a comment
        above = [cells for _, cells in _records([lines[max(line - 2, 0)].lstrip("#" + BLANKS)], delimiter)]
        if line < 2 or not above or len(above[0]) != len(names):
            raise CoaddError(f"{path}: has no row of column names. Add one at the top.")
        names, body = above[0], records[first:]
    if is_row is not None:
        rows_with_hash = _rows_with_hash(lines, line, names, delimiter, is_row)
        body = sorted(body + list(rows_with_hash), key=lambda record: record[0])
    named = [k for k, name in enumerate(names) if name]
    body = [(line, cells) for line, cells in body if cells != names]  # joined files repeat the names
    for line, cells in body:
        if len(cells) < len(names) and delimiter == " " or any(cells[len(names) :]):
            raise CoaddError(
                f"{path}, line {line}: has {len(cells)} cells for {len(names)} columns. "
                "Put quotation marks round a cell that holds the separator."
            )
    rows = [[cells[k] if k < len(cells) else "" for k in named] for _, cells in body]
    return Cells(path, [names[k] for k in named], rows, [f"line {line}" for line, _ in body], delimiter)


def disarmed_rows(lines: Sequence[str], delimiter: str, is_row: RowTest) -> list[str]:
    """The lines of a table, with quotation marks round each first cell that only looks like a comment."""
    lines = list(lines)
    if first := next(_records(lines, delimiter), None):
        for number, _ in list(_rows_with_hash(lines, *first, delimiter, is_row)):
            lines[number - 1] = re.sub(rf"^\s*(#[^{re.escape(delimiter)}]*)", r'"\1"', lines[number - 1])
    return lines


def csv_bytes(names: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Text stays text in a spreadsheet, and NaN and None are empty cells."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return "'" + value if ACTIVE.match(value) else value
        return None if value != value else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(cell, names), *(map(cell, row) for row in rows)])
    return text.getvalue().encode("utf-8", "surrogateescape")


def _is_ambiguous(text: str) -> bool:
    return bool(re.fullmatch(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}", text))


def _decimal_mark(cell: str) -> str:
    """The one that a number is written with, or that its thousands imply; else nothing."""
    cell = cell.replace("−", "-")
    if found := re.fullmatch(r"[+-]?\d*([.,])\d+([eEdD][+-]?\d+)?", cell):
        return found[1]
    for marks, (grouped, _) in GROUPINGS.items():
        if found := grouped.fullmatch(cell):
            return marks if len(marks) == 1 else (found[2] or "")[:1]
    return ""


def _rows_with_hash(
    lines: Sequence[str], after: int, names: Sequence[str], delimiter: str, is_row: RowTest
) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate((line.strip(BLANKS) for line in lines[after:]), after + 1):
        if not _is_comment(line):
            continue
        try:
            record = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            continue
        cells = [cell.strip(BLANKS) for cell in record]
        fits = len(cells) == len(names) if delimiter == " " else not any(cells[len(names) :])
        if fits and is_row(names, cells, line.startswith('"')):
            yield number, cells


def _sniff(lines: Sequence[str]) -> str:
    """The delimiter of the first line that has one and agrees with the line below, or else of any line."""
    rows = (re.sub(r'"[^"]*"', "x", line) for line in lines if not _is_comment(line) and line.strip(BLANKS))
    sample = [row for row, _ in zip(rows, range(SNIFFED_ROWS), strict=False)]
    for row, below in zip(sample, sample[1:], strict=False):
        if agreed := [mark for mark in DELIMITERS if row.count(mark) == below.count(mark) > 0]:
            return max(agreed, key=row.count)
    if sample and any(mark in sample[0] for mark in DELIMITERS):
        return max(DELIMITERS, key=sample[0].count)
    return " " if sample and len(sample[0].split()) > 1 else "\t"  # one column may hold blanks and commas


def _is_comment(line: str) -> bool:
    return line.lstrip(BLANKS).startswith(("#", '"#', "```"))  # the last is left by pasting from Markdown


def _records(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with the number of its last line."""
    between_rows = True

    def feed() -> Iterator[str]:
        nonlocal between_rows
        for line in lines:
            skipped, between_rows = between_rows and _is_comment(line), False
            yield "\n" if skipped else (line.strip(BLANKS) if delimiter == " " else line) + "\n"
        if not between_rows:
            raise csv.Error("a quoted cell never ends")

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
    for record in reader:
        between_rows = True
        cells = [cell.strip(BLANKS) for cell in record]
        if any(cells):
            yield reader.line_num, [cell[1:] if cell[:1] == "'" and ACTIVE.match(cell) else cell for cell in cells]
