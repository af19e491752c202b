"""What each column of a table is: its path in the model, and its factor to the model's units."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qjax._core import key_paths
from qjax._core.errors import ModelError
from qjax._text.values import shown
from qjax.files import ModelFile
from qjax.optimize._fit.tables.headers import percentile, tidy
from qjax.optimize._fit.tables.load_testers import Layout
from qjax.optimize._fit.tables.sheet import Column

# Columns of a sweep that are not measurements: its words, and the solvers' own records.
_WORDS = ("status", "method", "converged")
_RECORDS = ("log_g", "cut", "terms", "error", "cost_error", "conservation_residual")
_MOST_NAMED = 6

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
_LEVEL = re.compile(r"p(\d+(?:_\d+)?)")
_PERCENT = re.compile(r"%|(?<![^\W_])(percent|pct)(?![^\W_])", re.I)


class Use(NamedTuple):
    """One column that the fit reads.

    Attributes:
        label: the part of the header that may name a unit.
        factor: to the model's units, if the user gave one.
    """

    header: str
    path: str
    label: str
    factor: float | None

    @property
    def level(self) -> float | None:
        """The percentile that the path is, if it is one."""
        names = key_paths.split(self.path)
        match = _LEVEL.fullmatch(names[-1]) if len(names) == 3 else None
        return match and float(match[1].replace("_", "."))

    @property
    def in_percent(self) -> bool:
        """The % of "Error %" is a unit, and that of "95% Line" is not."""
        return bool(_PERCENT.search(self.label)) and percentile(self.label) is None

    def scaled(self, column: Column, cell: "Cell") -> np.ndarray:
        """The column's numbers in the model's units."""
        values, percent = column
        if self.factor is not None:
            if percent.any():
                raise ModelError(
                    f"{cell(percent, self.header)} has a percent sign, and the column has a factor "
                    "too. Leave out the factor."
                )
            with np.errstate(over="ignore"):
                return values * self.factor
        if self.in_percent:
            return values / 100
        if percent.any() and (bare := ~percent & (np.abs(values) > 0)).any():
            raise ModelError(
                f"{cell(bare, self.header)}: {values[bare][0]:g} has no percent sign, but other "
                "cells of the column do, so it may be a share or a percentage. Add the sign."
            )
        return np.where(percent, values / 100, values)


# From the rows that are wrong and a header to the words that place the first such cell.
Cell = Callable[[np.ndarray, str], str]


def named(headers: list[str], name: str) -> list[int]:
    """The columns that a user means. A header may be named in any case, and without its unit."""
    wanted, folded = tidy(str(name)), [header.casefold() for header in headers]
    bare = [match[1] if (match := _UNIT.fullmatch(header)) else header for header in folded]
    for options, word in (
        (headers, wanted),
        (folded, wanted.casefold()),
        (bare, wanted.casefold()),
    ):
        if found := [k for k, header in enumerate(options) if header == word]:
            return found
    listed = ", ".join(map(shown, headers[:30])) + ", ..." * (len(headers) > 30)
    raise ModelError(f"There is no column {wanted!r}. Name one of {listed}.")


class Columns:
    """The columns that a fit reads.

    Attributes:
        uses: by the position of the header.
        notes: what was skipped, or assumed.
    """

    def __init__(
        self,
        model_file: ModelFile,
        headers: list[str],
        given: Mapping[str, str | None],
        layout: Layout,
        picked: Collection[int],
    ) -> None:
        self._file, self._layout = model_file, layout
        self._known = dict.fromkeys([*model_file.result_paths, *model_file.input_paths])
        self.uses: dict[int, Use] = {}
        self.notes: list[str] = []
        targets = {k: target for name, target in given.items() for k in named(headers, name)}
        skipped = []
        for k, header in enumerate(headers):
            if targets.get(k, header) is None or (k not in targets and header.casefold() in _WORDS):
                continue
            try:
                use = self._use(header, targets.get(k))
            except _UnknownError:
                # Whoever maps one column has an export, in which most are of no use.
                if k in targets or not (any(targets.values()) or k in picked):
                    raise
                skipped += [header] * (k not in picked and header not in layout.derived)
                continue
            names = key_paths.split(use.path)
            if use.path in model_file.result_paths and names[-1] in _RECORDS and len(names) != 2:
                continue
            self._check(use)
            self.uses[k] = use
        if skipped:
            # A header with a dot may be a misspelt path, so it is among those that are shown.
            first = sorted(skipped, key=lambda header: not re.search(r"[^\W\d]\.\w", header))
            more = f" and {len(first) - _MOST_NAMED} more" * (len(first) > _MOST_NAMED)
            listed = ", ".join(map(shown, first[:_MOST_NAMED]))
            self.notes.append(f"Columns that are not mapped are skipped: {listed}{more}.")

    def _use(self, header: str, target: str | None) -> Use:
        factor, label, mapped = None, header, target is not None
        if target is None:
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
        return Use(header, path, label, factor)

    def _unknown(self, header: str, refusal: str, mapped: bool) -> ModelError:
        """Where no path is near, a few of each sort help more than the first dozen results."""
        cause, listing, _ = refusal.partition("Use one of:")
        if listing:
            sorts = self._file.counts, self._file.parameters, self._file.result_paths
            cause += f"Paths look like {', '.join(p for sort in sorts for p in list(sort)[:2])}."
        other = (
            f' Map it with --column "{header}=PATH", or skip it with --ignore "{header}". Once any '
            "column is mapped, the unknown ones are skipped."
        )
        return _UnknownError(f"Column {header!r}: {cause}{'' if mapped else other}")

    def _check(self, use: Use) -> None:
        header, path, label, factor = use
        for other in self.uses.values():
            if other.path == path:
                raise ModelError(
                    f"Columns {other.header!r} and {header!r} are both {path}. Remove one, or put "
                    "repeated measurements in rows of their own."
                )
        names = key_paths.split(path)
        if factor is None and (time := _OTHER_TIME.search(label)):
            scale, change = _conversion(time, names)
            raise ModelError(
                f"Column {header!r} names a unit of time, and a model file has none. Give the "
                f'factor to the model\'s unit, as in --column "{header}={path}{scale}" from '
                f"{change}, or *1 if the units agree."
            )
        if factor is None and self._layout.is_time(header):
            self.notes.append(
                f"{self._layout.tool} gives column {header!r} in milliseconds, and those are taken "
                f'to be the model\'s units. For seconds, give --column "{header}={path}/1000".'
            )
        elif factor is None and _UNIT.fullmatch(header) and not _PERCENT.search(label):
            self.notes.append(f"Column {header!r} is taken to be in the model's own units.")
        level = percentile(label)
        if level is not None and level != use.level and (use.level or names[-1].endswith("_time")):
            own = f"p{level:g}".replace(".", "_")
            remedy = (
                f" Add percentiles = [{level:g}] to the class, and map the column to its {own}."
                if level < 100
                else ""
            )
            self.notes.append(
                f"Column {header!r} looks like a percentile, but it is fitted to {path}, which is "
                f"{'another one' if use.level else 'a mean'}. That biases the fit.{remedy}"
            )


class _UnknownError(ModelError):
    """A header that is no path."""


def _conversion(time: re.Match[str], names: Sequence[str]) -> tuple[str, str]:
    """The factor to seconds from the unit that a header names, and that change in words."""
    word = re.sub(r"^per |\W", "", time[0], flags=re.I)
    unit, of_time, of_rate = next(row[1:] for row in _TIMES if re.match(row[0], word, re.I))
    per = re.search(rf"(/|per)[ _-]*{word}$|[rt]pm$", time.string[: time.end()], re.I)
    if per or any(re.search("throughput|rate$", name) for name in names[2:]):
        return of_rate, f"per {unit} to per second"
    return of_time, f"{unit}s to seconds"
