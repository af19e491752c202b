"""Chains that several files of tests use."""

import itertools
import math

import numpy as np
import pytest

from qjax.markov import Chain, Event


@pytest.fixture(scope="session")
def queue():
    """One server of rate 1, with the arrival rate as its parameter."""

    def build(arrival, room=math.inf, **options):
        events = {"arrive": Event(lambda s, p: p, {"n": 1}), "leave": Event(1.0, {"n": -1})}
        return Chain({"n": room}, events, arrival, **options)

    return build


@pytest.fixture(scope="session")
def tandem():
    """Queues in a line, each of which stops while the next is full. Arrivals come first in p."""

    def build(queues, room, rates=None):
        names = [f"q{k}" for k in range(queues)]
        moves = [{a: -1, b: 1} for a, b in itertools.pairwise(names)]
        changes = [{names[0]: 1}, *moves, {names[-1]: -1}]
        events = {f"e{k}": Event(lambda s, p, k=k: p[k], c) for k, c in enumerate(changes)}
        rates = np.append(0.9, np.linspace(1, 1.2, queues)) if rates is None else rates
        return Chain(dict.fromkeys(names, room), events, rates)

    return build
