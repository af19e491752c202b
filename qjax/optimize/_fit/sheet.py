"""A table of measurements, as a spreadsheet or a load tester saved it."""

import csv
import dataclasses
import functools
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qjax._core.errors import ModelError, TooLargeError
from qjax._text import disk
from qjax._text.values import shown
from qjax.optimize._fit.numerals import MARKS, Numeral, is_missing, marks_shown, numeral

MAX_ROWS, MAX_CELLS = 10_000, 500_000

_DELIMITERS = "\t;,|"
_DECLARED = re.compile(r'"?sep=([^\w\n"])"?[;,\t ]*(?=\n)', re.I)
# How many rows that are not empty may come before the header.
_PREAMBLE = 50
_UNIT = re.compile(
    r"\(\D+\)|\[\D+\]|%|#|[mµμun]?s(ecs?)?|(milli)?seconds|min(utes)?|h(ours)?|count|users"
    r"|percent|[rt]p[sm]|\w*/(s|sec|min|h)",
    re.I,
)
# No text holds this character, so a row of it alone shows that every quote before it was closed.
_END = "\0"
# The text loader words its advice for model files.
_ADVICE = {
    "This is a folder.": "Name a CSV file in it.",
    "The file is not text.": "Save the sheet as CSV.",
    "The file is empty.": "Give a row of headers, and then a row for each experiment.",
    f"The file is larger than the limit of {disk.MAX_BYTES // 2**20} MB.": (
        "Give a row of means for each experiment, not a log of requests."
    ),
}


class Row(NamedTuple):
    """The cells of a row, and the line of the file on which it starts."""

    line: int
    cells: list[str]


class Column(NamedTuple):
    """A column's numbers as written, with NaN where one is missing, and which of them end in %."""

    values: list[float]
    percent: list[bool]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Headers and rows of text. Only the columns that are asked for need to hold numbers."""

    headers: list[str]
    rows: list[Row]
    delimiter: str

    @functools.cached_property
    def _numerals(self) -> list[list[Numeral]]:
        return [[numeral(row.cells[k]) for row in self.rows] for k in range(len(self.headers))]

    def _mark(self, index: int) -> str | None:
        """The decimal mark that the column shows, or else the one that the whole table shows."""
        marks = marks_shown(self._numerals[index]) or self._marks
        return next(iter(marks)) if len(marks) == 1 else None

    @functools.cached_property
    def _marks(self) -> set[str]:
        return marks_shown(itertools.chain.from_iterable(self._numerals))

    def column(self, index: int, decimal: str | None = None) -> Column:
        """The numbers under a header. `decimal` is "point" or "comma", if the user has said."""
        mark = MARKS[decimal] if decimal else self._mark(index)
        values = []
        for row, (readings, _) in zip(self.rows, self._numerals[index], strict=True):
            cell = row.cells[index]
            place = f"Line {row.line}, column {shown(self.headers[index])}: {shown(cell)}"
            if is_missing(cell):
                values.append(math.nan)
            elif not readings:
                raise ModelError(
                    f"{place} is not a number. Give one with no unit, or leave the cell empty."
                )
            elif mark in readings:
                values.append(readings[mark])
            elif decimal:
                raise ModelError(f"{place} is not a number with a decimal {decimal}. Retype it.")
            elif len(set(readings.values())) == 1:
                values.append(next(iter(readings.values())))
            elif self.delimiter == "," and "," not in cell and "," not in self._marks:
                # Where the comma is the decimal mark, spreadsheets do not put it between cells.
                values.append(readings["."])
            else:
                raise ModelError(
                    f"{place} is {readings['.']:g} with a decimal point and {readings[',']:g} "
                    "with a decimal comma, and the other cells do not settle which. Say "
                    "--decimal point or --decimal comma."
                )
        return Column(values, [each.percent for each in self._numerals[index]])


def read(path: Path) -> Sheet:
    """The table in a CSV file, whatever its encoding and its delimiter."""
    if path.suffix.lower() in (".xlsx", ".xls", ".xlsm", ".ods", ".numbers"):
        raise ModelError("qjax does not read workbooks. Save the sheet as CSV.")
    try:
        text = disk.load(path)
    except ModelError as error:
        for cause, advice in _ADVICE.items():
            if str(error).startswith(cause):
                raise ModelError(f"{cause} {advice}") from None
        raise
    return parse(text)


def parse(text: str) -> Sheet:
    """The table in a text with plain line ends."""
    delimiters = _DELIMITERS
    if declared := _DECLARED.match(text):
        delimiters, text = declared[1], text[declared.end() :]
    _, delimiter, position = max(
        (_header(text, delimiter) for delimiter in delimiters), key=lambda found: found[0]
    )
    if position is None:
        # A fault in the quotes is the likelier cause, if there is one.
        for delimiter in delimiters:
            list(itertools.islice(_rows(text, delimiter), _PREAMBLE))
        raise ModelError(
            "There is no row of headers with a row of numbers below it. Give a header for each "
            "column and then a row for each experiment, with commas, semicolons or tabs."
        )
    header, *rows = itertools.islice(_rows(text, delimiter), position, position + MAX_ROWS + 2)
    width = len(header.cells)
    if len(rows) > MAX_ROWS or len(rows) * width > MAX_CELLS:
        raise TooLargeError(
            f"The table is larger than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Give a row of means for each experiment, not a log of requests."
        )
    for row in rows:
        if any(row.cells[width:]):
            hint = " Put a number that has a comma in quotes." if delimiter == "," else ""
            raise ModelError(
                f"Line {row.line} has {len(row.cells)} cells, but line {header.line} has "
                f"{width} headers. Give each column a header.{hint}"
            )
        row.cells.extend([""] * (width - len(row.cells)))
    # Tables that were joined end to end repeat their header.
    rows = [row for row in rows if row.cells != header.cells]
    kept = [k for k in range(width) if header.cells[k] or not _is_filler(rows, k)]
    return Sheet(
        [tidy(header.cells[k]) or f"column {k + 1}" for k in kept],
        [Row(row.line, [row.cells[k] for k in kept]) for row in rows],
        delimiter,
    )


def tidy(header: str) -> str:
    """A header on one line, without the apostrophe that keeps a spreadsheet from running it."""
    return " ".join(unicodedata.normalize("NFC", header).removeprefix("'").split())


def _is_filler(rows: list[Row], index: int) -> bool:
    """Whether a column is empty, or is the first and only counts the rows."""
    cells = [row.cells[index] for row in rows]
    counts = [[str(first + k) for k in range(len(rows))] for first in (0, 1)]
    return not any(cells) or (index == 0 and cells in counts)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows, with a row of units joined to the headers above it, as in "Response (ms)"."""
    last = None
    for position, row in enumerate(_lines(text, delimiter)):
        if last is not None and position <= _PREAMBLE and _is_units(row, last):
            for k, cell in enumerate(row.cells):
                if not is_missing(cell):
                    last.cells[k] += f" ({cell.strip('()[]')})"
            continue
        if last is not None:
            yield last
        last = row
    if last is not None:
        yield last


def _is_units(row: Row, above: Row) -> bool:
    given = [k for k, cell in enumerate(row.cells) if not is_missing(cell)]
    return (
        bool(given)
        and len(row.cells) == len(above.cells)
        and all(above.cells[k] for k in given)
        and all(_UNIT.fullmatch(row.cells[k]) for k in given)
        and not any(numeral(cell).readings for cell in above.cells)
    )


def _lines(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are neither empty nor comments."""
    lines = itertools.chain(io.StringIO(text + "\n"), [_END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            cells = [cell.replace("\u200b", "").replace("\ufeff", "").strip() for cell in cells]
            if any(cells) and not (cells[0].startswith("# ") and not any(cells[1:])):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise ModelError(
            f"Line {line} starts a cell that is too long. Close its quote, or shorten it."
        ) from None
    raise ModelError(f"Line {line} opens a quote that is never closed. Close it, or remove it.")


def _header(text: str, delimiter: str) -> tuple[tuple[int, int], str, int | None]:
    """The row of words with the most numbers right below it: (merit, delimiter, position)."""
    rows: list[Row] = []
    try:
        for row in itertools.islice(_rows(text, delimiter), _PREAMBLE + 2):
            rows.append(row)
    except ModelError:
        # The rows before the fault may still show that this is the delimiter.
        pass
    numbers = [[bool(numeral(cell).readings) for cell in row.cells[:1000]] for row in rows]
    blank = [all(map(is_missing, row.cells)) for row in rows]
    best, position = (0, 0), None
    for k, row in enumerate(rows[:-1]):
        if any(numbers[k]) or blank[k]:
            continue
        # Every row of a table's body has a number, so the next row without one ends the count.
        below = (numbers[at] for at in range(k + 1, len(rows)) if not blank[at])
        body = list(itertools.takewhile(any, below))
        named = [at for at, cell in enumerate(row.cells[:1000]) if cell]
        filled = sum(any(at < len(each) and each[at] for each in body) for at in named)
        if filled > best[0]:
            # A header that is repeated starts the table where it first stands.
            best = (filled, delimiter == ",")
            position = [each.cells for each in rows].index(row.cells)
    return best, delimiter, position
