"""The cells below a row of headers, and their values as numbers."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from qjax._core.errors import ModelError, TooLargeError
from qjax._text.values import shown
from qjax.optimize._fit.tables.headers import Row, tidy
from qjax.optimize._fit.tables.numerals import MARKS, is_missing, marks_shown, numeral

# The most rows, and the most cells in the columns that are used.
MAX_ROWS, MAX_CELLS = 2_000_000, 14_000_000
# Rows are stored this many cells at a time. A table of no more than that keeps all its columns.
_PIECE = 500_000

# From the headers to the positions of the columns that will be used.
Wanted = Callable[[list[str]], Collection[int]]


def every_column(headers: list[str]) -> Collection[int]:
    """A `Wanted` that leaves nothing out."""
    return range(len(headers))


class Column(NamedTuple):
    """A column's numbers as written, with NaN where one is missing, and which of them end in %."""

    values: np.ndarray
    percent: np.ndarray


class Cells(NamedTuple):
    """A column's distinct texts, and the position among them of each row's. A log repeats most."""

    texts: list[str]
    codes: np.ndarray

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """The rows whose text passes a test."""
        return np.array([bool(test(text)) for text in self.texts], bool)[self.codes]

    def take(self, rows: np.ndarray) -> "Cells":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Cells([self.texts[k] for k in used.tolist()], codes.astype(np.int32))


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table of text. Only the columns that are asked for need to hold numbers.

    Attributes:
        lines: the line of the file, or the row of the sheet, on which each row starts.
        cells: by the position of the header. A long table lacks those that were not wanted.
        delimiter: that of a text file, or None where the numbers have no decimal comma.
        notes: what the reader chose, where a file left a choice.
    """

    headers: list[str]
    lines: np.ndarray
    cells: dict[int, Cells]
    delimiter: str | None
    word: str = "Line"
    notes: tuple[str, ...] = ()

    def take(self, rows: np.ndarray) -> "Sheet":
        """The table of the rows where `rows` is true."""
        if rows.all():
            return self
        cells = {k: column.take(rows) for k, column in self.cells.items()}
        return dataclasses.replace(self, lines=self.lines[rows], cells=cells)

    @functools.cached_property
    def _marks(self) -> set[str]:
        texts = itertools.chain.from_iterable(column.texts for column in self.cells.values())
        return marks_shown(numeral(text) for text in texts if not text.isdigit())

    def column(self, index: int, decimal: str | None = None) -> Column:
        """The numbers under a header. `decimal` is "point" or "comma", if the user has said."""
        texts, codes = self.cells[index]
        own = marks_shown(numeral(text) for text in texts if not text.isdigit())
        values, percent = np.full(len(texts), np.nan), np.zeros(len(texts), bool)
        for k, text in enumerate(texts):
            if not is_missing(text):
                readings, percent[k] = numeral(text)
                try:
                    values[k] = self._value(text, readings, own, decimal)
                except ModelError as fault:
                    place = f"{self.word} {self.lines[(codes == k).argmax()]}"
                    raise ModelError(
                        f"{place}, column {shown(self.headers[index])}: {shown(text)} {fault}"
                    ) from None
        return Column(values[codes], percent[codes])

    def _value(
        self, text: str, readings: dict[str, float], marks: set[str], decimal: str | None
    ) -> float:
        """A cell is read by the decimal mark that its column shows, or else the whole table."""
        if not readings:
            raise ModelError("is not a number. Give one with no unit, or leave the cell empty.")
        if self.delimiter is None and "." in readings and "," not in text:
            return readings["."]
        if decimal:
            if MARKS[decimal] not in readings:
                raise ModelError(f"is not a number with a decimal {decimal}. Retype it.")
            return readings[MARKS[decimal]]
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(marks := marks or self._marks) == 1:
            return readings[next(iter(marks))]
        if self.delimiter == "," and "," not in text and "," not in self._marks:
            # Where the comma is the decimal mark, spreadsheets do not put it between cells.
            return readings["."]
        raise ModelError(
            f"is {readings['.']:g} with a decimal point and {readings[',']:g} with a decimal "
            "comma, and the other cells do not settle which. Say --decimal point or --decimal "
            "comma."
        )


def collect(rows: Iterator[Row], delimiter: str | None, wanted: Wanted) -> Sheet:
    """The table that starts with the first of these rows. They are read once, a piece at a time."""
    header, word = next(rows), "Row" if delimiter is None else "Line"
    headers = [tidy(cell) or f"column {k + 1}" for k, cell in enumerate(header.cells)]
    body, size = _body(header, rows, delimiter, word), max(_PIECE // len(headers), 1)
    piece = list(itertools.islice(body, size + 1))
    kept = sorted(wanted(headers) if len(piece) > size else every_column(headers))
    known = {k: collections.defaultdict[str, int](itertools.count().__next__) for k in kept}
    codes: dict[int, list[np.ndarray]] = {k: [np.zeros(0, np.int32)] for k in kept}
    lines: list[np.ndarray] = [np.zeros(0, int)]
    while piece:
        lines.append(np.array([row.line for row in piece]))
        if (count := sum(map(len, lines))) > MAX_ROWS or count * len(kept) > MAX_CELLS:
            raise TooLargeError(
                f"The table is larger than the limit of {MAX_ROWS:,} rows, or {MAX_CELLS:,} cells "
                "in the columns that are used. Give a part of it, or a row of means for each load."
            )
        for k in kept:
            codes[k].append(np.array([known[k][row.cells[k]] for row in piece], np.int32))
        piece = list(itertools.islice(body, size // 10 + 1))
    cells = {k: Cells(list(known[k]), np.concatenate(codes[k])) for k in kept}
    used = [k for k, name in enumerate(header.cells) if name or not _is_filler(cells.get(k), k)]
    cells = {position: cells[k] for position, k in enumerate(used) if k in cells}
    return Sheet([headers[k] for k in used], np.concatenate(lines), cells, delimiter, word)


def _body(header: Row, rows: Iterator[Row], delimiter: str | None, word: str) -> Iterator[Row]:
    width = len(header.cells)
    for row in rows:
        if any(row.cells[width:]):
            hint = " Put a number that has a comma in quotes." if delimiter == "," else ""
            raise ModelError(
                f"{word} {row.line} has {len(row.cells)} cells, but {word.lower()} {header.line} "
                f"has {width} headers. Give each column a header.{hint}"
            )
        row.cells[len(row.cells) :] = [""] * (width - len(row.cells))
        # Tables that were joined end to end repeat their header.
        if row.cells[:width] != header.cells:
            yield row


def _is_filler(column: Cells | None, index: int) -> bool:
    """Whether a column is empty, or is the first and only counts the rows."""
    if column is None or not any(column.texts):
        return True
    counts = ([str(first + k) for k in range(len(column.codes))] for first in (0, 1))
    return index == 0 and column.texts in counts
