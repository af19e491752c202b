"""The coefficients of a series themselves."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, Values, known, untraced
from qjax._power_series import planning, rate_blocks
from qjax._power_series.estimate import Estimate
from qjax._power_series.partial_sums import Point, Sequence, Setting, differentiable
from qjax._power_series.planning import Function
from qjax._power_series.process import Process
from qjax._power_series.state_grid import Grid
from qjax._power_series.summation import spoil
from qjax.psa._expectation import expectation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """E[g] = Σ_k coefficients[k]·θ^k, where θ = (1+G)χ/(1+Gχ), χ is `load` and G `conformal`.

    With G = 0 the coefficients are the f(k) of (22), for the relative rates a = arrival / χ.
    """

    coefficients: jax.Array
    load: Values
    conformal: Values
    _process: Process = dataclasses.field(repr=False)
    _g: Function = dataclasses.field(repr=False, metadata={"static": True})

    def at(self, arrival_factor: ArrayLike = 1.0, **options: Any) -> Estimate:
        """The accelerated sum at these multiples of the arrival rates, as `expectation` gives."""
        terms = len(self.coefficients) - 1
        gain: Any = self.conformal
        return expectation(
            self._process, self._g, terms, arrival_factor=arrival_factor, conformal=gain, **options
        )


def _whole(
    sequence: Sequence, point: Point, setting: Setting
) -> tuple[Any, Any, rate_blocks.Faults]:
    rows = sequence(point, setting, np.int32(len(setting.grid.ends) - 2), setting.options)
    values = spoil(rows.values, rows.faults)
    return values, values, jax.tree.map(lambda fault: fault + np.zeros(()), rows.faults)


@functools.partial(jax.jit, static_argnums=0)
def _coefficients(g: Function, process: Process, grid: Grid, gain: Any) -> tuple[Any, Any, Any]:
    setting, _ = planning.setting(process, g, grid, gain)
    structure = process._unchecked(parameters=None, load=None)
    sequence = Sequence(structure, lambda series, *_: series[:, 2 + structure.queues :])
    values, _, faults = differentiable(_whole, sequence)(Point(process.parameters, None), setting)
    return values.reshape(len(values), *planning.shape_of(process, g)[0]), setting.scale, faults


def series(process: Process, g: Function, terms: int, *, conformal: float = 1.0) -> Series:
    """The coefficients of E[g(N, Φ)] up to the power `terms`, differentiable to any order.

    Blanc and van der Mei (1996), (7) to (11) and (22).
    """
    planning.shape_of(process, g)
    gain = validate.floats("conformal", conformal, ())
    validate.Checks().nonnegative(gain, lambda: "conformal")
    grid = planning.grid_for(process, g, validate.count("terms", terms, 1))
    with untraced(process, gain):
        coefficients, load, faults = _coefficients(g, process, grid, gain)
    if (seen := known(faults)) is not None:
        rate_blocks.refuse(seen, process, grid, np.ones(1))
    return Series(coefficients, load, gain, process, g)
