"""Small models of the other four families, solved a second way: as chains of events."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax import bcmp, control, loss, markov, polling
from qjax.markov import Event

from .._claim import Claim
from .._findings import Finding, agree
from ._chains import one_seed


def _solved(state: dict[str, Any], events: dict[str, Event]) -> tuple[np.ndarray, np.ndarray, Any]:
    """The states, their probabilities and the events' throughputs."""
    found = markov.solve(markov.Chain(state, events))
    return np.asarray(found.states), np.asarray(found.distribution), found.throughput


def _agree(family: str, solution: Any, **chain: Any) -> Iterator[Finding]:
    for name, value in chain.items():
        yield agree(f"`{name}` of {family}.solve", solver=getattr(solution, name), chain=value)


def _bcmp(seed: int) -> Iterator[Finding]:
    """Two classes think, and then share the two processors of one station."""
    demand, think = np.random.default_rng(seed).uniform(0.5, 2, (2, 2))
    population = {"a": 3, "b": 2}

    def events(name: str, r: int) -> dict[str, Event]:
        def service(s: Any, _: Any) -> Any:
            return s[name] / jnp.maximum((s["a"] + s["b"]) / 2, 1) / demand[r]

        arrival = Event(lambda s, _: (population[name] - s[name]) / think[r], {name: 1})
        return {f"ask_{name}": arrival, f"serve_{name}": Event(service, {name: -1})}

    states, law, flow = _solved(population, events("a", 0) | events("b", 1))
    yield from _agree(
        "bcmp",
        bcmp.solve(bcmp.closed([demand], [3, 2], think, servers=2)),
        queue_length=[law @ states],
        throughput=[flow["serve_a"], flow["serve_b"]],
        utilization=[law @ np.minimum(states.sum(1), 2) / 2],
    )


def _loss(seed: int) -> Iterator[Finding]:
    """Narrow and wide calls share a link of 7 lines."""
    arrival, service = np.random.default_rng(seed).uniform(0.5, 2, (2, 2))

    def events(name: str, i: int, lines: int) -> dict[str, Event]:
        admit = Event(arrival[i], {name: 1}, lambda s: s["narrow"] + 2 * s["wide"] + lines <= 7)
        return {name: admit, f"end_{name}": Event(lambda s, _: service[i] * s[name], {name: -1})}

    states, law, flow = _solved(
        {"narrow": 7, "wide": 7}, events("narrow", 0, 1) | events("wide", 1, 2)
    )
    yield from _agree(
        "loss",
        loss.solve(loss.Network(arrival, service, [[1, 2]], [7])),
        mean=law @ states,
        throughput=[flow["narrow"], flow["wide"]],
        blocking=[law @ (states @ [1, 2] + lines > 7) for lines in (1, 2)],
    )


def _polling(seed: int) -> Iterator[Finding]:
    """One queue under a Bernoulli schedule, whose server is either `serving` or on its way back."""
    arrival, service, switchover, q = np.random.default_rng(seed).uniform(0.1, 0.5, 4)

    def at(serving: int, test: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda s: (s["serving"] == serving) & test(s["n"])

    events = {
        "arrive": Event(arrival, {"n": 1}),
        "begin": Event(1 / switchover, {"serving": 1}, at(0, lambda n: n > 0)),
        "stay": Event(q / service, {"n": -1}, at(1, lambda n: n > 1)),
        "go": Event(lambda s, _: (1 - q * (s["n"] > 1)) / service, {"n": -1, "serving": -1}),
    }
    states, law, _ = _solved({"n": math.inf, "serving": 1}, events)
    solution = polling.solve(polling.System([arrival], service, switchover, q), 40)
    yield from _agree("polling", solution, queue_length=[law @ states[:, 0]])


def _control(seed: int) -> Iterator[Finding]:
    """Four customers among three servers, whose rates depend on the whole state."""
    rng, names = np.random.default_rng(seed), "abc"
    routing, weights = rng.dirichlet(np.ones(3), 3), rng.uniform(0.2, 1, (3, 3))

    def move(i: int, j: int) -> Event:
        def rate(s: Any, _: Any) -> Any:
            return routing[i, j] * sum(w * s[v] for w, v in zip(weights[i], names, strict=True))

        change = {names[i]: -1, names[j]: 1} if i != j else {}
        return Event(rate, change, lambda s: s[names[i]] > 0)

    events = {names[i] + names[j]: move(i, j) for i, j in np.ndindex(3, 3)}
    found = markov.solve(markov.Chain(dict.fromkeys(names, 4), events, start={"a": 4}))
    yield from _agree(
        "control",
        control.solve(control.Network(routing, 4, lambda n: weights @ n)),
        distribution=found.distribution,
        server_throughput=[sum(float(found.throughput[i + j]) for j in names) for i in names],
    )


CLAIMS = [
    Claim(f"markov/{family}", f"{model} has the same means as its chain of events", check, one_seed)
    for family, model, check in [
        ("bcmp", "A closed network of two classes", _bcmp),
        ("loss", "A link with calls of two widths", _loss),
        ("polling", "A polling system with a Bernoulli schedule", _polling),
        ("control", "A closed network with state-dependent rates", _control),
    ]
]
