"""Policy iteration: Algorithm 1 for the customer average, and Howard's for the time average.

The Poisson equation of the current policy gives the marginal value of each rate in each state. Each
state then takes the rates whose cost, less their value, is least. That never raises the average
cost, and a policy that no state can improve is optimal. An iteration costs one solution of the
chain and one search over the actions.

References:
    Xia, Chen and Cao (2009), Algorithm 1 and Theorem 4.1.
    Howard (1960), Dynamic Programming and Markov Processes.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qjax._core import validate
from qjax._core.arrays import untraced
from qjax._core.errors import IllConditionedError
from qjax.control import _cost
from qjax.control._chain import CRITERIA, MOST_RESIDUAL, Chain, Poisson
from qjax.control._exact import iterated
from qjax.control._model import Network, concrete, require_untraced
from qjax.control._policies import action_sets, improvement
from qjax.control._policies.box import Box
from qjax.control._policies.bracket import Bracket
from qjax.control._space import label

# A gain counts once it is this many times the rounding in its state's Poisson equation.
_SAFETY = 100
# An iteration is accepted up to this residual, unless the mean cost is this share of the largest.
_ITERATED, _RARE = 1e-13, 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """The end of policy iteration.

    Attributes:
        rates: (S, M) the rate of each server in each state.
        value: the average cost under these rates.
        history: the value at the start and after each iteration.
        converged: whether the equations hold, and no better action was found in any state.
        certificate: the most by which an action was found to break Theorem 4.1's condition (27),
            in units of cost. It is 0 at an optimum.
        steps: how often the policy changed.
        exhaustive: whether every action of a finite set was tried. Otherwise they were searched,
            which can miss the best one under a cost that is not convex and couples the servers.
    """

    rates: np.ndarray = dataclasses.field(repr=False)
    value: float
    history: np.ndarray = dataclasses.field(repr=False)
    converged: bool
    certificate: float
    steps: int
    exhaustive: bool


def policy_iteration(
    net: Network,
    cost: _cost.Cost,
    low: Any = None,
    high: Any = None,
    criterion: str = "customer",
    *,
    actions: Any = None,
    start: Any = None,
    max_steps: int = 100,
) -> Policy:
    """The rates in each state that minimize the average cost.

    Each iteration solves the current policy, and then in each state n takes the rates μ′ with the
    least f(n, μ′) − Σ_k (μ′_k/μ_k,n) c^(f)(n, k). For time it is f(n, μ′) + (B′g)(n). On a tie the
    current rates stay.

    Args:
        cost: cost(n, mu), paid for each unit of time, or a table (S,). +∞ rules rates out.
        low, high: bounds on the rates, in any form that `Network` takes for rates.
        criterion: "customer" for the cost of each completion, or "time".
        actions: in place of bounds, a list of levels for all servers, a dict from each server's
            index or name to its levels, or whole vectors of rates, (A, M) or (S, A, M). A rate of
            0 is used only where the server is idle.
        start: the first policy. By default, the allowed rates nearest to the network's own.
        max_steps: the most changes of policy. With 0, the start is only judged.

    >>> from qjax import control
    >>> net = control.Network([[0, 1], [1, 0]], 1)
    >>> best = control.policy_iteration(net, lambda n, mu: 4 + n @ mu**2, 0.1, 10.0)
    >>> print(f"{best.value:.6f}", best.rates[net.index((1, 0)), 0].round(6), best.converged)
    4.000000 2.0 True
    """
    net = concrete(net, "Policy iteration")
    criterion = validate.choice("criterion", criterion, CRITERIA)
    max_steps = validate.count("max_steps", max_steps)
    with untraced(net), np.errstate(all="ignore"):
        choices = action_sets.choices(net, low, high, actions)
        states = net.states
        function = _cost.batched(cost, states)

        def evaluate(rates: np.ndarray) -> _Evaluated:
            f = known_cost(net, cost, rates) if function is None else function.values(states, rates)
            _cost.require_finite(f, states, rates)
            return _evaluate(net._unchecked(rates=rates), f, criterion)

        # In a large network a quick search serves while it gains. The full one has the last word.
        searched = choices
        if isinstance(choices, Box) and iterated.pays(states):
            searched = Box(choices.low, choices.high, thorough=False)
        now = evaluate(first_policy(net, choices, start))
        history, polished = [now.solved.average], False
        while True:
            bracket = Bracket(states, function, now.solved.marginal)
            better, gain = improvement.step(
                bracket, searched, now.rates, _SAFETY * now.solved.noise
            )
            settled = polished or max_steps == 0 or np.array_equal(better, now.rates)
            ended = len(history) > max_steps if gain.any() else settled
            if ended or (following := _advance(evaluate, now, better, gain)) is None:
                if searched is choices:
                    break
                searched = choices
                continue
            now, polished = following, not gain.any()
            # Giving the rates their last digits is not an iteration.
            history[len(history) - polished :] = [now.solved.average]
    accurate = bool(now.solved.residual <= MOST_RESIDUAL)
    return Policy(
        rates=now.rates,
        value=float(history[-1]),
        history=np.array(history),
        converged=accurate and not gain.any(),
        certificate=float(gain.max() if accurate else max(gain.max(), now.solved.noise.max())),
        steps=len(history) - 1,
        exhaustive=choices.exhaustive,
    )


class _Evaluated(NamedTuple):
    rates: np.ndarray
    distribution: np.ndarray
    solved: Poisson


def _evaluate(net: Network, f: np.ndarray, criterion: str) -> _Evaluated:
    """Solve a policy: by iteration if that pays and proves as accurate, and else by elimination."""
    rates = np.asarray(net.rates)
    if iterated.pays(net.states):
        with contextlib.suppress(IllConditionedError):
            chain = Chain(net, iterate=True)
            solved, pi = chain.attempt(f, criterion), np.asarray(chain.distribution)
            if solved.residual <= _ITERATED and pi @ abs(f) >= _RARE * abs(f).max():
                return _Evaluated(rates, pi, solved)
    chain = Chain(net)
    solved = chain.attempt(f, criterion)
    if not np.isfinite(solved.marginal).all():
        raise IllConditionedError("its potentials are beyond their range")
    return _Evaluated(rates, np.asarray(chain.distribution), solved)


def _advance(
    evaluate: Callable[[np.ndarray], _Evaluated],
    now: _Evaluated,
    better: np.ndarray,
    gain: np.ndarray,
) -> _Evaluated | None:
    """The better policy. If floats cannot solve it, as much of it as they can.

    By Lemma 4.1, taking the better action in any set of states is an improvement.
    """
    changed = np.flatnonzero((better != now.rates).any(1))
    changed = changed[np.argsort(-(now.distribution * gain)[changed], kind="stable")]
    while len(changed):
        rates = now.rates.copy()
        rates[changed] = better[changed]
        try:
            return evaluate(rates)
        except IllConditionedError:
            changed = changed[: len(changed) // 2]
    return None


def known_cost(net: Network, cost: _cost.Cost, rates: np.ndarray) -> np.ndarray:
    """The concrete cost in each state at these rates."""
    table = _cost.table(cost, net.states, rates)
    require_untraced("cost", table)
    return np.asarray(table)


def first_policy(net: Network, choices: action_sets.Choices, start: Any) -> np.ndarray:
    """`start`, which must be allowed, or else the allowed rates nearest to the network's."""
    if start is None:
        return choices.nearest(np.asarray(net.rates))
    rates = action_sets.known_table(net, "start", start)
    allowed = choices.nearest(rates)
    validate.Checks().refuse(
        (abs(allowed - rates) > validate.ROUNDING * rates).any(1),
        lambda n: (
            f"start has the rates {label(rates[n])} in state {label(net.states[n])}, which are "
            f"not allowed. The nearest that are: {label(allowed[n])}."
        ),
    )
    return allowed
