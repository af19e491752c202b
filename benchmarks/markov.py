"""Chains of a user's own beside Storm, which is asked for a long-run average with its defaults."""

import itertools
import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import table, timing
from qjax import markov

# The mean number in T(k, c), to the digits that independent solutions share.
ANSWERS = {(4, 15): 15.4516655263, (4, 25): 18.7340114516, (3, 99): 16.49715066}


def rates_of(queues: int) -> np.ndarray:
    return np.append(0.9, np.linspace(1, 1.2, queues))


def tandem(rates: Any, room: int) -> markov.Chain:
    """Queues in a line, each of which stops while the next is full."""
    names = [f"q{k}" for k in range(len(rates) - 1)]
    changes = [
        {names[0]: 1},
        *({a: -1, b: 1} for a, b in itertools.pairwise(names)),
        {names[-1]: -1},
    ]
    events = {f"e{k}": markov.Event(lambda s, p, k=k: p[k], c) for k, c in enumerate(changes)}
    return markov.Chain(dict.fromkeys(names, room), events, rates)


def mean_of(room: int) -> Callable[[Any], jax.Array]:
    """The mean number by `markov.solve`, with its tests of convergence. NaN if one fails."""

    def mean(rates: Any) -> jax.Array:
        solution = markov.solve(tandem(rates, room))
        value = solution.distribution @ solution.states.sum(1)
        return jax.numpy.where(solution.converged, value, np.nan)

    return mean


def storm(queues: int, room: int) -> Callable[[], float]:
    """Storm's solve. Building its model is not timed, as listing the states is not for qjax."""
    import stormpy

    rates, last = rates_of(queues), queues - 1
    lines = [f"q{k} : [0..{room}] init 0;" for k in range(queues)]
    lines += [f"<> q0<{room} -> {rates[0]} : (q0'=q0+1);"]
    lines += [
        f"<> q{k}>0 & q{k + 1}<{room} -> {rates[k + 1]} : (q{k}'=q{k}-1) & (q{k + 1}'=q{k + 1}+1);"
        for k in range(last)
    ]
    lines += [f"<> q{last}>0 -> {rates[-1]} : (q{last}'=q{last}-1);"]
    reward = "+".join(f"q{k}" for k in range(queues))
    text = ["ctmc", "module line", *lines, "endmodule", f'rewards "n" true : {reward}; endrewards']
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "line.sm")).write_text("\n".join(text))
        program = stormpy.parse_prism_program(str(path))
    wanted = stormpy.parse_properties('R{"n"}=? [LRA]', program)
    model = stormpy.build_model(program, wanted)
    first = model.initial_states[0]
    return lambda: stormpy.model_checking(model, wanted[0]).get_value(first)


def _beside_storm(queues: int, room: int, turns: int) -> Iterator[str]:
    name, rates, mean = f"T({queues}, {room})", rates_of(queues), mean_of(room)
    solve, both = timing.compiled(mean, rates), timing.compiled(jax.value_and_grad(mean), rates)
    calls = {"solve": solve.call, "both": both.call, "Storm": storm(queues, room)}
    # Each call takes seconds, and is already compiled, so a few turns serve.
    runs = [{key: timing.seconds(call) for key, call in calls.items()} for _ in range(turns)]
    own, with_gradient, peer = (min(run[key][0] for run in runs) for key in calls)
    ours, theirs = runs[0]["solve"][1], runs[0]["Storm"][1]
    timing.require_agreement(name, ANSWERS[queues, room], ours, 1e-9)
    timing.require_agreement(f"{name}: Storm", theirs, ours, 1e-4)
    beside = (
        f"Storm {table.duration(peer)} ({table.figure(peer / own)}× qjax), and its answer differs "
        f"by {abs(theirs / ours - 1):.1e}",
        f"costs {table.figure(with_gradient / own)} × a solve",
    )
    for what, taken, words, program in zip(
        ("solve", "value and gradient"), (own, with_gradient), beside, (solve, both), strict=True
    ):
        costs = table.duration(program.compile_time), table.megabytes(program.memory)
        yield table.row(f"{name}: {what}", table.duration(taken), words, *costs)


def _million() -> str:
    rates, mean = rates_of(3), mean_of(99)
    listing = timing.seconds(lambda: len(tandem(rates, 99)._list({}, {})))[0]
    both = timing.compiled(jax.value_and_grad(mean), rates)
    taken, (value, _) = timing.seconds(both.call)
    timing.require_agreement("T(3, 99)", ANSWERS[3, 99], value, 1e-9)
    peak = table.peak()
    solve = timing.seconds(timing.compiled(mean, rates).call)[0]
    return table.row(
        "T(3, 99): value and gradient",
        table.duration(taken),
        f"costs {table.figure(taken / solve)} × a solve ({table.duration(solve)}); listing the "
        f"states takes {table.duration(listing)}",
        table.duration(both.compile_time),
        peak,
    )


def rows() -> Iterator[str]:
    # A new process, so that its peak memory is this workload's. It inherits this one's, so far.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        million = pool.apply(_million)
    yield from _beside_storm(4, 15, turns=3)
    yield from _beside_storm(4, 25, turns=1)
    yield million
