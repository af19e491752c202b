"""From a table's columns to experiments: what each row set, and what it measured."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qjax._core import key_paths
from qjax._core.errors import ModelError, naming
from qjax._text.values import Fault, number, shown
from qjax.files import ModelFile
from qjax.optimize._fit import sheet

# Columns of a sweep that are not measurements: its words, and the solvers' own records.
_WORDS = ("status", "method", "converged")
_RECORDS = ("log_g", "cut", "terms", "error", "cost_error", "conservation_residual")
_SHARES = ("utilization", "class_utilization", "blocking")
# Noise may take a measured share past 1, but not this far.
_LARGEST_SHARE = 1.5

_UNIT = re.compile(r"(.+?) ?(?:\(([^()]*)\)|\[([^][]*)\]|(%))")
_FACTOR = re.compile(r"(.+?)\s*([*/])\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)")
_OTHER_TIME = re.compile(
    r"(?<![^\W_])([mµμun]s(ecs?)?|(milli|micro|nano)(s|sec\w*)|minutes?|hours?|hrs?|days?|[rt]pm)"
    r"(?![^\W_])|(/|per )(min|m|h|d)\b|[(\[](min|h|d)[)\]]",
    re.I,
)
# How each of those units is spelt, its name, and the factors to seconds of a time and of a rate.
_TIMES = (
    ("ms|milli", "millisecond", "/1000", "*1000"),
    ("[µμu]s|micro", "microsecond", "/1e6", "*1e6"),
    ("n", "nanosecond", "/1e9", "*1e9"),
    ("m|[rt]pm", "minute", "*60", "/60"),
    ("h", "hour", "*3600", "/3600"),
    ("d", "day", "*86400", "/86400"),
)
_PERCENT = re.compile(r"%|(?<![^\W_])(percent|pct)(?![^\W_])", re.I)


@dataclasses.dataclass(frozen=True)
class Experiments:
    """The rows that hold a measurement.

    Attributes:
        source: the table's name in messages.
        word, rows: "Line" and each row's line in a file, or "Row" and its position from 1.
        settings: each row's value of the parameters and counts that the table sets, by path.
        paths, measured: the results that the table measures, and (rows, paths) with NaN for none.
    """

    source: str
    word: str
    rows: list[int]
    settings: dict[str, np.ndarray]
    paths: list[str]
    measured: np.ndarray
    notes: list[str]

    def place(self, row: int) -> str:
        """How a message starts that concerns one row."""
        return f"{self.source}: {self.word} {self.rows[row]}"


def experiments(
    model_file: ModelFile, data: Any, columns: Mapping[str, str | None], decimal: str | None
) -> Experiments:
    """Read a CSV file, or a mapping from headers to columns."""
    is_file = isinstance(data, str | os.PathLike)
    source, word = (os.fspath(data), "Line") if is_file else ("data", "Row")
    with naming(source):
        if is_file:
            saved = sheet.read(Path(source))
            headers, rows = saved.headers, [row.line for row in saved.rows]
            table = _Table(model_file, word, rows, lambda k: saved.column(k, decimal))
        else:
            headers, given = _mapping(data)
            rows = list(range(1, len(given[0]) + 1))
            table = _Table(model_file, word, rows, lambda k: _numbers(headers[k], given[k]))
        targets = _targets(headers, columns)
        for index, header in enumerate(headers):
            table.add(index, header, targets.get(index, header), mapped=index in targets)
        return table.finish(source)


def _mapping(data: Any) -> tuple[list[str], list[list[Any]]]:
    try:
        pairs = [(sheet.tidy(str(header)), list(column)) for header, column in data.items()]
    except (AttributeError, TypeError):
        raise ModelError(
            "This is not a table. Give the name of a CSV file, or a mapping from each header to "
            "a list of numbers."
        ) from None
    lengths = [len(column) for _, column in pairs]
    if len(set(lengths)) != 1:
        raise ModelError(
            f"The columns have lengths {lengths}. Give columns of one length, with None for a "
            "missing measurement."
        )
    return [header for header, _ in pairs], [column for _, column in pairs]


def _numbers(header: str, cells: list[Any]) -> sheet.Column:
    values = []
    for row, cell in enumerate(cells, 1):
        try:
            values.append(math.nan if cell is None else number(cell))
        except Fault as fault:
            raise ModelError(f"Row {row}, column {header!r} {fault}") from None
    return sheet.Column(values, [False] * len(values))


def _targets(headers: list[str], columns: Mapping[str, str | None]) -> dict[int, str | None]:
    """What the user said of each column. A header may be named in any case, without its unit."""
    targets: dict[int, str | None] = {}
    folded = [header.casefold() for header in headers]
    bare = [match[1] if (match := _UNIT.fullmatch(name)) else name for name in folded]
    for name, target in columns.items():
        wanted = sheet.tidy(str(name))
        found = (
            [k for k, header in enumerate(headers) if header == wanted]
            or [k for k, header in enumerate(folded) if header == wanted.casefold()]
            or [k for k, header in enumerate(bare) if header == wanted.casefold()]
        )
        if not found:
            listed = ", ".join(map(shown, headers[:12])) + ", ..." * (len(headers) > 12)
            raise ModelError(f"There is no column {wanted!r}. Name one of {listed}.")
        targets |= dict.fromkeys(found, target)
    return targets


def _conversion(time: re.Match[str], names: Sequence[str]) -> tuple[str, str]:
    """The factor to seconds from the unit that a header names, and that change in words."""
    word = re.sub(r"^per |\W", "", time[0], flags=re.I)
    unit, of_time, of_rate = next(row[1:] for row in _TIMES if re.match(row[0], word, re.I))
    per = re.search(rf"(/|per)[ _-]*{word}$|[rt]pm$", time.string[: time.end()], re.I)
    if per or any(re.search("throughput|rate$", name) for name in names[2:]):
        return of_rate, f"per {unit} to per second"
    return of_time, f"{unit}s to seconds"


class _Table:
    """Collects the columns by path, in the model's units."""

    def __init__(
        self, model_file: ModelFile, word: str, rows: list[int], read: Callable[[int], sheet.Column]
    ) -> None:
        self._file, self._word, self._rows, self._read = model_file, word, rows, read
        self._results = set(model_file.result_paths)
        self._known = dict.fromkeys([*model_file.result_paths, *model_file.input_paths])
        self._columns: dict[str, np.ndarray] = {}
        self._headers: dict[str, str] = {}
        self._notes: list[str] = []

    def _cell(self, wrong: np.ndarray, header: str) -> str:
        return f"{self._word} {self._rows[wrong.argmax()]}, column {header!r}"

    def add(self, index: int, header: str, target: str | None, mapped: bool) -> None:
        if target is None or (not mapped and header.casefold() in _WORDS):
            return
        factor, label = None, header
        if not mapped:
            unit = _UNIT.fullmatch(header)
            target = unit[1] if unit else header
            label = header[len(target) :]
        elif scaled := _FACTOR.fullmatch(str(target).strip()):
            target, factor = scaled[1], float(scaled[3])
            if not 0 < factor < math.inf:
                raise ModelError(
                    f"The factor of column {header!r} is {factor:g}. Give one above 0."
                )
            factor = factor if scaled[2] == "*" else 1 / factor
        try:
            path = key_paths.find(target, self._known, "a parameter or a result", self._file.hint)
        except ModelError as error:
            raise self._unknown(header, str(error), mapped) from None
        names = key_paths.split(path)
        if path in self._results and names[-1] in _RECORDS and len(names) in (1, 3):
            return
        if path in self._columns:
            raise ModelError(
                f"Columns {self._headers[path]!r} and {header!r} are both {path}. Remove one, or "
                "put repeated measurements in rows of their own."
            )
        if factor is None and (time := _OTHER_TIME.search(label)):
            scale, change = _conversion(time, names)
            raise ModelError(
                f"Column {header!r} names a unit of time, and a model file has none. Give the "
                f'factor to the model\'s unit, as in --column "{header}={path}{scale}" from '
                f"{change}, or *1 if the units agree."
            )
        self._headers[path] = header
        self._columns[path] = self._scaled(self._read(index), header, label, factor)
        unit = _UNIT.fullmatch(header)
        if factor is None and unit and not _PERCENT.search(label):
            self._notes.append(f"Column {header!r} is taken to be in the model's own units.")

    def _unknown(self, header: str, refusal: str, mapped: bool) -> ModelError:
        """Where no path is near, a few of each sort help more than the first dozen results."""
        cause, listing, _ = refusal.partition("Use one of:")
        if listing:
            sorts = self._file.counts, self._file.parameters, self._file.result_paths
            cause += f"Paths look like {', '.join(p for sort in sorts for p in list(sort)[:2])}."
        other = f' Map it with --column "{header}=PATH", or skip it with --ignore "{header}".'
        return ModelError(f"Column {header!r}: {cause}{'' if mapped else other}")

    def _scaled(
        self, column: sheet.Column, header: str, label: str, factor: float | None
    ) -> np.ndarray:
        values, percent = np.array(column.values, float), np.array(column.percent, bool)
        if factor is not None:
            if percent.any():
                raise ModelError(
                    f"{self._cell(percent, header)} has a percent sign, and the column has a "
                    "factor too. Leave out the factor."
                )
            with np.errstate(over="ignore"):
                return values * factor
        if _PERCENT.search(label):
            return values / 100
        if percent.any() and (bare := ~percent & (np.abs(values) > 0)).any():
            raise ModelError(
                f"{self._cell(bare, header)}: {values[bare][0]:g} has no percent sign, but other "
                "cells of the column do, so it may be a share or a percentage. Add the sign."
            )
        return np.where(percent, values / 100, values)

    def _check_setting(self, path: str, values: np.ndarray, used: np.ndarray) -> None:
        low, high = self._file.domain(path)
        whole = self._file.is_count(path)
        valid = (low <= values) & (values <= high)
        valid &= values == np.floor(values) if whole else np.isfinite(values)
        if (wrong := used & ~valid).any():
            value = values[wrong][0]
            wanted = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
            raise ModelError(
                f"{self._cell(wrong, self._headers[path])} is "
                f"{'empty' if math.isnan(value) else f'{value:g}'}, but it sets up the row's "
                f"experiment. Give a {'whole ' * whole}number {wanted}, or remove the row."
            )

    def _check_measurement(self, path: str, values: np.ndarray) -> None:
        header, names = self._headers[path], key_paths.split(path)
        if (wrong := np.isinf(values)).any():
            raise ModelError(f"{self._cell(wrong, header)} is infinite. Leave the cell empty.")
        # The utilization of a delay station is its number of customers.
        servers = key_paths.join(*names[:2], "servers")
        delay = servers in self._known and self._file.value(servers) == math.inf
        is_share = len(names) > 2 and names[2] in _SHARES and not delay
        if is_share and (wrong := values > _LARGEST_SHARE).any():
            raise ModelError(
                f"{self._cell(wrong, header)} is {values[wrong][0]:g}, but {path} is a share of "
                f'at most 1. If these are percentages, give --column "{header}={path}/100".'
            )

    def finish(self, source: str) -> Experiments:
        paths = [path for path in self._columns if path in self._results]
        for path in paths:
            self._check_measurement(path, self._columns[path])
        measured = np.array([self._columns[p] for p in paths]).reshape(-1, len(self._rows) or 1).T
        if zeros := int((measured == 0).sum()):
            self._notes.append(f"Measurements of 0 have no relative error. Left out: {zeros}.")
        measured[measured == 0] = np.nan
        used = ~np.isnan(measured).all(1)
        if not used.any():
            raise ModelError(
                "The table holds no measurement. Give a column of numbers other than 0 for a "
                f"result, such as {self._file.result_paths[0]}."
            )
        settings = {p: values for p, values in self._columns.items() if p not in self._results}
        for path, values in settings.items():
            self._check_setting(path, values, used)
        return Experiments(
            source,
            self._word,
            [row for row, kept in zip(self._rows, used, strict=True) if kept],
            {path: values[used] for path, values in settings.items()},
            paths,
            measured[used],
            self._notes,
        )
