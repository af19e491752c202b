"""Find the row of headers, below any titles and above any row of units."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from qjax._core.errors import ModelError
from qjax.optimize._fit.tables.numerals import is_missing, numeral

# How many rows that are not empty may come before the header.
PREAMBLE = 50
_WIDEST = 1000
_UNIT = re.compile(
    r"\(\D+\)|\[\D+\]|%|#|[mµμun]?s(ecs?)?|(milli)?seconds|min(utes)?|h(ours)?|count|users"
    r"|percent|[rt]p[sm]|\w*/(s|sec|min|h)",
    re.I,
)
_PERCENTILE = re.compile(
    r"(?<![^\W_])(?:p(?P<a>\d\d(?:[._,]\d+)?)(?![^\W_])|(?P<median>median)"
    r"|(?P<b>\d{1,3}(?:[.,]\d+)?) ?(?:%|(?:st|nd|rd|th)?[ _-]?(?:percentile|pct|pctl)))",
    re.I,
)


class Row(NamedTuple):
    """The cells of a row, and the line of the file on which it starts."""

    line: int
    cells: list[str]


def tidy(header: str) -> str:
    """A header on one line, without the apostrophe that keeps a spreadsheet from running it."""
    return " ".join(unicodedata.normalize("NFC", header).removeprefix("'").split())


def percentile(header: str) -> float | None:
    """The percentile that a header names, as do "95%", "90% Line", "p99.9" and "Median"."""
    if (match := _PERCENTILE.search(header)) is None:
        return None
    level = 50.0 if match["median"] else float(re.sub("[_,]", ".", match["a"] or match["b"]))
    return level if 0 < level <= 100 else None


def with_units(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows, with a row of units joined to the headers above it, as in "Response (ms)"."""
    last = None
    for position, row in enumerate(rows):
        if last is not None and position <= PREAMBLE and _is_units(row, last):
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
        and not any(numeral(cell).readings and not numeral(cell).percent for cell in above.cells)
    )


def find(rows: Iterable[Row]) -> tuple[int, int | None]:
    """The row of words with the most numbers right below it: their count, and its position."""
    first: list[list[str]] = []
    try:
        for row in itertools.islice(rows, PREAMBLE + 2):
            first.append(row.cells[:_WIDEST])
    except ModelError:
        # The rows before a fault may still show which delimiter the file has.
        pass
    numbers = _numbers(first)
    blank = [all(map(is_missing, cells)) for cells in first]
    best, position = 0, None
    for k, cells in enumerate(first[:-1]):
        if any(numbers[k]) or blank[k]:
            continue
        # Every row of a table's body has a number, so the next row without one ends the count.
        below = (numbers[at] for at in range(k + 1, len(first)) if not blank[at])
        body = list(itertools.takewhile(any, below))
        named = [at for at, cell in enumerate(cells) if cell]
        filled = sum(any(at < len(each) and each[at] for each in body) for at in named)
        if filled > best:
            # A header that is repeated starts the table where it first stands.
            best, position = filled, first.index(cells)
    return best, position


def _numbers(rows: list[list[str]]) -> list[list[bool]]:
    """Which cells are numbers. Among words, "95%" is a header unless its column has more %."""
    numerals = [[numeral(cell) for cell in cells] for cells in rows]
    found = [[bool(each.readings) for each in row] for row in numerals]
    for k, row in enumerate(numerals):
        at = [column for column, each in enumerate(row) if each.readings]
        others = [other for cells, other in zip(rows, numerals, strict=True) if cells != rows[k]]
        alone = not any(
            c < len(other) and other[c].readings and other[c].percent
            for other in others
            for c in at
        )
        worded = sum(map(bool, rows[k])) > len(at)
        if (
            k < len(rows) - 1
            and worded
            and alone
            and all(percentile(rows[k][column]) for column in at)
        ):
            found[k] = [False] * len(row)
    return found
