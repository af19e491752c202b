"""Share the rows of a table among as few compiled programs as their counts allow.

One program serves a range of each count that can be traced. Its tables have room for the top of
every range, and a row may cost as much as that corner does. So rows are parted:

- by the value of a count that fixes the model's structure, and by whether a count is infinite;
- into smaller and larger counts, if the corner is too large to solve, or if the smaller rows would
  lose more time in its tables than a program of their own takes to compile.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qjax._core import size_limits
from qjax._core.errors import ModelError, TooLargeError

if TYPE_CHECKING:
    from qjax.files import ModelFile

# Times, in the steps of `ModelFile.work`: to compile a program, to run one however small its model,
# and to refuse a set of counts that is too large. The last is priced high, because a table with
# thousands of such sets is a mistake.
_COMPILING, _CALLING, _REFUSING = 2 * 10**9, 2 * 10**4, 10**10
# Below this many steps in all, optimizing a program takes longer than it saves.
_BRIEF = 3 * 10**8
# The least share of a group's work that parting it must save. It keeps the groups few.
_WORTHWHILE = 0.2

_Ends = tuple[tuple[str, float, float], ...]


class Group(NamedTuple):
    """Rows that one program serves.

    Attributes:
        fixed, ranges: the counts that the rows share, and the (least, most) of the others.
        work: the steps to solve each row once. It is 0 if the kind of model has no estimate.
    """

    rows: np.ndarray
    fixed: dict[str, float]
    ranges: dict[str, tuple[int, int]]
    work: float

    @property
    def too_large(self) -> bool:
        return self.work == math.inf


def alike(rows: np.ndarray, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The rows, parted into those that agree in every column."""
    if not len(columns) or not len(rows):
        return [rows] if len(rows) else []
    table = np.stack([column[rows] for column in columns])
    order = np.lexsort(table[::-1])
    changes = (table[:, order[1:]] != table[:, order[:-1]]).any(0)
    return np.split(rows[order], np.flatnonzero(changes) + 1)


def serve(
    model_file: "ModelFile",
    counts: Mapping[str, np.ndarray],
    rows: np.ndarray,
    run: Callable[[Group], None],
    passes: int = 1,
) -> None:
    """Call `run` on groups that cover the rows, unless they are too much work together.

    Args:
        counts: each row's values, by path.
        run: if it refuses a group that has ranges, it gets smaller groups in its place. A group
            that is `too_large` has no row that can be solved.
        passes: about how many solves' worth of work each row will take.
    """
    planner = _Planner(model_file, counts, passes)
    waiting, total = [], 0.0
    for group in planner.groups(rows):
        waiting.append(group)
        if counts:
            total += _REFUSING * planner.sets(group) if group.too_large else group.work
            size_limits.require_table_work(total)
    while waiting:
        group = waiting.pop()
        try:
            run(group)
        except ModelError:
            if not group.ranges or group.too_large:
                raise
            # The model cannot take these counts as values. Fix the one with the fewest.
            parts = min((alike(group.rows, [counts[path]]) for path in group.ranges), key=len)
            waiting += [each for part in parts[::-1] for each in planner.groups(part)]


def repays_optimizing(group: Group, passes: int = 1) -> bool:
    """Whether a group's program runs long enough for that. Only one with ranges may not."""
    return not (group.ranges and 0 < passes * group.work <= _BRIEF)


class _Planner:
    """Parts rows by estimates of their work. It compiles nothing."""

    def __init__(
        self, model_file: "ModelFile", counts: Mapping[str, np.ndarray], passes: int
    ) -> None:
        self._file, self._counts, self._passes = model_file, counts, passes
        self._kinds = [
            np.isinf(values) if _is_traceable(model_file, path) else values
            for path, values in counts.items()
        ]
        self._row_work = functools.cache(self._estimate)

    def groups(self, rows: np.ndarray) -> Iterator[Group]:
        """The largest counts come first, so that a table with too much work shows it early."""
        waiting = alike(rows, self._kinds)
        while waiting:
            group = self._group(waiting.pop())
            if parts := self._parts(group):
                waiting += parts
            else:
                yield group

    def sets(self, group: Group) -> int:
        """At most how many different sets of counts the group has."""
        values = (len(np.unique(self._counts[path][group.rows])) for path in group.ranges)
        return min(math.prod(values), len(group.rows))

    def _ends(self, rows: np.ndarray) -> _Ends:
        columns = self._counts.items()
        return tuple((path, x[rows].min().item(), x[rows].max().item()) for path, x in columns)

    def _group(self, rows: np.ndarray) -> Group:
        ends = self._ends(rows)
        return Group(rows, *_fixed_and_ranges(ends), len(rows) * self._row_work(ends))

    def _estimate(self, ends: _Ends) -> float:
        fixed, ranges = _fixed_and_ranges(ends)
        try:
            file = self._file.with_values(fixed, allow_unstable=True) if fixed else self._file
            work = file.work(ranges)
        except TooLargeError:
            return math.inf
        except ModelError:
            # Any other fault is for the solve to report.
            return 0.0
        return 0.0 if work is None else float(work + _CALLING)

    def _parts(self, group: Group) -> list[np.ndarray]:
        """The rows with smaller counts and those with larger ones, or none if parting is no use."""
        if not group.ranges or self._passes * group.work <= _COMPILING:
            return []
        if group.too_large:
            smallest = tuple((path, low, low) for path, low, _ in self._ends(group.rows))
            if self._row_work(smallest) == math.inf:
                return []
            ratios = {
                path: (most + 1) / (least + 1) for path, (least, most) in group.ranges.items()
            }
            return next(self._cuts(group, max(ratios, key=ratios.__getitem__)))
        cuts = [cut for path in group.ranges for cut in self._cuts(group, path)]
        savings = [group.work - sum(self._group(part).work for part in cut) for cut in cuts]
        enough = max(_COMPILING / self._passes, _WORTHWHILE * group.work)
        return cuts[int(np.argmax(savings))] if max(savings) > enough else []

    def _cuts(self, group: Group, path: str) -> Iterator[list[np.ndarray]]:
        """The rows on each side of a range's geometric middle, and then of its plain middle."""
        (least, most), values = group.ranges[path], self._counts[path][group.rows]
        for middle in (math.isqrt((least + 1) * (most + 1)) - 1, (least + most) // 2):
            yield [group.rows[values <= middle], group.rows[values > middle]]


def _is_traceable(model_file: "ModelFile", path: str) -> bool:
    least = int(model_file.domain(path)[0])
    with contextlib.suppress(ModelError):
        model_file.builder([path], ranges={path: (least, least)})
        return True
    return False


def _fixed_and_ranges(ends: _Ends) -> tuple[dict[str, float], dict[str, tuple[int, int]]]:
    return (
        {path: low for path, low, high in ends if low == high},
        {path: (int(low), int(high)) for path, low, high in ends if low < high},
    )
