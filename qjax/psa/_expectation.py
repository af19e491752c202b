"""Expectations, probabilities and their derivatives, by accelerated power series."""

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
from qjax.psa import _horizon, _plan, _rates, _summation
from qjax.psa._grid import Grid
from qjax.psa._plan import Function
from qjax.psa._process import Process
from qjax.psa._sequence import Point, Sequence, Setting, differentiable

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
    converged: Values
    terms: Values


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
    process: Process, g: Function, rays: _horizon.Rays, factor: jax.Array, setting: Setting
) -> tuple[_horizon.Outlook, tuple[jax.Array, jax.Array]]:
    """What lies beyond the grid, and the bounds on each E[g] that the values of g set."""
    # As for the grid, XLA must not fold these tables under an outer `jit`.
    rays = jax.lax.optimization_barrier(rays)
    far = _plan.tabulated(process, g, rays.states.reshape(-1, process.queues))
    far = far.reshape(*rays.regime.shape, *far.shape[1:])
    ahead = _horizon.outlook(constant(process), rays, far, constant(factor).max())
    near = (
        setting.plain[:, None, 2 + process.queues :] if setting.phased is None else setting.phased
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
    rays: _horizon.Rays | None,
    factor: jax.Array,
    options: _summation.Options,
) -> tuple[Estimate, _rates.Faults]:
    inner = _plan.shape_of(process, g)[0]

    def mapped(parameters: Any, mean: jax.Array) -> jax.Array:
        mean = mean.reshape(inner)
        return mean if then is None else jnp.asarray(then(parameters, mean), float)

    def read(series: jax.Array, point: Point, setting: Setting, gain: Any) -> jax.Array:
        own = series[:, 2 + process.queues :][:, : math.prod(inner)]
        sums = jnp.cumsum(_summation.terms_at(own, setting.scale * point.factor, gain), 0)
        each = jax.vmap(jax.vmap(functools.partial(mapped, point.parameters)))
        return each(sums).reshape(len(sums), -1)

    setting, shallowest = _plan.setting(process, g, grid, None)
    shallowest = shallowest if then is None else shallowest.max(keepdims=True)
    each = jax.eval_shape(mapped, process.parameters, jnp.zeros(inner)).shape
    low, high = (jnp.broadcast_to(bound, each).ravel() for bound in options.bounds)
    options = options._replace(shallowest=shallowest, bounds=(low, high))
    if rays is not None:
        ahead, bounds = _look_ahead(process, g, rays, factor, setting)
        options = options._replace(ahead=ahead, bounds=bounds if then is None else (low, high))
        setting = _plan.with_parity(setting)
    setting = setting._replace(options=options)
    structure: Any
    leaves, structure = jax.tree.flatten(process.parameters)
    orders = (tuple(range(len(leaves))),) if derivatives else ()
    sequence = Sequence(process._unchecked(parameters=None, load=None), read, orders)
    point = Point(process.parameters, factor * jnp.where(factor >= 0, 1.0, jnp.nan))
    summed = functools.partial(_summation.summed, branches)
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
    """`expectation`, or with `derivatives`, `jacobian`."""
    _plan.shape_of(process, g)
    factor = validate.floats("arrival_factor", arrival_factor)
    validate.Checks().nonnegative(factor, lambda *_: "arrival_factor")
    if not factor.size:
        raise ModelError("arrival_factor is empty. Give at least one number.")
    if terms is not None:
        most = validate.count("terms", terms, 1)
    else:
        usual = max_terms is None
        most = _plan.usual_terms(process, g) if usual else validate.count("max_terms", max_terms, 1)
    if tolerance is None:
        tolerance = 1e-6 if terms is None else 1e-3
    options = _summation.Options(
        terms=np.int32(most),
        tolerance=_number("tolerance", tolerance, positive=True),
        absolute=_number("absolute", absolute),
        aim=_number("aim", tolerance if aim is None else aim, positive=True),
        gain=_number("conformal", 1.0 if conformal is None else conformal),
        stable=np.bool_(stable),
    )
    options = options if conformal is None else options._replace(remaps=0)
    grid = _plan.grid_for(process, g, most)
    if terms is None:
        options = options._replace(terms=np.int32(_plan.first_terms(process, g, grid)))
    if assurance is None:
        # The means of a birth-death process are ratios of two sums, with poles but no branches.
        rays, branches = _plan.rays_for(process), process.queues * process.phases > 1
    else:
        rays, branches = None, assurance.branches
        options = options._replace(bounds=assurance.bounds)
    with untraced(process, factor, options):
        estimate, faults = _estimate(
            g, then, derivatives, branches, process, grid, rays, factor, options
        )
    if (seen := known((faults, factor))) is not None:
        _rates.refuse(seen[0], process, grid, seen[1])
        if assurance is None and np.isnan(jax.tree.leaves(known(estimate.value))[0]).any():
            _plan.explain_nan(process, g, grid)
    return estimate


def expectation(
    process: Process,
    g: Function,
    terms: int | None = None,
    *,
    tolerance: float | None = None,
    absolute: float = 0.0,
    aim: float | None = None,
    max_terms: int | None = None,
    then: Then = None,
    arrival_factor: ArrayLike = 1.0,
    conformal: float | None = None,
    stable: bool = False,
) -> Estimate:
    """E[g(N, Φ)] by (21), with the conformal map and the ε-algorithm. Differentiable to any order.

    Args:
        g: a static JAX function of (n, phase), of any shape.
        terms: the highest power of the series. By default, terms are added until they suffice.
        tolerance, absolute: an error of tolerance × |value| + absolute counts as converged. The
            default tolerance is 1e-6, or 1e-3 when `terms` is given.
        aim: a smaller relative error to add terms for while they are cheap.
        max_terms: where to stop adding terms. By default, at about a second's work.
        then: a static function of (parameters, mean), affine in the mean, to give in its place.
        arrival_factor: a multiple of all arrival rates. An array gives the curve over load, on
            leading axes, from one set of coefficients.
        conformal: the map's G. By default it is 1, and is raised if the terms grow.
        stable: whether you know the process to be stable. A negative sum then only counts as not
            converged, where it would be refused.

    >>> import jax.numpy as jnp
    >>> from qjax import psa
    >>> mm1 = psa.Process(1, 1, lambda x, n: x[:1], lambda x, n: x[1:], parameters=[0.8, 1.0])
    >>> found = psa.expectation(mm1, lambda n, phase: n[0])
    >>> print(f"{found.value:.6f}", found.converged)
    4.000000 True
    """
    return run(
        process,
        g,
        terms,
        False,
        tolerance=tolerance,
        absolute=absolute,
        aim=aim,
        max_terms=max_terms,
        then=then,
        arrival_factor=arrival_factor,
        conformal=conformal,
        stable=stable,
    )


def jacobian(process: Process, g: Function, terms: int | None = None, **options: Any) -> Estimate:
    """The derivatives of `expectation`, which takes the same options, with their errors.

    `value` and `error` are pytrees like `process.parameters`. Each leaf has the shape of the
    expectation followed by that of the parameter. The values are those that `jax.jacfwd` gives.
    """
    _plan.shape_of(process, g)
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(process.parameters)):
        raise ModelError("The process has no parameters, so there is nothing to differentiate in.")
    return run(process, g, terms, True, **options)


@dataclasses.dataclass(frozen=True)
class _AtStates:
    states: tuple[tuple[int, ...], ...]
    phases: int

    def __call__(self, n: jax.Array, phase: jax.Array) -> jax.Array:
        return (n == np.array(self.states)).all(1)[:, None] & (phase == np.arange(self.phases))


def probability(
    process: Process, states: ArrayLike, terms: int | None = None, **options: Any
) -> Estimate:
    """p(n, φ) of (6) for each n of `states` (count, s), as shape (count, P).

    The options are those of `expectation`.
    """
    listed = np.asarray(states, object)
    if listed.ndim != 2 or listed.shape[1] != process.queues or not math.prod(listed.shape):
        raise ModelError(f"states has shape {listed.shape}. Give (count, {process.queues}).")
    rows = tuple(tuple(validate.count("states", x) for x in state) for state in listed)
    return run(process, _AtStates(rows, process.phases), terms, False, **options)
