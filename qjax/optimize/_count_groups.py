"""Share the rows of a table among as few compiled programs as their counts allow.

One program serves a range of each count that can be traced. Rows are parted where that fails:

- by the value of a count that fixes the model's structure, and by whether a count is infinite;
- into smaller and larger counts, if tables with room for the largest would not fit.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qjax._core.errors import ModelError, TooLargeError

if TYPE_CHECKING:
    from qjax.files import ModelFile


class Group(NamedTuple):
    """Rows that one program serves: the counts that they share, and the ranges of the others."""

    rows: np.ndarray
    fixed: dict[str, float]
    ranges: dict[str, tuple[int, int]]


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
) -> None:
    """Call `run` on groups that cover the rows. `counts` holds each row's values, by path.

    If `run` refuses a group that has ranges, it gets smaller groups in its place.
    """
    kinds = [
        np.isinf(values) if _is_traceable(model_file, path) else values
        for path, values in counts.items()
    ]
    waiting = alike(rows, kinds)[::-1]
    while waiting:
        group = _group(counts, waiting.pop())
        try:
            run(group)
        except ModelError as refusal:
            if not group.ranges:
                raise
            part = _halves if isinstance(refusal, TooLargeError) else _one_count_fixed
            waiting += part(counts, group)[::-1]


def _is_traceable(model_file: "ModelFile", path: str) -> bool:
    least = int(model_file.domain(path)[0])
    with contextlib.suppress(ModelError):
        model_file.builder([path], ranges={path: (least, least)})
        return True
    return False


def _group(counts: Mapping[str, np.ndarray], rows: np.ndarray) -> Group:
    ends = {path: (x[rows].min().item(), x[rows].max().item()) for path, x in counts.items()}
    fixed = {path: low for path, (low, high) in ends.items() if low == high}
    ranges = {path: (int(low), int(high)) for path, (low, high) in ends.items() if low < high}
    return Group(rows, fixed, ranges)


def _halves(counts: Mapping[str, np.ndarray], group: Group) -> list[np.ndarray]:
    """Part the widest range at its geometric middle, since costs go by powers of a count."""
    sizes = {path: np.array(ends, float) + 1 for path, ends in group.ranges.items()}
    path = max(sizes, key=lambda path: sizes[path][1] / sizes[path][0])
    middle = min(np.sqrt(sizes[path].prod()) - 1, group.ranges[path][1] - 1)
    return alike(group.rows, [counts[path] > max(middle, group.ranges[path][0])])


def _one_count_fixed(counts: Mapping[str, np.ndarray], group: Group) -> list[np.ndarray]:
    """Part by the values of the count that has the fewest."""
    return min((alike(group.rows, [counts[path]]) for path in group.ranges), key=len)
