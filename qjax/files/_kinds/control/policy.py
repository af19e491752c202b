"""The rates that a control file lets a policy choose, and the best such policy."""

import itertools
import math
from typing import Any

import numpy as np

from qjax import control
from qjax._core import key_paths, size_limits
from qjax._core.errors import ModelError
from qjax.files._family import NaturalOptimum, Table
from qjax.files._kinds.control.states import States

_STATES_SHOWN = 100


class Choices:
    """The bounds or levels of each server. One that has neither keeps its rates.

    Attributes:
        free: whether a policy sets each server's rate, (M,).
    """

    def __init__(self, document: dict[str, Any], states: States) -> None:
        servers = document["servers"]
        self._bounds = np.full((*states.counts.shape, 2), np.nan)
        for place, state, k, pair in states.entries("bounds", document):
            if pair[0] == 0 and states.counts[state, k]:
                raise _stopped(key_paths.join(*place))
            self._bounds[state, k] = pair
        self._levels: dict[int, list[float]] = {}
        for k, (name, table) in enumerate(servers.items()):
            for key in table.keys() & {"bounds", "levels"}:
                path = key_paths.join("servers", name, key)
                if not np.isnan(self._bounds[0, k, 0]):
                    raise ModelError(
                        f"{path} is given, and [bounds] covers that server too. Remove one of the "
                        "two."
                    )
                if not (table[key][0] if key == "bounds" else any(table[key])):
                    raise _stopped(path)
                if key == "bounds":
                    self._bounds[:, k] = table[key]
                else:
                    self._levels[k] = table[key]
        self.free = ~np.isnan(self._bounds[0, :, 0])
        if self._levels and self.free.any():
            names = list(servers)
            raise ModelError(
                f"{key_paths.join('servers', names[min(self._levels)])} has levels, and "
                f"{key_paths.join('servers', names[self.free.argmax()])} has bounds. Use one of "
                "the two for all servers."
            )
        self.free[list(self._levels)] = True

    def arguments(self, rates: np.ndarray) -> dict[str, Any]:
        """The same choices, as `control.policy_iteration` takes them."""
        if not self._levels:
            low, high = np.where(self.free, np.moveaxis(self._bounds, -1, 0), rates)
            return {"low": low, "high": high}
        levels = [self._levels.get(k, [rate]) for k, rate in enumerate(rates[0])]
        if (self.free | (rates == rates[0])).all():
            return {"actions": dict(enumerate(levels))}
        # A fixed server's rate depends on the state, so each state needs its own list.
        count = math.prod(map(len, levels))
        size_limits.require_room(
            f"{size_limits.figure(count)} combinations of levels in each of {len(rates):,} states",
            "Give fewer levels, or bounds.",
            3 * count * rates.size,
        )
        return {"actions": np.where(self.free, list(itertools.product(*levels)), rates[:, None])}


def _stopped(path: str) -> ModelError:
    return ModelError(f"{path} would stop a busy server with the rate 0. Raise it above 0.")


def best_policy(
    problem: Any, document: dict[str, Any], states: States, choices: Choices, max_steps: int
) -> NaturalOptimum:
    """Run policy iteration, and word its result."""
    if problem.cost is None:
        raise ModelError(
            "cost is missing, so there is nothing to minimize. Add one, as in `qjax example "
            "speed-scaling`."
        )
    if not choices.free.any():
        raise ModelError(
            "No server has bounds or levels, so there is nothing to choose. Add them, or an "
            "[optimize] table."
        )
    policy = control.policy_iteration(
        problem,
        problem.cost,
        criterion=problem.criterion,
        max_steps=max_steps,
        **choices.arguments(problem.rates),
    )
    names = list(itertools.compress(states.servers, choices.free))
    rows = dict(zip(states.names, policy.rates[:, choices.free].tolist(), strict=True))
    chosen = {state: dict(zip(names, row, strict=True)) for state, row in rows.items()}
    objective, history = f"{problem.criterion}_average", policy.history.tolist()
    # The saved table also keeps the servers that were in the file's own.
    tabled = {
        name: k
        for name, k in states.servers.items()
        if choices.free[k] or "rate" not in document["servers"][name]
    }
    return NaturalOptimum(
        objective=objective,
        sense="minimize",
        value=policy.value,
        start_value=float(getattr(control.solve(problem, problem.cost), objective)),
        parameters={
            key_paths.join("rates", state, name): rate
            for state, row in chosen.items()
            for name, rate in row.items()
        },
        converged=policy.converged,
        residual=policy.certificate,
        steps=policy.steps,
        message=_message(policy, max_steps),
        changes={
            "servers": {
                name: {key: x for key, x in table.items() if key != "rate" or name not in tabled}
                for name, table in document["servers"].items()
            },
            "rates": {
                state: {name: row[k] for name, k in tabled.items()}
                for state, row in zip(states.names, policy.rates.tolist(), strict=True)
            },
        },
        details={"policy": chosen, "history": history},
        tables=(
            _policy_table(states, names, rows, problem.replace(rates=policy.rates)),
            Table("History", ("iteration", objective), tuple(enumerate(history))),
        ),
    )


def _policy_table(states: States, names: list[str], rows: dict[str, Any], net: Any) -> Table:
    share = np.asarray(control.solve(net).distribution)
    shown = np.sort(np.argsort(-share, kind="stable")[:_STATES_SHOWN])
    title = "Rates by state"
    if len(shown) < len(share):
        title = f"Rates in the {len(shown)} likeliest of {len(share):,} states (-o saves all)"
    cells = [(states.names[s], *rows[states.names[s]], float(share[s])) for s in shown]
    return Table(title, ("-".join(states.servers), *names, "probability"), tuple(cells))


def _message(policy: control.Policy, max_steps: int) -> str:
    if policy.converged:
        if policy.exhaustive:
            return "No other rates are better in any state, so the policy is optimal."
        return "The search found no better rates in any state."
    left = f"Other rates would still gain up to {policy.certificate:.2g} in some state."
    if policy.steps >= max_steps:
        return f"{left} Raise max_steps."
    return f"{left} They differ too widely to be solved accurately. Narrow the bounds."
