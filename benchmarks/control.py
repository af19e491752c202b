"""An iteration of policy iteration beside one SciPy sparse direct solve of the same chain."""

import multiprocessing
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks import table, timing
from qjax import control
from qjax.control._exact import iterated

SERVERS, POPULATION = 4, 60
LOW, HIGH = 0.5, 2.0


def linear(n: Any, mu: Any) -> Any:
    return n[0] + mu.sum()


def quadratic(n: Any, mu: Any) -> Any:
    return n[0] + (mu**2).sum()


def network(population: int) -> control.Network:
    weights = np.random.default_rng(0).uniform(0.1, 1, (SERVERS, SERVERS)) * (1 - np.eye(SERVERS))
    return control.Network(weights / weights.sum(1, keepdims=True), population)


def generator(net: control.Network, rates: np.ndarray) -> sparse.csr_array:
    states, routing = net.states, np.asarray(net.routing)
    digits = (net.population + 1) ** np.arange(SERVERS)[::-1]
    codes, entries = states @ digits, []
    for k, j in np.argwhere(routing):
        rows = np.flatnonzero(states[:, k])
        targets = np.searchsorted(codes, codes[rows] - digits[k] + digits[j])
        entries.append((rates[rows, k] * routing[k, j], rows, targets))
    values, rows, targets = map(np.concatenate, zip(*entries, strict=True))
    moves = sparse.csr_array((values, (rows, targets)), shape=(len(states), len(states)))
    return moves - sparse.diags_array(moves.sum(1))


def _row(cost: Any, population: int) -> str:
    net = network(population)
    taken, best = timing.seconds(lambda: control.policy_iteration(net, cost, LOW, HIGH))
    peak = table.peak()
    if not best.converged:
        raise RuntimeError(f"Policy iteration did not converge with the {cost.__name__} cost.")

    # Fixing one probability keeps the system sparse, which a row of ones would not.
    ours = np.asarray(control.solve(net.replace(rates=best.rates)).distribution)
    balance, pin = generator(net, best.rates).T.tocsc(), ours.argmax()
    rest = np.delete(np.arange(len(ours)), pin)
    matrix, right = balance[rest][:, rest], -balance[:, [pin]].toarray()[rest, 0]
    direct, weights = timing.seconds(lambda: spsolve(matrix, right))
    theirs = np.insert(weights, pin, 1.0) / (1 + weights.sum())
    if not (gap := abs(theirs - ours).max() / ours.max()) <= 1e-9:
        raise RuntimeError(f"SciPy's distribution differs from qjax's by {gap:.1e}.")

    with mock.patch.object(iterated, "pays", return_value=False):
        slow, eliminated = timing.seconds(lambda: control.policy_iteration(net, cost, LOW, HIGH))
    timing.require_agreement("Elimination", eliminated.value, best.value, 1e-12)
    slow /= len(eliminated.history)

    # Each policy in the history is solved and improved once. Compiling is counted in.
    each = taken / len(best.history)
    return table.row(
        f"Policy iteration, {len(ours):,} states, {cost.__name__} cost: "
        f"each of {len(best.history)} iterations",
        table.duration(each),
        f"with elimination and the full search throughout {table.duration(slow)} "
        f"({table.figure(slow / each)}× qjax); "
        f"costs {each / direct:.2g} × one SciPy spsolve ({table.duration(direct)})",
        "included",
        peak,
    )


def rows(population: int = POPULATION) -> Iterator[str]:
    """Rows like those of `timing.run`, which takes only what `jax.jit` can compile."""
    for cost in (linear, quadratic):
        # A new process, so that its peak memory is this workload's.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield pool.apply(_row, (cost, population))
