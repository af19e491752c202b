"""The chains of `qjax verify`: between them they reach every algorithm of the solver."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from qjax import markov
from qjax.markov import Event

from ._case import Case

# Two stations in tandem, where a full second station blocks the first. Some arrivals come in pairs,
# and some customers give up. One route has rate 0, and one event is only counted.
_TANDEM = {
    "arrive": Event(lambda s, p: p["arrival"] / (1 + 0.01 * s["b"]), {"n": 1}),
    "pair": Event(lambda s, p: p["arrival"] ** 2 / 20, {"n": 2}, when=lambda s: s["b"] < 1),
    "move": Event(lambda s, p: p["service"][0], {"n": -1, "b": 1}),
    "leave": Event(lambda s, p: p["service"][1] * jnp.minimum(s["b"], 2), {"b": -1}),
    "give_up": Event(lambda s, p: s["n"] / p["patience"], {"n": -1}, when=lambda s: s["n"] > 1),
    "bypass": Event(lambda s, p: p["bypass"], {"n": -1}),
    "inspect": Event(0.3, {}, when=lambda s: s["b"] > 0),
}
# A queue whose server, of rate 1, fails and is repaired whether it is busy or not.
_BREAKDOWNS = {
    "arrive": Event(lambda s, p: p["arrival"], {"n": 1}),
    "leave": Event(lambda s, p: s["up"], {"n": -1}),
    "fail": Event(lambda s, p: p["failure"], {"up": -1}),
    "mend": Event(lambda s, p: p["repair"], {"up": 1}),
}


def _tandem(rng: np.random.Generator, first: int, second: int, **options: Any) -> Case:
    parameters = {
        "arrival": rng.uniform(0.8, 1.2),
        "service": rng.uniform([0.9, 0.5], [1.3, 0.7]),
        "patience": rng.uniform(2, 4) * first,
        "bypass": 0.0,
    }
    measures = {
        "cost": lambda s, p: s["n"] - p["service"][1] ** 2 * s["b"],
        "full": lambda s, p: s["n"] == first,
    }
    return Case(
        markov.Chain({"n": first, "b": second}, _TANDEM, parameters, {"n": 2}, measures=measures),
        f"a tandem of {first + 1} by {second + 1} states",
        runs="elimination",
        until=lambda s: s["n"] + s["b"] >= 6,
        avoid=lambda s: s["n"] + s["b"] == 0,
        seed=int(rng.integers(2**32)),
        **options,
    )


def breakdowns(room: float, rates: Any) -> markov.Chain:
    """The queue whose server breaks down, with these rates of arrival, failure and repair."""
    parameters = dict(zip(["arrival", "failure", "repair"], rates, strict=True))
    measures = {"length": lambda s, p: s["n"]}
    if room < math.inf:
        measures["full"] = lambda s, p: s["n"] == room
    return markov.Chain({"n": room, "up": 1}, _BREAKDOWNS, parameters, {"up": 1}, measures=measures)


def _narrow(rng: np.random.Generator, algorithm: str) -> Case:
    """A load near 1 spreads the probability over all its states."""
    return Case(
        breakdowns(109, rng.uniform([0.85, 0.09, 0.95], [0.9, 0.11, 1.05])),
        f"a queue of 110 by 2 states, by {algorithm}",
        algorithm=algorithm,
        runs=algorithm,
        until=lambda s: s["n"] >= 4,
        timed=algorithm == "elimination",
        seed=int(rng.integers(2**32)),
    )


def _generator(rates: np.ndarray, form: Any, name: str, timed: bool) -> Case:
    return Case(
        markov.from_generator(form(rates - np.diag(rates.sum(1))), start=1),
        name,
        runs="elimination",
        until=lambda s: s["state"] == 6,
        avoid=lambda s: s["state"] == 3,
        timed=timed,
    )


class Chains(NamedTuple):
    """One chain for each algorithm, and two whose states do not all lead to each other."""

    small: Case  # dense GTH, and squaring
    narrow: Case  # state reduction, and uniformization
    wide: Case  # sparse LU
    iterated: Case
    transient: Case
    trapped: Case


@functools.lru_cache(maxsize=1)
def chains(seed: int, thorough: bool) -> Chains:
    """Each shape of a transient compiles a program, so only a thorough run tries them all."""
    rng = np.random.default_rng(seed)
    passing, trapped = rng.uniform(0.2, 2, (2, 7, 7)) * (1 - np.eye(7))
    passing[2:, :2] = trapped[4] = trapped[5:, :5] = 0
    return Chains(
        _tandem(rng, 5, 3),
        _narrow(rng, "elimination"),
        _tandem(rng, 43, 43, timed=thorough),
        _narrow(rng, "iteration"),
        _generator(passing, sparse.csr_array, "a sparse generator with transient states", thorough),
        _generator(trapped, np.asarray, "a dense generator with two closed classes", thorough),
    )


def cases(seed: int, thorough: bool) -> list[Case]:
    """All the chains."""
    return list(chains(seed, thorough))


def smallest(seed: int, thorough: bool) -> list[Case]:
    """For a claim that is slow to compile: the small chain, or all in a thorough run."""
    return cases(seed, thorough)[: None if thorough else 1]


def one_seed(seed: int, thorough: bool) -> range:
    """The cases of a claim that draws its own chains: one seed, or four in a thorough run."""
    return range(seed, seed + (4 if thorough else 1))
