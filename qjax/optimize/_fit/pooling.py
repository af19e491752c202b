"""Pool the rows that share their settings into one experiment, and keep their spread."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.optimize._fit.tables.load_testers import Samples

# No model is taken to be closer to a real system than this. So a load with a million requests does
# not outweigh one with a thousand, while one with three requests counts for little.
_MODEL_ERROR = 0.02


class Pooled(NamedTuple):
    """One measured column, with an entry for each experiment.

    Attributes:
        value: the mean, or the percentile that was asked for. NaN if there is none.
        rows: how many rows it rests on.
        variance: of its relative error, from the spread of the rows in all experiments.
    """

    value: np.ndarray
    rows: np.ndarray
    variance: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        """What each residual is multiplied by. The squares have a mean of 1."""
        precision = np.where(np.isnan(self.value), np.nan, 1 / (_MODEL_ERROR**2 + self.variance))
        return np.sqrt(precision / (np.nansum(precision) / max((~np.isnan(precision)).sum(), 1)))


def groups(settings: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each experiment, in the order of the table, and each row's experiment."""
    label = np.zeros(count, int)
    for column in settings:
        values, codes = np.unique(column, return_inverse=True)
        label = np.unique(label * len(values) + codes, return_inverse=True)[1]
    first = np.unique(label, return_index=True)[1]
    return np.sort(first), np.argsort(np.argsort(first))[label]


def pool(samples: Samples, group: np.ndarray, size: int, level: float | None = None) -> Pooled:
    """The mean of each experiment's rows, or with a `level` that percentile of them."""
    amount, count = samples.amount, samples.base
    present = (amount != 0) | (count != 0)
    rows, total = np.bincount(group, present, size), np.bincount(group, count, size)
    with np.errstate(all="ignore"):
        value = np.bincount(group, amount, size) / np.where(total > 0, total, np.nan)
        # The relative variance of a ratio of two sums, for each row that goes into them.
        misses = np.bincount(group, (amount - np.nan_to_num(value)[group] * count) ** 2, size)
        squares = misses * (rows / (value * total)) ** 2
        if level is not None:
            value, squares = _percentiles(amount[present], group[present], size, level)
        value = np.where(value == 0, np.nan, value)
        freedom = np.where(np.isnan(value), 0, rows - 1)
        spread = np.where(freedom > 0, squares, 0.0).sum() / max(freedom.sum(), 1)
    return Pooled(value, rows * ~np.isnan(value), spread / np.maximum(rows, 1))


def _percentiles(
    values: np.ndarray, group: np.ndarray, size: int, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's percentile, and the sum of squares that gives its variance as for a mean.

    The rank of a percentile is binomial, so the values one deviation of that rank to each side of
    it lie one standard error away. A group with no value beyond its percentile has none.
    """
    share, found = level / 100, np.full((2, size), np.nan)
    ends = np.bincount(group, minlength=size).cumsum()
    for k, part in enumerate(np.split(values[np.argsort(group, kind="stable")], ends[:-1])):
        if len(part) * min(share, 1 - share) >= 1 - 1e-9:
            step = (share * (1 - share) / len(part)) ** 0.5
            low, middle, high = np.quantile(
                part, np.clip([share - step, share, share + step], 0, 1)
            )
            found[:, k] = middle, ((high - low) / 2 / middle) ** 2 * len(part) * (len(part) - 1)
    return found[0], found[1]
