"""One network under test, with the autodiff and oracle routes to its derivatives."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from qjax import bcmp
from qjax._arrays import host, namespace
from qjax.bcmp._moments.expectation import Measure

from .._claim import NotApplicable
from .._findings import Finding, agree
from ..oracles import networks as oracle
from ..oracles.differences import complex_step, second_derivative
from . import _networks

_MOST_STATES = 200_000
_NO_TAIL = 1e-18

# The change in each field of a network for a unit change in one parameter.
Direction = dict[str, Any]


def rising(count: np.ndarray) -> np.ndarray:
    """The nondecreasing f of section 4.1."""
    return np.sqrt(count) + (count >= 2)


def _of_state(n: np.ndarray) -> dict[str, np.ndarray]:
    """Functions of the counts (S, M, R) that no polynomial gives."""
    mix = np.sin(np.arange(1.0, n[0].size + 1))
    total = n.sum(2)
    return {
        "general": np.exp(np.cos(n.reshape(len(n), -1) @ mix)) + n.max((1, 2)),
        "group": rising(total[:, ::2].sum(1)),
        "cells": rising(n),
        "queues": total,
    }


def _listed(net: bcmp.Network, cutoff: int) -> dict[str, Any]:
    """The means of `_of_state`, as `bcmp.expectation` finds them, without its `cut`."""
    shapes = {k: v.shape[1:] for k, v in _of_state(np.zeros((1, *net.service_time.shape))).items()}
    flat = bcmp.Batched(lambda n: np.hstack([v.reshape(len(n), -1) for v in _of_state(n).values()]))
    measure = Measure(net, flat, cutoff)
    means = measure.mean(measure.coefficients(flat))
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    return {
        name: means[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def _solved(net: bcmp.Network, cutoff: int) -> dict[str, Any]:
    solution = bcmp.solve(net)
    return {
        "log_g": solution.log_g,
        "means": solution.queue_length,
        "queues": solution.queue_length.sum(1),
        "throughput": solution.station_throughput,
        "visits": bcmp.visit_ratios(net),
    }


def _dependence(net: Any, slopes: Any) -> Any:
    """A factor exp(slopes·parameters), by which Φ depends on every parameter."""
    pairs = zip(jax.tree.leaves(net), jax.tree.leaves(slopes), strict=True)
    return namespace(net).exp(sum((leaf * slope).sum() for leaf, slope in pairs))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _derivative(
    measures: Callable[..., Any], cutoff: int, order: int, net: Any, tangent: Any, slopes: Any
) -> tuple[Any, ...]:
    """The measures and their derivatives up to `order`: each plain, and times `_dependence`."""

    def both(net: bcmp.Network) -> Any:
        factor = _dependence(net, slopes)
        return {name: (value, value * factor) for name, value in measures(net, cutoff).items()}

    def once(net: bcmp.Network) -> tuple[Any, Any]:
        return jax.jvp(both, (net,), (tangent,))

    if order == 1:
        return once(net)
    (values, first), (_, second) = jax.jvp(once, (net,), (tangent,))
    return values, first, second


class Case:
    """A network, and what the claims need to know of it."""

    def __init__(self, net: bcmp.Network, name: str, solver: bool = True) -> None:
        self.net, self.name, self.solver = host(net), name, solver
        self.visits = np.asarray(bcmp.visit_ratios(self.net))
        self.load = self.net.service_time * self.visits
        self.chain = np.array(net.chains)
        self.closed = np.isin(self.chain, self.chain[[n is not None for n in net.population]])
        # The heaviest few stations stand for all of a large network.
        self.stations = sorted(np.argsort(-self.load.sum(1), kind="stable")[:3].tolist())
        leaves = jax.tree.leaves(self.net)
        self._slopes = jax.tree.map(
            lambda x: 1 / (len(leaves) * x.size * np.where(x > 0, x, 1)), self.net
        )
        self.cutoff, self.states = self._list_states()
        self.no_oracle = (
            ""
            if self.states
            else (f"The oracle lists at most {_MOST_STATES:,} states, so it was left out.")
        )
        self._of_states = _of_state(self.states.counts) if self.states else {}

    def _list_states(self) -> tuple[Any, oracle.States | None]:
        fields = vars(self.net)
        for cutoff in (20, 28, 40, 60, 100, 200, 500, 2000):
            size = oracle.count_states(fields, cutoff)
            if size > _MOST_STATES or size * self.load.size > 50 * _MOST_STATES:
                break
            if (states := oracle.States(fields, cutoff)).edge(fields) < _NO_TAIL:
                return cutoff, states
        return None, None

    def need_states(self) -> oracle.States:
        if self.states is None:
            raise NotApplicable(
                f"It needs the list of states, and there are over {_MOST_STATES:,}."
            )
        return self.states

    def cells(self, stations: list[int]) -> list[tuple[int, int]]:
        """Up to two classes with a load at each of these stations."""
        return [(i, r) for i in stations for r in np.flatnonzero(self.load[i])[-2:].tolist()]

    def one_time(self) -> list[int]:
        """Stations whose classes share one time τ_i."""
        times = [
            set(row[used].tolist())
            for row, used in zip(self.net.service_time, self.load > 0, strict=True)
        ]
        order = np.argsort(-self.load.sum(1), kind="stable").tolist()
        found = [i for i in order if len(times[i]) == 1][:2]
        if not found:
            raise NotApplicable("No station gives all its classes one service time.")
        return found

    def time(self, station: int) -> float:
        return float(self.net.service_time[station][self.load[station] > 0].max())

    def along(self, field: str, at: Any, amount: Any = 1.0) -> Direction:
        """The direction of one entry of a field. A table's entry is (owner, position)."""
        tangent = jax.tree.map(np.zeros_like, getattr(self.net, field))
        if isinstance(tangent, tuple):
            tangent[at[0]][at[1]] = amount
        else:
            tangent[at] = amount
        return {field: tangent}

    def along_time(self, station: int) -> Direction:
        return self.along("service_time", station, self.load[station] > 0)

    def _tangent(self, direction: Direction) -> bcmp.Network:
        return jax.tree.map(np.zeros_like, self.net)._unchecked(**direction)

    def moved(self, direction: Direction, step: Any) -> bcmp.Network:
        """The network a real or complex step along the direction, unchecked, for the oracle."""
        return jax.tree.map(lambda x, dx: x + step * dx, self.net, self._tangent(direction))

    def _oracle(self, name: str, net: Any) -> Any:
        fields, states = vars(net), self.need_states()
        if name in ("log_g", "visits"):
            return states.log_g(fields) if name == "log_g" else oracle.visit_ratios(fields)
        if name == "throughput":
            return oracle.station_throughput(states, fields)
        values = states.counts if name == "means" else self._of_states[name]
        weights, flat = states.weights(fields), values.reshape(len(values), -1)
        means = weights.real @ flat + (
            1j * (weights.imag @ flat) if np.iscomplexobj(weights) else 0
        )
        return means.reshape(values.shape[1:])

    def routes(
        self, name: str, direction: Direction, size: float, order: int = 1, dependent: bool = False
    ) -> tuple[Any, Any, Any]:
        """A measure's value, and its derivative by autodiff and by the oracle (or None).

        `size` is that of the parameter. A `dependent` measure is multiplied by `_dependence`.
        """
        tangent = self._tangent(direction)
        listed = name in self._of_states and (name != "queues" or order == 2 or not self.solver)
        if not listed and not self.solver:
            raise NotApplicable("This case serves the claims on the list of states.")
        # On the list of states, one program serves both orders.
        program = (_listed, self.cutoff, 2) if listed else (_solved, 0, order)
        found = _derivative(*program, self.net, tangent, self._slopes)
        value, autodiff = (np.asarray(found[k][name][dependent]) for k in (0, order))
        if self.states is None:
            return value, autodiff, None

        def moved(step: Any) -> Any:
            net = self.moved(direction, step * size)
            return self._oracle(name, net) * (_dependence(net, self._slopes) if dependent else 1)

        slope = complex_step(moved, 0.0) if order == 1 else second_derivative(moved, 0.0, 0.1)
        return value, autodiff, slope / size**order

    def compare(
        self,
        what: str,
        closed_form: Any,
        name: str,
        direction: Direction,
        size: float,
        order: int = 1,
        dependent: bool = False,
        pick: Callable[[Any], Any] = np.asarray,
    ) -> Finding:
        """A closed form against the other routes to the derivative of `pick` of a measure."""
        value, autodiff, slope = self.routes(name, direction, size, order, dependent)
        # A covariance is a difference of terms of the size E[Φ]·E[X].
        crowd = 1 + sum(count or 0 for count in self.net.population)
        return agree(
            f"{what} in {self.name}",
            terms=pick(value) * (crowd / size) ** order,
            closed_form=closed_form,
            autodiff=pick(autodiff),
            oracle=None if slope is None else pick(slope),
        )

    def of_state(self, name: str) -> bcmp.Batched:
        """One of the Φ that need the list of states."""
        self.need_states()
        return bcmp.Batched(lambda n: _of_state(n)[name])

    def theorem(
        self,
        what: str,
        formula: Callable[..., Any],
        direction: Direction,
        size: float,
        order: int = 1,
    ) -> Iterator[Finding]:
        """Test `formula(phi, partial=...)` on a polynomial and a general Φ with parameters."""
        pairs = zip(
            jax.tree.leaves(self._tangent(direction)), jax.tree.leaves(self._slopes), strict=True
        )
        growth = sum((change * slope).sum() for change, slope in pairs)
        tests: list[tuple[str, Any, Any, Any]] = []
        if self.solver:
            declare = functools.partial(bcmp.Polynomial, degree=1, stations=self.stations)
            tests.append(
                ("means", lambda n: n[:, self.stations], declare, lambda x: x[self.stations])
            )
        if self.states:
            tests.append(("general", self.of_state("general").function, lambda f: f, np.asarray))
        for name, of_counts, declare, pick in tests:

            def phi(power: int, of_counts: Any = of_counts) -> bcmp.Batched:
                return bcmp.Batched(
                    lambda n, net: of_counts(n) * _dependence(net, self._slopes) * growth**power
                )

            partials = dict(
                zip(("partial", "second_partial")[:order], (phi(1), phi(2)), strict=False)
            )
            closed_form = formula(declare(phi(0)), cutoff=self.cutoff, **partials)
            if name == "means" and order == 2:
                name, closed_form = "queues", np.sum(closed_form, 1)
            yield self.compare(what, closed_form, name, direction, size, order, True, pick)


@functools.lru_cache(maxsize=1)
def cases(seed: int, thorough: bool) -> list[Case]:
    """Random networks of every kind."""
    rng = np.random.default_rng(seed)
    return [
        Case(
            kind(rng),
            f"the {kind.__name__.replace('_', '-')} network {number}",
            kind is not _networks.one_class,
        )
        for number in range(1, 9 if thorough else 2)
        for kind in _networks.KINDS
    ]


def case_of(net: bcmp.Network) -> Case:
    """The case of a user's own network."""
    return Case(net, "this model")
