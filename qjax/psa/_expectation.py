"""Expectations, probabilities and their derivatives, by accelerated power series."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike
from qjax._core.errors import ModelError
from qjax._power_series import planning
from qjax._power_series.estimate import Estimate, Then, run
from qjax._power_series.planning import Function
from qjax._power_series.process import Process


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
    planning.shape_of(process, g)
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
