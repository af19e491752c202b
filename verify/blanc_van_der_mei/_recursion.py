"""The recursions of sections 2 and 3, against autodiff and a truncated Markov chain."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax import polling, psa
from qjax._core.arrays import host
from qjax.psa import formulas

from .._claim import WRONG, Claim, Erratum, NotApplicable
from .._findings import Finding, agree
from .._modes import Modes
from ..oracles.differences import complex_step
from ..oracles.markov import stationary
from ._case import Case
from ._compare import EXCUSED, TOLERANCE, Approximate, within_errors
from ._programs import both_modes, program
from ._systems import cases, smooth_cases

_COMPARED_TERMS, _SUMMED_TERMS = 12, 36
# Steps of the NumPy recursion: a few seconds.
_WORK = 10**8
_SWITCHOVERS = np.array([1.0, 3.0])


def _lengths(n: Any, phase: Any) -> Any:
    return n


@functools.lru_cache(maxsize=32)
def _closed_form(c: Case, recursion: Any) -> formulas.DerivativeSeries:
    """The series of E[N] by (15)-(22), with as many terms as are quick to find."""
    count = sum(leaf.size for leaf in jax.tree.leaves(c.process.parameters))
    sizes = (c.process.queues, c.process.phases, count)
    for terms in range(_SUMMED_TERMS, 2, -1):
        if formulas.coefficient_count(terms, *sizes) * c.process.phases <= _WORK:
            return recursion(c.process, _lengths, terms)
    raise NotApplicable("The system is too large for the recursion in NumPy.")


def _summed(c: Case) -> tuple[Approximate | None, Approximate | None]:
    """The waits and their Jacobian by (21), each None if its series is too short."""
    found = _closed_form(c, formulas.derivative_series)
    point, load, s = c.process.parameters, float(c.process.load), len(c.used)
    powers = (2 * load / (1 + load)) ** np.arange(len(found.coefficients))
    series = np.dstack([found.coefficients, found.derivatives[..., : 4 * s]])
    # W = E[N]/λ - β, for each partial sum.
    sums = np.cumsum(powers[:, None, None] * series, 0) / point.arrival_rate[:, None]
    sums[..., 1 : 1 + s] -= np.eye(s) * sums[..., :1] / point.arrival_rate
    sums[..., 1 + s : 1 + 2 * s] -= np.eye(s)
    sums[..., 0] -= point.mean_service
    value, error = (part[c.used] for part in host(psa.accelerate(sums)))
    settled = error * np.append(1, c.units) <= 1e-3 * value[:, :1]
    return (
        Approximate(value[:, 0], error[:, 0]) if settled[:, 0].all() else None,
        Approximate(value[:, 1:], error[:, 1:]) if settled.all() else None,
    )


def _need_another(c: Case, *routes: Any) -> None:
    if not any(routes):
        raise NotApplicable(f"The recursion in NumPy has too few terms to converge. {c.no_oracle}")


def _waits(c: Case) -> Iterator[Finding]:
    waits, closed_form, oracle = c.waits(), _summed(c)[0], c.oracle[0]
    _need_another(c, closed_form, oracle)
    yield from _against(f"E[W] in {c.name}", 0.0, closed_form, oracle, series=waits)


def _slopes(c: Case) -> Iterator[Finding]:
    slopes, closed_form, oracle = c.slopes(), _summed(c)[1], c.oracle[1]
    _need_another(c, closed_form, oracle)
    size = c.waits().value[:, None] / c.units
    yield from _against(
        f"∂E[W]/∂(λ, β, σ, q) in {c.name}", size, closed_form, oracle, autodiff=slopes
    )


def _against(what: str, size: Any, closed_form: Any, oracle: Any, **ours: Any) -> Iterator[Finding]:
    """One pair at a time, so that a rough route excuses nothing between the other two."""
    if closed_form:
        yield within_errors(what, size, closed_form=closed_form, **ours)
    if oracle:
        yield within_errors(what, size, **ours, oracle=oracle)


def _phases(n: Any, phase: Any) -> Any:
    """Whether the system is empty, in each of the first two phases."""
    return (phase == np.arange(2)) & (n.sum() == 0)


def _lengths_and_phases(n: Any, phase: Any) -> Any:
    return jnp.append(n, _phases(n, phase))


@program(static=(1,))
def _differentiated_series(process: psa.Process, terms: int) -> Modes:
    """The coefficients, each followed by its derivatives: (terms + 1, s + 2, 1 + R)."""

    def coefficients(parameters: Any) -> tuple[Any, None]:
        moved = process._unchecked(parameters=parameters)
        return psa.series(moved, _lengths_and_phases, terms).coefficients, None

    values, slopes, _ = both_modes(coefficients, process.parameters)
    return slopes.map(lambda each: jnp.dstack([values, each]))


def _hidden_terms(process: psa.Process, terms: int, series: np.ndarray) -> np.ndarray:
    """The size of the terms that cancel in each coefficient, judged by its rounding error.

    The recursion can have a growing solution that the true series lacks, as where a pole and a zero
    coincide. Rounding excites it in every route. A change in the last bits of the parameters shows
    how much.
    """
    rng = np.random.default_rng(0)
    nudged = jax.tree.map(
        lambda x: x * (1 - 2.0**-50 * rng.uniform(0.25, 1, np.shape(x))), host(process.parameters)
    )
    again = _differentiated_series(process._unchecked(parameters=nudged), terms).forward
    return 1e13 * abs(again - series)


def _coefficients(c: Case) -> Iterator[Finding]:
    c.need_arrivals()
    found = _closed_form(c, formulas.derivative_series)
    terms = min(_COMPARED_TERMS, len(found.coefficients) - 1)
    closed_form = np.dstack([found.coefficients, found.derivatives])[: terms + 1]
    series = _differentiated_series(c.process, terms)
    autodiff = series.map(lambda each: each[:, :-2])
    entries = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(c.process.parameters)])
    units = np.append(c.units, np.where(entries == 0, 1.0, abs(entries))[len(c.units) :])
    # Each coefficient is a sum of earlier ones with both signs. Those of single states, such as
    # the empty ones, can be far larger than those of the means.
    sizes = abs(series.forward) + _hidden_terms(c.process, terms, series.forward)
    size = np.maximum.accumulate((sizes * np.append(1, units)).max((1, 2)))[:, None, None]
    size = 10 * size / np.append(1, units) * np.ones(closed_form.shape)
    what = f"f_r(k) for r ≥ 0 and k ≤ {terms} in {c.name}"
    yield agree(what, terms=size, closed_form=closed_form, autodiff=autodiff)
    if (chain := c.short_chain(terms)) is not None:
        oracle = chain.counts.T @ chain.expansion(c.model.load(c.x).max(), gain=1.0)
        part = tuple(map(slice, oracle.shape))
        # The solver raises an arrival rate of 0 by a share of 1e-8, and the oracle does not.
        size = size[part] * (1.0 if c.used.all() else 1e5)
        yield agree(
            f"f_r(k) in λ, β, σ and q, for k ≤ {chain.cutoff} in {c.name}",
            terms=size,
            closed_form=closed_form[part],
            autodiff=autodiff.map(lambda each: each[part]),
            oracle=oracle,
        )


def _round_trip_slopes() -> np.ndarray:
    """∂P(Φ)/∂σ in the 0-process, where the server only switches."""

    def law(switchover: np.ndarray) -> np.ndarray:
        return stationary(np.array([[-1, 1], [1, -1]]) / switchover[:, None])

    return complex_step(law, _SWITCHOVERS)


def _empty_states(_: None) -> Iterator[Finding]:
    process = polling.process(polling.System([0.1, 0.1], 1.0, _SWITCHOVERS, 0.5))
    yield agree(
        "b_r(0; 0, φ)",
        closed_form=formulas.derivative_series(process, _phases, 0).derivatives[0, :, 4:6],
        autodiff=_differentiated_series(process, _COMPARED_TERMS).map(lambda f: f[0, -2:, 5:7]),
        oracle=_round_trip_slopes(),
    )


def _printed_empty_states() -> Iterator[Finding]:
    # (17) for the first phase with y = 0, and (19).
    equations = np.array([[1, -1] / _SWITCHOVERS, [1, 1]])
    printed = np.linalg.solve(equations, np.zeros((2, 2)))
    what = "b_r(0; 0, φ) in the mean switchovers (1, 3) of two queues"
    yield agree(what, printed=printed, oracle=_round_trip_slopes())


def _second(c: Case) -> Iterator[Finding]:
    autodiff, oracle = c.curvatures()
    yield within_errors(f"∂²E[W] along a line in {c.name}", autodiff=autodiff, oracle=oracle)


CLAIMS = [
    Claim(
        "blanc-van-der-mei/7-11",
        "The series of the recursion (7)-(11) gives the mean waits",
        _waits,
        cases,
        tolerance=TOLERANCE,
        note=EXCUSED,
    ),
    Claim(
        "blanc-van-der-mei/15-22",
        "The recursion (15)-(22) gives the derivative of every coefficient",
        _coefficients,
        cases,
    ),
    Claim(
        "blanc-van-der-mei/18",
        "y_r(0; φ) = Σ_ψ u_r(0, ψ, φ)·b_0(0; 0, ψ) − u_r(0, φ, ψ)·b_0(0; 0, φ)",
        _empty_states,
        erratum=Erratum("y_r(0; φ) = 0.", _printed_empty_states),
        erratum_kind=WRONG,
        note="The paper's own (15) has these terms at k = 0, and section 1 lets u depend on the "
        "parameter. The two forms agree where the 0-process does not, as with q in its example.",
    ),
    Claim(
        "blanc-van-der-mei/21",
        "The differentiated series gives the derivatives of the mean waits",
        _slopes,
        cases,
        tolerance=TOLERANCE,
        note=EXCUSED,
    ),
    Claim(
        "blanc-van-der-mei/second-derivatives",
        "The series gives higher derivatives too (section 4)",
        _second,
        smooth_cases,
        tolerance=TOLERANCE,
        note=EXCUSED,
    ),
]
