"""Algorithm 2 of Xia, Chen and Cao (2009), event by event, and policy iteration on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .control import Chain
from .control_policies import Cost, combinations, improve

# Standard errors come from at least this many batches of consecutive events.
_BATCHES = 32


class Log(NamedTuple):
    """One path: its first state, and for each completion who, to where, and after how long."""

    start: np.ndarray
    server: np.ndarray
    destination: np.ndarray
    duration: np.ndarray

    def states(self) -> np.ndarray:
        """The first state, and that after each event, shape (L + 1, M)."""
        moves = np.zeros((len(self.server) + 1, len(self.start)), int)
        events = np.arange(1, len(moves))
        moves[0] = self.start
        moves[events, self.server] -= 1
        moves[events, self.destination] += 1
        return moves.cumsum(0)

    def rows(self, chain: Chain) -> np.ndarray:
        """The chain's row for each of `states`, or -1 for one that it does not have."""
        return np.array([chain.row.get(tuple(state), -1) for state in self.states().tolist()])


def _propagate(
    chain: Chain, rates: np.ndarray, costs: np.ndarray, log: Log, batches: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The visits, T(n) and ΔF(n, k), each by the batch in which the perturbation was generated."""
    rows, events = log.rows(chain), len(log.server)
    visits, time = np.zeros((2, batches, chain.size))
    effect = np.zeros((batches, chain.size, chain.servers))
    # The last axis is the server that now has the delay.
    delay = np.zeros((*effect.shape, chain.servers))
    for event, (i, stay) in enumerate(zip(log.server, log.duration, strict=True)):
        n, after, batch = rows[event], rows[event + 1], event * batches // events
        visits[batch, n] += 1
        time[batch, n] += stay
        delay[batch, n] += stay * np.eye(chain.servers)
        effect += (costs[n] - (costs[after] if event < events - 1 else 0)) * delay[..., i]
        # A server that was idle takes the delay of server i, as if its κ were 0.
        working = chain.busy[n] & chain.busy[after]
        kappa = np.where(working, rates[n], 0) / np.where(working, rates[after], 1)
        delay = (1 - kappa) * delay[..., i, None] + kappa * delay
    return visits, time, effect


def _ratio(above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A ratio of sums over batches, and its standard error by the delta method."""
    with np.errstate(all="ignore"):
        ratio, count = above.sum(0) / below.sum(0), np.count_nonzero(below, axis=0)
        variance = np.square(above - ratio * below).sum(0) / (count - 1)
        return ratio, np.where(count > 1, np.sqrt(variance * count) / below.sum(0), np.nan)


def estimate(chain: Chain, rates: np.ndarray, costs: np.ndarray, logs: list[Log]) -> dict[str, Any]:
    """What the paths tell together. The chain serves only to number the states."""
    batches = min(len(logs[0].server), int(np.ceil(_BATCHES / len(logs))))
    sums = [_propagate(chain, rates, costs, log, batches) for log in logs]
    visits, time, effect = map(np.concatenate, zip(*sums, strict=True))
    found = {
        "states": chain.states,
        "visited": time.any(0),
        "visits": visits.sum(0),
        "distribution": time.sum(0) / time.sum(),
        "throughput": visits.sum() / time.sum(),
    }
    found["realization_factors"], found["standard_error"] = _ratio(effect, time[..., None])
    for name, below in (("time_average", time), ("customer_average", visits)):
        found[name], found[f"{name}_error"] = _ratio(time @ costs, below.sum(1))
    return found


def learn(
    chain: Chain,
    run: Callable[[np.ndarray], Log],
    cost: Cost,
    rates: np.ndarray,
    bounds: np.ndarray,
    criterion: str,
    iterations: int,
    exploration: float,
) -> dict[str, Any]:
    """Online policy iteration between the bounds (2, S, M), for a cost that is linear in the rates.

    `run(rates)` continues the path. Each stay counts as its mean.
    """
    logs, measure = [], f"{criterion}_average"

    def observe(rates: np.ndarray) -> dict[str, Any]:
        log = run(rates)
        logs.append(log._replace(duration=1 / chain.total_rate(rates)[log.rows(chain)[:-1]]))
        return estimate(chain, rates, cost(chain.states, rates), logs[-1:])

    rates = rates.clip(*bounds)
    history, visited = [observe(rates)[measure]], np.zeros(chain.size, bool)
    for _ in range(iterations):
        exploring = (1 - exploration) * rates + exploration * bounds.mean(0)
        found = observe(exploring)
        if criterion == "time":
            centred = cost(chain.states, exploring) - found["time_average"]
            found = estimate(chain, exploring, centred, logs[-1:])
        values = np.nan_to_num(found["realization_factors"]) / exploring
        better = improve(chain.states, cost, values, rates, combinations(bounds))[0]
        better = np.where(found["visited"][:, None], better, rates)
        visited |= found["visited"]
        value = history[-1]
        if (better != rates).any() and (trial := observe(better)[measure]) <= value:
            rates, value = better, trial
        history.append(value)
    last = observe(rates)
    return {
        "rates": rates,
        "value": last[measure],
        "standard_error": last[f"{measure}_error"],
        "history": np.array(history),
        "visited": visited,
        "events": sum(len(log.server) for log in logs),
    }
