"""From a table to experiments: what each set, and what it measured."""

import dataclasses
import functools
import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qjax._core import key_paths
from qjax._core.errors import ModelError, TooLargeError, naming
from qjax._core.wording import plural
from qjax._text.values import Fault, number, shown
from qjax.files import ModelFile
from qjax.optimize._fit import pooling, tables
from qjax.optimize._fit.columns import Columns, Use, named
from qjax.optimize._fit.tables.headers import tidy
from qjax.optimize._fit.tables.load_testers import Layout, Samples, layout_of
from qjax.optimize._fit.tables.numerals import numeral
from qjax.optimize._fit.tables.sheet import Cells, Sheet

MAX_EXPERIMENTS = 10_000
# This many rows with the same settings are a log.
_LOG_ROWS = 20

_SHARES = ("utilization", "class_utilization", "blocking", "service_level", "abandonment")
# Noise may take a measured share past 1, but not this far.
_LARGEST_SHARE = 1.5
# A label that states a load, as in "50 users" or "threads-50".
_LOAD = re.compile(
    r"(?i)(\d+)[\s_-]*(?:users?|threads?|vus?)|(?:users?|threads?|vus?)[\s_=:-]*(\d+)"
)


@dataclasses.dataclass(frozen=True)
class Experiments:
    """The distinct settings that have a measurement. Rows that share one are pooled.

    Attributes:
        source: the table's name in messages.
        word, rows: "Line" and the first line of each in a file, or "Row" and its position from 1.
        settings: the value in each of the parameters and counts that the table sets, by path.
        paths, pooled: the results that the table measures, and those columns.
    """

    source: str
    word: str
    rows: list[int]
    settings: dict[str, np.ndarray]
    paths: list[str]
    pooled: list[pooling.Pooled]
    notes: list[str]

    def table(self, field: str) -> np.ndarray:
        """(experiments, paths): one attribute of each pooled column."""
        return np.column_stack([getattr(column, field) for column in self.pooled])

    @functools.cached_property
    def measured(self) -> np.ndarray:
        """(experiments, paths), with NaN where nothing was measured."""
        return self.table("value")

    @property
    def load(self) -> str | None:
        """The setting with the most values, if any has more than one."""
        values = {path: len(np.unique(x[np.isfinite(x)])) for path, x in self.settings.items()}
        return max(
            (path for path in values if values[path] > 1), key=values.__getitem__, default=None
        )

    def place(self, row: int) -> str:
        """How a message starts that concerns one experiment."""
        return f"{self.source}: {self.word} {self.rows[row]}"


def experiments(
    model_file: ModelFile,
    data: Any,
    columns: Mapping[str, str | None],
    decimal: str | None,
    where: Mapping[str, Any] | None = None,
) -> Experiments:
    """Read a file, or a mapping from headers to columns."""
    is_file, where = isinstance(data, str | os.PathLike), where or {}
    source = os.fspath(data) if is_file else "data"

    def plan(headers: list[str]) -> tuple[Layout, Columns, dict[int, Any]]:
        layout = layout_of(headers)
        added = [
            name for name in layout.derived if name.casefold() not in map(str.casefold, headers)
        ]
        picked = {k: values for name, values in where.items() for k in named(headers, name)}
        return layout, Columns(model_file, headers + added, columns, layout, picked), picked

    def wanted(headers: list[str]) -> set[int]:
        layout, used, picked = plan(headers)
        return {0, *layout.columns, *picked, *(k for k in used.uses if k < len(headers))}

    with naming(source):
        sheet = tables.read(Path(source), wanted) if is_file else _mapping(data)
        layout, used, picked = plan(sheet.headers)
        for k, values in picked.items():
            sheet = sheet.take(_matching(sheet, k, values))
        reader = _Reader(model_file, layout.experiments(sheet, picked), layout, decimal)
        found = reader.experiments(source, used.uses)
    return dataclasses.replace(
        found, notes=[*sheet.notes, *used.notes, *layout.notes, *found.notes]
    )


def _mapping(data: Any) -> Sheet:
    try:
        pairs = [(tidy(str(header)), list(column)) for header, column in data.items()]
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

    def cells(column: list[Any]) -> Cells:
        known: dict[str, int] = {}
        codes = [known.setdefault(_text(cell), len(known)) for cell in column]
        return Cells(list(known), np.array(codes, int))

    headers, lines = [header for header, _ in pairs], np.arange(1, lengths[0] + 1)
    return Sheet(headers, lines, {k: cells(pair[1]) for k, pair in enumerate(pairs)}, None, "Row")


def _text(cell: Any) -> str:
    try:
        return "" if cell is None else repr(number(cell)).replace("-inf", "-1e999")
    except Fault:
        return str(cell).strip()


def _matching(sheet: Sheet, index: int, given: Any) -> np.ndarray:
    """The rows whose cell is one of these values, as text in any letter case or as a number."""
    values = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    texts = [tidy(str(value)).casefold() for value in values]
    numbers = {numeral(text).readings.get(".") for text in texts} - {None}

    def matches(cell: str) -> bool:
        readings = numeral(cell).readings if numbers else {}
        return tidy(cell).casefold() in texts or readings.get(".", readings.get(",")) in numbers

    if not (rows := sheet.cells[index].where(matches)).any():
        there = sheet.cells[index].texts
        raise ModelError(
            f"No row has {' or '.join(map(shown, map(str, values)))} in column "
            f"{sheet.headers[index]!r}. It has {', '.join(map(shown, there[:12]))}"
            f"{', ...' if len(there) > 12 else '.'}"
        )
    return rows


class _Reader:
    """Reads the chosen rows, checks them, and pools them."""

    def __init__(
        self, model_file: ModelFile, sheet: Sheet, layout: Layout, decimal: str | None
    ) -> None:
        self._file, self._sheet, self._layout, self._decimal = model_file, sheet, layout, decimal
        self._notes: list[str] = []

    def _cell(self, wrong: np.ndarray, header: str) -> str:
        return f"{self._sheet.word} {self._sheet.lines[wrong.argmax()]}, column {header!r}"

    def _setting(self, index: int, use: Use) -> np.ndarray:
        sheet = self._sheet
        if index >= len(sheet.headers):
            raise ModelError(f"Column {use.header!r} is a measurement. Map it to a result.")
        texts, codes = sheet.cells[index]
        loads = [_LOAD.search(text) for text in texts[:MAX_EXPERIMENTS]]
        if all(loads) and len(loads) == len(texts):
            cells = Cells([load[1] or load[2] for load in loads if load], codes)
            sheet = dataclasses.replace(sheet, cells=sheet.cells | {index: cells})
        return use.scaled(sheet.column(index, self._decimal), self._cell)

    def _samples(self, index: int, use: Use) -> Samples:
        sheet = self._sheet
        if index >= len(sheet.headers):
            derived = self._layout.derive(sheet, use.header)
            return derived._replace(amount=derived.amount * (use.factor or 1.0))
        values = use.scaled(sheet.column(index, self._decimal), self._cell)
        self._check_measurement(use, values)
        return self._layout.samples(sheet, use.header, values)

    def experiments(self, source: str, uses: dict[int, Use]) -> Experiments:
        results = {k: use for k, use in uses.items() if use.path in self._file.result_paths}
        settings = {use: self._setting(k, use) for k, use in uses.items() if k not in results}
        samples = {use: self._samples(k, use) for k, use in results.items()}
        users = [x for use, x in settings.items() if use.path.endswith("population")]
        idle = np.all([x == 0 for x in users], 0) & self._all_users_are_set(len(users))
        if np.any(idle):
            self._notes.append(f"Rows with no users are skipped: {idle.sum():,}.")
        used = np.any(
            [
                np.zeros(len(self._sheet.lines)),
                *(s.base + abs(s.amount) for s in samples.values()),
            ],
            0,
        )
        used &= ~idle & self._layout.settled(self._sheet) if used.any() else False
        for use, values in settings.items():
            self._check_setting(use, values, used)
        first, group = pooling.groups([x[used] for x in settings.values()], int(used.sum()))
        if len(first) > MAX_EXPERIMENTS:
            raise TooLargeError(
                f"The table has {len(first):,} different settings, and the limit is "
                f"{MAX_EXPERIMENTS:,}. Round the columns that set up the experiments."
            )
        pooled = [self._pool(use, each, used, group) for use, each in samples.items()]
        kept = np.any([np.zeros(len(first)), *(column.rows for column in pooled)], 0)
        if not kept.any():
            raise ModelError(
                "The table holds no measurement. Give a column of numbers other than 0 for a "
                f"result, such as {self._file.result_paths[0]}."
            )
        self._note_pooling(group, used, len(first))
        rows = np.flatnonzero(used)[first[kept]]
        return Experiments(
            source,
            self._sheet.word,
            self._sheet.lines[rows].tolist(),
            {use.path: values[rows] for use, values in settings.items()},
            [use.path for use in samples],
            [pooling.Pooled(*(part[kept] for part in column)) for column in pooled],
            self._notes,
        )

    def _pool(
        self, use: Use, samples: Samples, used: np.ndarray, group: np.ndarray
    ) -> pooling.Pooled:
        amount, count, size = samples.amount[used], samples.base[used], group.max(initial=-1) + 1
        # Among many rows a 0 is a quick request. Among a few, it stands for a missing measurement.
        few = np.bincount(group, count > 0, size)[group] < _LOG_ROWS
        blank = few & (amount == 0) & (count > 0) & (not samples.raw)
        count, level = count * ~blank, use.level if samples.raw else None
        pooled = pooling.pool(Samples(amount, count), group, size, level)
        lost = (np.isnan(pooled.value) & (np.bincount(group, count, size) > 0)).sum()
        if level and lost:
            self._notes.append(
                f"A percentile needs more requests than some loads have. Left out: {lost}."
            )
        elif zeros := lost + blank.sum():
            self._notes.append(f"Measurements of 0 have no relative error. Left out: {zeros}.")
        return pooled

    def _all_users_are_set(self, columns: int) -> np.bool_:
        """Whether a model is empty where this many columns of populations are all 0."""
        paths = self._file.input_paths
        loads = sum(path.endswith(("population", ".arrival_rate")) for path in paths)
        return np.bool_(columns > 0 and columns >= loads)

    def _note_pooling(self, group: np.ndarray, used: np.ndarray, size: int) -> None:
        if size < len(group):
            self._notes.append(
                f"Rows with the same settings are pooled: {len(group):,} rows give "
                f"{plural(size, 'experiment')}."
            )
        kinds = self._layout.kinds(self._sheet)
        if kinds is not None and len(pooling.groups([group, kinds[used]], len(group))[0]) > size:
            self._notes.append(
                "Some of those rows are about different requests, whose throughputs should add up. "
                f"Pick one kind, or the row of totals, with --where "
                f"{self._layout.names.title()}=..."
            )

    def _check_setting(self, use: Use, values: np.ndarray, used: np.ndarray) -> None:
        header, path = use.header, use.path
        low, high = self._file.domain(path)
        whole = self._file.is_count(path)
        valid = (low <= values) & (values <= high)
        valid &= values == np.floor(values) if whole else np.isfinite(values)
        if (wrong := used & ~valid).any():
            value = values[wrong][0]
            wanted = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
            raise ModelError(
                f"{self._cell(wrong, header)} is "
                f"{'empty' if math.isnan(value) else f'{value:g}'}, but it sets up the row's "
                f"experiment. Give a {'whole ' * whole}number {wanted}, or remove the row."
            )

    def _check_measurement(self, use: Use, values: np.ndarray) -> None:
        header, path, names = use.header, use.path, key_paths.split(use.path)
        if (wrong := np.isinf(values)).any():
            raise ModelError(f"{self._cell(wrong, header)} is infinite. Leave the cell empty.")
        # The utilization of a delay station is its number of customers.
        servers = key_paths.join(*names[:2], "servers")
        delay = servers in self._file.input_paths and self._file.value(servers) == math.inf
        is_share = len(names) > 2 and names[2] in _SHARES and not delay
        if is_share and (wrong := values > _LARGEST_SHARE).any():
            raise ModelError(
                f"{self._cell(wrong, header)} is {values[wrong][0]:g}, but {path} is a share of "
                f'at most 1. If these are percentages, give --column "{header}={path}/100".'
            )
