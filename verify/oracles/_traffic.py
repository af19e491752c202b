"""The traffic equations (2.7)-(2.8) of Liu and Nain (1991), for real or complex fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Fields = Mapping[str, Any]


@dataclass(frozen=True)
class Chain:
    """The customers that share one population, and how they load the network.

    Attributes:
        classes: the classes that belong to it.
        population: its customers if it is closed, and None if it is open.
        reached: (M, R) whether its customers can get to each station and class.
        visits: (M, R) θ.
        flow: (M, R) θ for a closed chain, and Λθ for an open one.
        jobs: (R,) the jobs of each class that start, on the scale of `flow`.
        think_time: the time spent thinking in one cycle of a closed chain.
    """

    classes: list[int]
    population: int | None
    reached: np.ndarray
    visits: np.ndarray
    flow: np.ndarray
    jobs: np.ndarray
    think_time: complex = 0.0


def chains(fields: Fields) -> list[Chain]:
    """The chains in the order of their labels."""
    labels = np.asarray(fields["chains"])
    members = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    if fields["routing"] is None:
        return [_by_visits(fields, r) for (r,) in members]
    return [
        (_open if all(fields["population"][r] is None for r in classes) else _closed)(
            fields, classes
        )
        for classes in members
    ]


def _by_visits(fields: Fields, r: int) -> Chain:
    shape = np.shape(fields["service_time"])
    visits = np.ones(shape) if fields["visits"] is None else np.asarray(fields["visits"])
    own = np.arange(shape[1]) == r
    visits, population = visits * own, fields["population"][r]
    if population is None:
        rate = np.asarray(fields["arrival_rate"])[r]
        return Chain([r], None, visits != 0, visits, visits * rate, own * rate)
    think_time = np.asarray(fields["think_time"])[r]
    return Chain([r], population, visits != 0, visits, visits, 1.0 * own, think_time)


def _open(fields: Fields, classes: list[int]) -> Chain:
    moves = _moves(fields, classes)
    entry = _entry(fields) * np.isin(np.arange(moves.shape[1]), classes)
    rates = np.asarray(fields["arrival_rate"])
    total = rates[classes].sum()
    # With no arrivals (2.8) is 0/0, and θ is that of a lone customer of the first class.
    shares = rates / total if total != 0 else np.arange(len(rates)) == classes[0]
    reached = _reach(moves, entry != 0)
    visits = _passes(moves, entry * shares, reached)
    flow = _passes(moves, entry * rates, reached)
    jobs = (entry * rates).sum(axis=0) + _switches(moves, flow)
    return Chain(classes, None, reached, visits, flow, jobs)


def _closed(fields: Fields, classes: list[int]) -> Chain:
    moves = _moves(fields, classes)
    sums = moves.sum(axis=(2, 3), keepdims=True)
    moves = moves / np.where(sums == 0, 1, sums)
    lead = next((r for r in classes if fields["population"][r]), classes[0])
    start = np.zeros(moves.shape[:2])
    start[np.argmax(_entry(fields)[:, lead].real), lead] = 1
    reached = _reach(moves, start != 0)
    # θ counts the passes from one departure of the reference pair until the return to it.
    visits = _passes(moves * (1 - start), start, reached)
    jobs = _switches(moves, visits)
    jobs[lead] = 1
    population = sum(fields["population"][r] or 0 for r in classes)
    think_time = jobs @ np.asarray(fields["think_time"])
    return Chain(classes, population, reached, visits, visits, jobs, think_time)


def _switches(moves: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The rate of switches into each class from the others."""
    between = np.einsum("ir,irjs->rs", flow, moves)
    return (between * (1 - np.eye(len(between)))).sum(axis=0)


def _entry(fields: Fields) -> np.ndarray:
    if fields["entry"] is not None:
        return np.asarray(fields["entry"])
    first_station = np.zeros(np.shape(fields["service_time"]))
    first_station[0] = 1
    return first_station


def _moves(fields: Fields, classes: list[int]) -> np.ndarray:
    """The (M, R, M, R) probabilities of the moves within one chain."""
    m, r = np.shape(fields["service_time"])
    routing = np.asarray(fields["routing"])
    if routing.ndim < 4:
        routing = np.einsum("rij,rs->irjs", np.broadcast_to(routing, (r, m, m)), np.eye(r))
    inside = np.isin(np.arange(r), classes)
    return routing * inside[:, None, None] * inside


def _reach(moves: np.ndarray, reached: np.ndarray) -> np.ndarray:
    while True:
        further = reached | (moves[reached] != 0).any(axis=0)
        if (further == reached).all():
            return reached
        reached = further


def _passes(moves: np.ndarray, source: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Solve x = source + xP on the reached pairs. The others may form loops with no exit."""
    inner = moves[reached][:, reached]
    passes = np.zeros(source.shape, dtype=np.result_type(inner, source, float))
    passes[reached] = np.linalg.solve(np.eye(len(inner)) - inner.T, source[reached])
    return passes
