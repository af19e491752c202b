"""The rows of a CSV file, whatever its encoding and its delimiter."""

import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

from qjax._core.errors import ModelError, TooLargeError
from qjax._text import disk
from qjax.optimize._fit.tables import headers
from qjax.optimize._fit.tables.headers import Row
from qjax.optimize._fit.tables.sheet import Sheet, Wanted, collect, every_column

MAX_BYTES = 400 * 2**20

_DELIMITERS = "\t;,|"
_DECLARED = re.compile(r'"?sep=([^\w\n"])"?[;,\t ]*(?=\n)', re.I)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff"))
_LONGEST_LINE = disk.MAX_BYTES
# No text holds this character, so a row of it alone shows that every quote before it was closed.
_END = "\0"
# The text loader words its advice for model files.
_ADVICE = {
    "This is a folder.": "Name a CSV file in it.",
    "The file is not text.": "Save the sheet as CSV, or as a workbook whose name ends in .xlsx.",
    "The file is empty.": "Give a row of headers, and then a row for each experiment.",
}


def read(path: Path, wanted: Wanted) -> Sheet:
    """The table in a file. A long one is never held whole."""
    size = 0
    with contextlib.suppress(OSError, ValueError):
        size = path.stat().st_size
    if size > MAX_BYTES:
        raise TooLargeError(
            f"The file is larger than the limit of {MAX_BYTES // 2**20:,} MB. Give a part of it, "
            "or a row of means for each load."
        )
    try:
        if size > disk.MAX_BYTES:
            return _table(functools.partial(disk.stream, path), wanted)
        text = disk.load(path)
    except OSError as error:
        raise ModelError(f"The file cannot be read: {error.strerror}. Check its access.") from None
    except ModelError as error:
        for cause, advice in _ADVICE.items():
            if str(error).startswith(cause):
                raise ModelError(f"{cause} {advice}") from None
        raise
    return parse(text, wanted)


def parse(text: str, wanted: Wanted = every_column) -> Sheet:
    """The table in a text with plain line ends."""
    return _table(functools.partial(io.StringIO, text), wanted)


def _table(start: Callable[[], TextIO], wanted: Wanted) -> Sheet:
    with start() as stream:
        opening = stream.read(1000)
    declared = _DECLARED.match(opening)
    if re.match(r"\s*<(\?xml|testResults)", opening):
        raise ModelError(
            "This is XML, and not a table. If it is a log of JMeter's, save that as CSV, with "
            "jmeter.save.saveservice.output_format=csv."
        )

    def rows(delimiter: str) -> Iterator[Row]:
        with start() as stream:
            stream.read(declared.end() if declared else 0)
            yield from headers.with_units(_rows(stream, delimiter))

    delimiters = declared[1] if declared else _DELIMITERS
    found = {delimiter: headers.find(rows(delimiter)) for delimiter in delimiters}
    best = max(found, key=lambda delimiter: (found[delimiter][0], delimiter == ","))
    if (position := found[best][1]) is None:
        # A fault in the quotes is the likelier cause, if there is one.
        for delimiter in delimiters:
            list(itertools.islice(rows(delimiter), headers.PREAMBLE))
        logged = " JMeter writes one with jmeter.save.saveservice.print_field_names=true."
        raise ModelError(
            "There is no row of headers with a row of numbers below it. Give a header for each "
            "column and then a row for each experiment, with commas, semicolons or tabs."
            + logged
            * bool(re.match(r"\d{13}\W\d+\W", opening))
        )
    return collect(itertools.islice(rows(best), position, None), best, wanted)


def _rows(stream: TextIO, delimiter: str) -> Iterator[Row]:
    """The rows that are neither empty nor comments."""
    lines = iter(functools.partial(stream.readline, _LONGEST_LINE), "")
    visible = (text if text.isascii() else text.translate(_INVISIBLE) for text in lines)
    reader = csv.reader(
        itertools.chain(visible, [_END]), delimiter=delimiter, skipinitialspace=delimiter != " "
    )
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            cells = [*map(str.strip, cells)]
            if any(cells) and not (cells[0].startswith("# ") and not any(cells[1:])):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise ModelError(
            f"Line {line} starts a cell that is too long. Close its quote, or shorten it."
        ) from None
    raise ModelError(f"Line {line} opens a quote that is never closed. Close it, or remove it.")
