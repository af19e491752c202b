"""The rows of an Excel workbook."""

import dataclasses
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qjax._core.errors import ModelError, TooLargeError
from qjax.optimize._fit.tables import headers
from qjax.optimize._fit.tables.headers import Row
from qjax.optimize._fit.tables.sheet import Sheet, Wanted, collect

# Of the XML inside it. That is some millions of cells, and under a minute.
MAX_BYTES = 100 * 2**20


def read(path: Path, wanted: Wanted) -> Sheet:
    """The first sheet that has a table. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(part.file_size for part in archive.infolist())
        if size > MAX_BYTES:
            raise TooLargeError(
                f"The workbook unpacks to more than the limit of {MAX_BYTES // 2**20} MB. Save the "
                "sheet as CSV."
            )
        with warnings.catch_warnings(), path.open("rb") as stream:
            # Its warnings are about styles and extensions, which hold no numbers.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            return _first_table(book.worksheets, wanted)
    except ModelError:
        raise
    except OSError as error:
        reason = error.strerror or error
        raise ModelError(f"The file cannot be read: {reason}. Check its name and access.") from None
    except Exception as error:
        # A damaged workbook raises whatever the part that meets the damage happens to.
        raise ModelError(
            f"This is not a workbook that can be read ({type(error).__name__}). Save it again with "
            "no password, or as CSV."
        ) from None


def _first_table(sheets: list[Any], wanted: Wanted) -> Sheet:
    positions = [(sheet, headers.find(_rows(sheet))[1]) for sheet in sheets]
    tables = [(sheet, at) for sheet, at in positions if at is not None]
    if not tables:
        raise ModelError(
            "No sheet has a row of headers with a row of numbers below it. Give a header for each "
            "column, and then a row for each experiment."
        )
    sheet, position = next((t for t in tables if t[0].sheet_state == "visible"), tables[0])
    note = f"Of {len(tables)} sheets with a table, only {sheet.title!r} is read."
    table = collect(itertools.islice(_rows(sheet), position, None), None, wanted)
    return dataclasses.replace(table, notes=(note,) * (len(tables) > 1))


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs state a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows = (Row(k, [*map(_text, cells)]) for k, cells in enumerate(sheet.iter_rows(), 1))
    return headers.with_units(row for row in rows if any(row.cells))


def _text(cell: Any) -> str:
    """A cell as a CSV file would have it, but with all its digits."""
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{100 * value:.15g}%" if "%" in cell.number_format else repr(value)
    return "" if value is None else str(value).strip()
