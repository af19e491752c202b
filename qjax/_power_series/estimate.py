"""The accelerated sum of a process's series, or of its derivatives, with its error."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, Values, constant, known, untraced
from qjax._core.errors import ModelError
from qjax._power_series import look_ahead, planning, rate_blocks, summation
from qjax._power_series.partial_sums import Point, Sequence, Setting, differentiable
from qjax._power_series.planning import Function
from qjax._power_series.process import Process
from qjax._power_series.state_grid import Grid

Then = Callable[[Any, jax.Array], Any] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The sum of a series.

    Attributes:
        value: the accelerated sum. It is NaN where that is impossible, as a negative length is.
        error: its estimated absolute error, in the same shape. It is not a bound. It is infinite
            where the series has too few terms to judge, or is heading for a false limit.
        converged: whether every error is within the tolerance. Under differentiation, that goes
            for the derivatives too.
        terms: the highest power that was used.
    """

    value: Any
    error: Any
    converged: jax.Array
    terms: Any


class Assurance(NamedTuple):
    """What a model of qjax's own knows of its process, which spares the search for surprises.

    It vouches that the rates change only in the shortest queues, and that each g is smooth from
    where it is first not 0.

    Attributes:
        bounds: the least and the greatest value of a result. They broadcast to its shape.
        branches: whether slow phases can lead the ε-algorithm to a false limit.
    """

    bounds: tuple[Any, Any]
    branches: bool


def _look_ahead(
    process: Process, g: Function, rays: look_ahead.Rays, factor: jax.Array, setting: Setting
) -> tuple[look_ahead.Outlook, tuple[jax.Array, jax.Array]]:
    """What lies beyond the grid, and the bounds on each E[g] that the values of g set."""
    # As for the grid, XLA must not fold these tables under an outer `jit`.
    rays = jax.lax.optimization_barrier(rays)
    far = planning.tabulated(process, g, rays.states.reshape(-1, process.queues))
    far = far.reshape(*rays.regime.shape, *far.shape[1:])
    ahead = look_ahead.outlook(constant(process), rays, far, constant(factor).max())
    near = (
        setting.by_state[:, None, 2 + process.queues :]
        if setting.by_phase is None
        else setting.by_phase
    )
    low, high = near.min((0, 1)), near.max((0, 1))
    # A function that goes on past its extreme on the grid may have no bound on that side.
    low, high = jnp.where(ahead.low < low, -np.inf, low), jnp.where(ahead.high > high, np.inf, high)
    return ahead, (low, high)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _estimate(
    g: Function,
    then: Then,
    derivatives: bool,
    branches: bool,
    process: Process,
    grid: Grid,
    rays: look_ahead.Rays | None,
    factor: jax.Array,
    options: summation.Options,
) -> tuple[Estimate, rate_blocks.Faults]:
    inner = planning.shape_of(process, g)[0]

    def mapped(parameters: Any, mean: jax.Array) -> jax.Array:
        mean = mean.reshape(inner)
        return mean if then is None else jnp.asarray(then(parameters, mean), float)

    def read(series: jax.Array, point: Point, setting: Setting, gain: Any) -> jax.Array:
        own = series[:, 2 + process.queues :][:, : math.prod(inner)]
        sums = jnp.cumsum(summation.terms_at(own, setting.scale * point.factor, gain), 0)
        each = jax.vmap(jax.vmap(functools.partial(mapped, point.parameters)))
        return each(sums).reshape(len(sums), -1)

    setting, shallowest = planning.setting(process, g, grid, None, may_block=rays is not None)
    shallowest = shallowest if then is None else shallowest.max(keepdims=True)
    each = jax.eval_shape(mapped, process.parameters, jnp.zeros(inner)).shape
    low, high = (jnp.broadcast_to(bound, each).ravel() for bound in options.bounds)
    options = options._replace(shallowest=shallowest, bounds=(low, high))
    if rays is not None:
        ahead, bounds = _look_ahead(process, g, rays, factor, setting)
        options = options._replace(ahead=ahead, bounds=bounds if then is None else (low, high))
        setting = planning.with_parity(setting)
    setting = setting._replace(options=options)
    structure: Any
    leaves, structure = jax.tree.flatten(process.parameters)
    orders = (tuple(range(len(leaves))),) if derivatives else ()
    sequence = Sequence(process._unchecked(parameters=None, load=None), read, orders)
    point = Point(process.parameters, factor * jnp.where(factor >= 0, 1.0, jnp.nan))
    summed = functools.partial(summation.summed, branches)
    *found, report = differentiable(summed, sequence)(point, setting)
    shape = factor.shape + each

    def arrange(table: jax.Array) -> Any:
        if not derivatives:
            return table.reshape(shape)
        parts = jnp.split(table[:, 1:], np.cumsum([leaf.size for leaf in leaves])[:-1], 1)
        return structure.unflatten(
            part.reshape(shape + leaf.shape) for part, leaf in zip(parts, leaves, strict=True)
        )

    value, error = map(arrange, found)
    return Estimate(value, error, report.miss <= 1, report.terms.astype(int)), report.faults


def _number(name: str, value: ArrayLike, positive: bool = False) -> Values:
    number, checks = validate.floats(name, value, ()), validate.Checks()
    (checks.positive if positive else checks.nonnegative)(number, lambda: name)
    return number


def run(
    process: Process,
    g: Function,
    terms: int | None,
    derivatives: bool,
    *,
    tolerance: float | None = None,
    absolute: float = 0.0,
    aim: float | None = None,
    max_terms: int | None = None,
    then: Then = None,
    arrival_factor: ArrayLike = 1.0,
    conformal: float | None = None,
    stable: bool = False,
    assurance: Assurance | None = None,
) -> Estimate:
    """`psa.expectation`, or with `derivatives`, `psa.jacobian`."""
    planning.shape_of(process, g)
    factor = validate.floats("arrival_factor", arrival_factor)
    validate.Checks().nonnegative(factor, lambda *_: "arrival_factor")
    if not factor.size:
        raise ModelError("arrival_factor is empty. Give at least one number.")
    if terms is not None:
        most = validate.count("terms", terms, 1)
    else:
        usual = max_terms is None
        most = (
            planning.usual_terms(process, g) if usual else validate.count("max_terms", max_terms, 1)
        )
    if tolerance is None:
        tolerance = 1e-6 if terms is None else 1e-3
    options = summation.Options(
        terms=np.int32(most),
        tolerance=_number("tolerance", tolerance, positive=True),
        absolute=_number("absolute", absolute),
        aim=_number("aim", tolerance if aim is None else aim, positive=True),
        gain=_number("conformal", 1.0 if conformal is None else conformal),
        stable=np.bool_(stable),
    )
    options = options if conformal is None else options._replace(remaps=0)
    grid = planning.grid_for(process, g, most)
    if terms is None:
        options = options._replace(terms=np.int32(planning.first_terms(process, g, grid)))
    if assurance is None:
        # The means of a birth-death process are ratios of two sums, with poles but no branches.
        rays, branches = planning.rays_for(process), process.queues * process.phases > 1
    else:
        rays, branches = None, assurance.branches
        options = options._replace(bounds=assurance.bounds)
    with untraced(process, factor, options):
        estimate, faults = _estimate(
            g, then, derivatives, branches, process, grid, rays, factor, options
        )
    if (seen := known((faults, factor))) is not None:
        rate_blocks.refuse(seen[0], process, grid, seen[1])
        if assurance is None and np.isnan(jax.tree.leaves(known(estimate.value))[0]).any():
            planning.explain_nan(process, g, grid)
    return estimate
