"""What a `polling.System` stands for: its distributions, its load and its process."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from qjax import polling, psa

from .._claim import Claim, NotApplicable
from .._findings import Finding, agree
from ..oracles import distributions, waits
from ..oracles.queues import Chain, Move, count_states
from ._case import Case
from ._programs import program
from ._systems import structures

# Room for this many customers shows every case that the rates tell apart.
_CUTOFF = 7
_MOST_RATES = 10**7


def _distributions(c: Case) -> Iterator[Finding]:
    kinds = {"switchover": c.system.switchover_shape, "service": c.system.service_shape}
    for (kind, shapes), times in zip(kinds.items(), c.model.times, strict=True):
        for i, (shape, time) in enumerate(zip(shapes, times, strict=True)):
            if shape is not None:
                what, oracle = f"of {kind} {i} in {c.name}", distributions.moments(time, 7)
                found = distributions.moments(distributions.pair(*shape.matrices()), 7)
                yield agree(f"Seven moments {what}", solver=found, oracle=oracle)
                yield agree(f"E[T²] {what}", solver=shape.second_moment(), oracle=oracle[1])
    for i, source in enumerate(c.system.arrival_process):
        if source is not None:
            what = f"D0 and D1 of queue {i} in {c.name}"
            yield agree(what, solver=source.matrices(), oracle=c.model.streams[i])


def _inputs(c: Case) -> Iterator[Finding]:
    load = polling.load(c.system)
    yield agree(f"The load in {c.name}", solver=load, oracle=c.model.load(c.x))
    yield from _distributions(c)
    if c.cyclic_and_poisson and c.used.any():
        weights, total = waits.conservation(c.cycle())
        guess = 0.7 + np.sqrt(2 + np.arange(len(weights)))
        yield agree(
            f"The conservation law's residual for arbitrary waits in {c.name}",
            terms=1e3,
            solver=polling.conservation_residual(c.system, guess),
            oracle=weights @ guess / total - 1,
        )


@program()
def _rates(process: psa.Process, seen: np.ndarray) -> Any:
    functions: Any = process.arrival, process.departure, process.phase_change
    return jax.vmap(lambda n: [f(process.parameters, n) for f in functions])(seen)


def _chain_of(process: psa.Process, cutoff: int) -> Chain:
    """The chain with the rates that the series would use: through `view`, and within `support`."""
    moves: list[Move] = []

    def listed(_: np.ndarray, n: np.ndarray) -> list[Move]:
        if not moves:
            *counted, changes = _rates(process, n if process.view is None else process.view(n))
            masks: Any = process.support or (True, True)
            tables = [*(t * np.array(m) for t, m in zip(counted, masks, strict=True))]
            for change, table in zip((1, -1, 0), [*tables, changes[:, None]], strict=True):
                for j, source, to in np.argwhere(table.any(0)).tolist():
                    moves.append(Move(table[:, j, source, to], change, j, source, to))
        return moves

    return Chain(listed, [], process.queues, process.phases, cutoff)


def _law(chain: Chain, with_phases: int) -> np.ndarray:
    """The law of the counts, and of the phase too if `with_phases` is their number and not 1."""
    row = np.ravel_multi_index(tuple(chain.counts.T), [chain.cutoff + 1] * chain.counts.shape[1])
    place = np.unique(row, return_inverse=True)[1] * with_phases + chain.phase % with_phases
    return np.bincount(place, chain.law)


def _process(c: Case) -> Iterator[Finding]:
    c.need_arrivals()
    s, phases = c.model.queues, c.model.phases
    fitting = (k for k in range(_CUTOFF + 1) if count_states(s, s * phases**2, k) <= _MOST_RATES)
    if not c.used.all() or (oracle := c.short_chain(max(fitting, default=0))) is None:
        raise NotApplicable("It needs arrivals and switchovers above 0, and a small Markov chain.")
    # The order of the phases is documented only where there are 2s.
    kept = phases if phases == 2 * s else 1
    yield agree(
        f"The law with room for {oracle.cutoff} customers in {c.name}",
        terms=1e-3,
        solver=_law(_chain_of(c.process, oracle.cutoff), kept),
        oracle=_law(oracle, kept),
    )
    yield agree(f"χ in {c.name}", solver=c.process.load, oracle=c.model.load(c.x).max())


CLAIMS = [
    Claim(
        "blanc-van-der-mei/system",
        "The distributions, the load and the law's residual follow from the numbers given",
        _inputs,
        structures,
    ),
    Claim(
        "blanc-van-der-mei/process",
        "The rates of polling.process are those of the system, as in (27) and (28)",
        _process,
        structures,
        tolerance=1e-6,
    ),
]
