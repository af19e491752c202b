"""Counts that vary within one compiled program: their ranges, and their entries of a vector."""

from collections.abc import Mapping, Sequence

import numpy as np

from qjax._core import key_paths
from qjax._core.arrays import Flags, Values, constant, namespace
from qjax._core.counts import Count
from qjax._core.errors import ModelError
from qjax.files import _schema
from qjax.files._parameters import Parameters

# The least and the greatest value of each count, by path.
Ranges = Mapping[str, tuple[int, int]]


class RangedCounts:
    """The counts among `paths`, which must be canonical. Each needs a range."""

    def __init__(self, parameters: Parameters, paths: Sequence[str], ranges: Ranges) -> None:
        given = key_paths.distinct(map(parameters.resolve, ranges))
        self._ranges = {
            path: _range(parameters, path, pair)
            for path, pair in zip(given, ranges.values(), strict=True)
        }
        self._positions = {
            path: k for k, path in enumerate(paths) if parameters.slots[path].array is None
        }
        for path in self._positions:
            if path not in self._ranges:
                raise ModelError(
                    f"{path} is a count, so it has no derivative, and can be traced only within a "
                    "range. Set it to a plain whole number, in the file or with with_values, or "
                    "give builder its (least, most) in ranges."
                )
        for path in self._ranges:
            if path not in self._positions:
                raise ModelError(f"{path} has a range, but is not among the paths. Add it there.")

    def largest(self) -> dict[str, Count]:
        """Each count at the top of its range."""
        return {path: Count(most, least, most) for path, (least, most) in self._ranges.items()}

    def __call__(self, vector: Values) -> tuple[dict[str, Count], Flags]:
        """The counts by path, and whether all are whole and in range. A concrete fault raises."""
        xp, counts = namespace(vector), {}
        valid: Flags = True
        for path, k in self._positions.items():
            (least, most), value = self._ranges[path], constant(vector[k])
            within = (least <= value) & (value <= most) & (value == xp.floor(value))
            if xp is np and not within:
                raise ModelError(
                    f"{path} is {value:g}. Give a whole number from {least} to {most}, or widen "
                    "its range."
                )
            counts[path] = Count(xp.where(within, value, least).astype(int), least, most)
            valid = valid & within
        return counts, valid


def _range(parameters: Parameters, path: str, pair: tuple[int, int]) -> tuple[int, int]:
    slot = parameters.slots[path]
    if slot.array is not None:
        raise ModelError(f"{path} is not a count, so it needs no range. Leave it out of ranges.")
    if not slot.traceable:
        raise ModelError(
            f"{path} fixes the structure of the model, so it cannot be traced. Set each of its "
            "values with with_values."
        )
    try:
        least, most = (_schema.whole(int(slot.domain[0]))(end) for end in pair)
    except (TypeError, ValueError):
        raise ModelError(
            f"The range of {path} is {pair!r}. Give (least, most): two whole numbers of "
            f"{slot.domain[0]:g} or more."
        ) from None
    if least > most:
        raise ModelError(f"The range of {path} is empty: {least} to {most}. Give the least first.")
    return least, most
