"""The functions of `qjax.psa` and their options, on one queue in a random environment.

The environment has three phases. There are two servers, and a departure or an arrival may change
the phase. The process has nine parameters, which is more than one sweep differentiates in.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax import psa
from qjax.psa import formulas

from .._claim import Claim
from .._findings import Finding, agree, fact
from .._result_fields import every_field
from ..oracles.queues import Chain, Move
from ._compare import ESTIMATE_FIELDS, settled
from ._programs import both_modes, program

_X = np.array([0.31, 0.74, 0.52, 0.9, 1.3, 0.6, 1.7, 0.8, 2.3])
_LOAD, _GAIN, _FACTORS = 0.37, 0.6, np.array([0.7, 1.15])
_TERMS, _STATES = 40, [[2], [0], [5]]
# Which parameter gives each rate: (parameter, change in the count, from phase, to phase).
_MOVES = [(0, 1, 0, 0), (1, 1, 1, 2), (2, 1, 2, 2), (3, -1, 0, 1), (4, -1, 1, 1), (5, -1, 2, 0)]
_MOVES += [(6, 0, 0, 1), (7, 0, 1, 2), (8, 0, 2, 0)]


def _pattern(change: int) -> np.ndarray:
    """The derivative of the rates of one kind in each parameter, (9, 3, 3)."""
    pattern = np.zeros((len(_X), 3, 3))
    for parameter, step, source, target in _MOVES:
        pattern[parameter, source, target] = step == change
    return pattern


def _arrival(x: Any, n: Any) -> Any:
    return jnp.tensordot(x, _pattern(1), 1)[None]


def _departure(x: Any, n: Any) -> Any:
    return jnp.tensordot(x, _pattern(-1), 1)[None] * jnp.minimum(n[0], 2)


def _phase_change(x: Any, n: Any) -> Any:
    return jnp.tensordot(x, _pattern(0), 1)


def _rate_derivatives(x: Any, n: Any) -> Any:
    return _pattern(1)[:, None], _pattern(-1)[:, None] * min(n[0], 2), _pattern(0)


def _process(x: Any) -> psa.Process:
    return psa.Process(1, 3, _arrival, _departure, _phase_change, x, load=_LOAD)


def _g(n: Any, phase: Any) -> Any:
    """Two measures, in words that NumPy and JAX both take."""
    return (n[..., :1] + np.array([0.0, 0.4])) * (1.0 + phase[..., None] * np.array([0.3, 1.7]))


def _then(x: Any, mean: Any) -> Any:
    return mean * x[3] - x[0] ** 2


@functools.cache
def _chain(factor: float = 1.0, cutoff: int = 90) -> Chain:
    def moves(x: np.ndarray, n: np.ndarray) -> Iterator[Move]:
        scale = {1: factor, -1: np.minimum(n[:, 0], 2), 0: 1.0}
        for parameter, change, source, target in _MOVES:
            yield Move(x[parameter] * scale[change], change, 0, source, target)

    return Chain(moves, _X, 1, 3, cutoff)


def _means() -> tuple[np.ndarray, np.ndarray]:
    """E[g] at each arrival factor, and its derivatives."""
    pairs = [(chain, _g(chain.counts, chain.phase).T) for chain in map(_chain, _FACTORS)]
    return np.array([g @ c.law for c, g in pairs]), np.array([g @ c.gradient() for c, g in pairs])


def _expansion(terms: int, gain: float) -> np.ndarray:
    chain = _chain(cutoff=terms)
    return _g(chain.counts, chain.phase).T @ chain.expansion(_LOAD, gain)


@program()
def _summed_series(x: Any, factors: Any) -> Any:
    series = psa.series(_process(x), _g, _TERMS, conformal=_GAIN)

    def means(factors: Any) -> tuple[Any, psa.Estimate]:
        found = series.at(factors, tolerance=1e-9)
        return found.value, found

    return series, *both_modes(means, factors)[1:]


def _series(_: None) -> Iterator[Finding]:
    (series, slopes, found), (means, changes) = _summed_series(_X, _FACTORS), _means()
    yield every_field(type(series).__name__, series, ["coefficients", "load", "conformal"])
    yield agree("χ and G", series=[series.load, series.conformal], stated_value=[_LOAD, _GAIN])
    oracle = _expansion(_TERMS, _GAIN)[..., 0]
    size = np.maximum.accumulate(abs(oracle))
    yield agree("The coefficients", terms=size, series=series.coefficients, oracle=oracle)
    yield agree("E[g] at two loads", series=found.value, oracle=means)
    yield from settled("E[g]", found, found.error, 1e-9 * means, range(_TERMS, _TERMS + 1))
    # A factor multiplies the first three parameters, and changes only its own row.
    slope = changes[..., :3] @ _X[:3] / _FACTORS[:, None]
    oracle = slope[..., None] * np.eye(2)[:, None]
    yield agree("∂E[g]/∂arrival_factor", autodiff=slopes, oracle=oracle)


@program()
def _estimates(x: Any) -> tuple[psa.Estimate, psa.Estimate]:
    options: Any = {"tolerance": 1e-3, "aim": 1e-10, "stable": True, "max_terms": 60}
    return (
        psa.jacobian(_process(x), _g, then=_then, arrival_factor=_FACTORS, **options),
        psa.probability(_process(x), _STATES, tolerance=1e-30, absolute=1e-11, max_terms=60),
    )


def _expectation(_: None) -> Iterator[Finding]:
    (jacobian, probability), (means, changes) = _estimates(_X), _means()
    unit = np.eye(len(_X))
    oracle = changes * _X[3] + means[..., None] * unit[3] - 2 * _X[0] * unit[0]
    size = abs(oracle).max(-1, keepdims=True)
    yield every_field(type(jacobian).__name__, jacobian, [*ESTIMATE_FIELDS])
    yield agree("psa.jacobian", terms=1e3 * size, series=jacobian.value, oracle=oracle)
    yield from settled("psa.jacobian", jacobian, jacobian.error, 1e-8 * size, range(6, 61))
    law = _chain().law.reshape(-1, 3)[np.ravel(_STATES)]
    yield agree("psa.probability", terms=1e2, series=probability.value, oracle=law)
    yield from settled("psa.probability", probability, probability.error, 1e-11, range(6, 61))


def _by_recursion(_: None) -> Iterator[Finding]:
    terms = 9
    # Room for b_0 and four derivatives, each of 10 counts by 3 phases.
    for gain, given, memory, parts in (
        (0.0, None, None, [range(9)]),
        (_GAIN, _rate_derivatives, 5 * 30 + 29, [range(4), range(4, 8), range(8, 9)]),
    ):
        found = formulas.derivative_series(
            _process(_X), _g, terms, given, conformal=gain, memory=memory
        )
        oracle = _expansion(terms, gain)
        yield every_field(type(found).__name__, found, ["coefficients", "derivatives", "parts"])
        yield fact(
            f"The parts at G = {gain}", list(found.parts) == parts, f"they are {found.parts}"
        )
        yield agree(
            f"f_r(k) at G = {gain}",
            terms=np.maximum.accumulate(abs(oracle).max(-1, keepdims=True)),
            closed_form=np.dstack([found.coefficients, found.derivatives]),
            oracle=oracle,
        )


@program()
def _accelerated(sums: Any) -> Any:
    return psa.accelerate(sums)


def _acceleration(_: None) -> Iterator[Finding]:
    k = np.arange(22)[:, None]
    terms = np.hstack([(-1.0) ** k / (k + 1), (-1.0) ** k / (2 * k + 1), 0.9**k + 3 * (-0.8) ** k])
    limits = np.array([np.log(2), np.pi / 4, 1 / 0.1 + 3 / 1.8])
    value, error = _accelerated(np.cumsum(terms, 0))
    yield agree("The sums for log 2, π/4 and two geometric series", series=value, oracle=limits)
    honest = (abs(value - limits) <= 10 * error) & (error < 1e-8 * limits)
    yield fact("Their errors", honest, f"{abs(value - limits)}, estimated as {error}")


CLAIMS = [
    Claim(
        "blanc-van-der-mei/derivative-series",
        "formulas.derivative_series gives the Taylor coefficients, also in parts (section 4)",
        _by_recursion,
    ),
    Claim("blanc-van-der-mei/accelerate", "psa.accelerate finds known limits", _acceleration),
    Claim(
        "blanc-van-der-mei/series",
        "psa.series gives the Taylor coefficients, and their sum at any load",
        _series,
        tolerance=1e-8,
    ),
    Claim(
        "blanc-van-der-mei/estimates",
        "psa.jacobian and psa.probability match the Markov chain",
        _expectation,
        tolerance=1e-8,
    ),
]
