"""Two models that are not polling: join-the-shortest-queue, and coupled processors.

Both are cases of one process of two queues, so they share a compilation. Its parameters are the
rate of arrivals who choose, each queue's own arrival rate, and each server's rate when both work
and when it works alone.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax import psa
from qjax.psa import formulas

from .._claim import Claim
from .._findings import Finding, agree
from .._modes import Modes
from ..oracles.queues import Chain, Move
from ._programs import both_modes, program

_TERMS = 40


def _arrival(x: Any, n: Any) -> Any:
    return x[0] * (1 + jnp.sign(n[::-1] - n)) / 2 + x[1:3]


def _departure(x: Any, n: Any) -> Any:
    return jnp.where(n[::-1] > 0, x[3:5], x[5:7])


def _view(n: np.ndarray) -> np.ndarray:
    """Which queues are busy, and which is longer."""
    return np.sign(n) + (n > n[:, ::-1])


def _lengths(n: Any, phase: Any) -> Any:
    return 1.0 * n


def _moves(x: np.ndarray, n: np.ndarray) -> Iterator[Move]:
    for j, other in ((0, 1), (1, 0)):
        yield Move(x[1 + j], 1, j)
        yield Move(x[0] * (n[:, j] < n[:, other]), 1, j)
        yield Move(x[0] / 2 * (n[:, j] == n[:, other]), 1, j)
        yield Move(np.where(n[:, other] == 0, x[5 + j], x[3 + j]), -1, j)


@program()
def _autodiff(process: psa.Process) -> tuple[np.ndarray, Modes, None]:
    def lengths(x: Any) -> tuple[Any, None]:
        return psa.expectation(process._unchecked(parameters=x), _lengths, _TERMS).value, None

    return both_modes(lengths, process.parameters)


def _three_routes(x: np.ndarray) -> Iterator[Finding]:
    load = x[:3].sum() / x[3:5].sum()
    process = psa.Process(2, 1, _arrival, _departure, parameters=x, load=load, view=_view)
    chain = Chain(_moves, x, 2, 1, cutoff=50)
    recursion = formulas.derivative_series(process, _lengths, _TERMS)
    powers = (2 * load / (1 + load)) ** np.arange(_TERMS + 1)
    lengths, slopes, _ = _autodiff(process)
    name = f"at the rates {x.round(2).tolist()}"
    yield agree(
        f"∂E[N]/∂rates {name}",
        closed_form=np.tensordot(powers, recursion.derivatives, 1),
        autodiff=slopes,
        oracle=chain.counts.T @ chain.gradient(),
    )
    yield agree(
        f"E[N] {name}",
        closed_form=powers @ recursion.coefficients,
        series=lengths,
        oracle=chain.counts.T @ chain.law,
    )


def _shortest(seed: int, thorough: bool) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    for _ in range(8 if thorough else 1):
        rates = rng.uniform(0.8, 1.2, 2)
        yield np.array([rng.uniform(0.2, 0.35) * rates.sum(), 0, 0, *rates, *rates])


def _coupled(seed: int, thorough: bool) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    for _ in range(8 if thorough else 1):
        rates = rng.uniform(0.8, 1.2, 2)
        yield np.array([0, *rng.uniform(0.2, 0.35, 2) * rates, *rates, *rng.uniform(1.3, 2, 2)])


CLAIMS = [
    Claim(
        "blanc-van-der-mei/shortest-queue",
        "The algorithm gives the means and derivatives of join-the-shortest-queue",
        _three_routes,
        _shortest,
        tolerance=1e-6,
    ),
    Claim(
        "blanc-van-der-mei/coupled-processors",
        "The algorithm gives the means and derivatives of two coupled processors",
        _three_routes,
        _coupled,
        tolerance=1e-6,
    ),
]
