"""One network under test, with the autodiff and oracle routes to its derivatives."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from qjax import bcmp

from .._claim import NotApplicable
from .._findings import Finding, agree
from .._modes import Modes
from ..oracles import network_inputs, network_measures
from ..oracles import networks as oracle
from ..oracles.differences import complex_step, second_derivative
from ._autodiff import Derivatives, Measures, inner, listed, of_state, solved, visits

_MOST_STATES = 200_000
_NO_TAIL = 1e-18

# The change in each field of a network for a unit change in one parameter.
Direction = dict[str, Any]


class Case:
    """A network, and what the claims need to know of it.

    Args:
        fields: the same network as the oracle reads it.
        solver: whether autodiff goes through `solve` where it can, and not only `expectation`.
        order: the highest order of derivative that its claims take.
    """

    def __init__(
        self, net: bcmp.Network, fields: Any, name: str, solver: bool = True, order: int = 1
    ) -> None:
        # Only the claim on times reads the targets, which would slow the programs of the others.
        self.stated, nothing = jax.tree.map(np.asarray, net), (None,) * len(net.chains)
        self.net = self.stated._unchecked(wait_target=nothing, percentiles=((),) * len(nothing))
        self.fields = fields
        self.name, self.solver, self.order = name, solver, order
        self.visits = oracle.visit_ratios(fields)
        self.load = fields["service_time"] * self.visits
        self.chain = np.array(fields["chains"])
        self.closed = np.isin(self.chain, self.chain[[n is not None for n in fields["population"]]])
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
        self._derivatives: dict[tuple[Any, ...], Derivatives] = {}

    @classmethod
    def built(cls, build: Callable[[Any], Any], name: str, **options: Any) -> "Case":
        """The case of `build(make)`, where `make` holds the library's or the oracle's builders."""
        return cls(build(bcmp), build(network_inputs), name, **options)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The oracle's probability of each state."""
        return self.need_states().weights(self.fields)

    @functools.cached_property
    def customers(self) -> float:
        """The size of a count: 1, the closed populations, and the open customers' r.m.s. number.

        A covariance with a count, and so a derivative, is a difference of terms that are this many
        times the mean.
        """
        closed = 1 + sum(count or 0 for count in self.fields["population"])
        if self.states is not None:
            held = self.states.counts[:, :, ~self.closed].sum((1, 2))
            return closed + float(self.weights @ held**2) ** 0.5
        return closed + float(np.asarray(bcmp.solve(self.net).queue_length)[:, ~self.closed].sum())

    def _list_states(self) -> tuple[Any, oracle.States | None]:
        fields = self.fields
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

    def tangent(self, direction: Direction) -> bcmp.Network:
        """The direction as a pytree like the network."""
        return jax.tree.map(np.zeros_like, self.net)._unchecked(**direction)

    def moved(self, direction: Direction, step: Any) -> Any:
        """The oracle's fields a real or complex step along the direction."""
        own = {name: self.fields[name] for name in direction}
        return self.fields | jax.tree.map(lambda x, dx: x + step * dx, own, direction)

    def slope(self, f: Callable[[Any], Any], direction: Direction, size: float, order: int) -> Any:
        """The oracle's derivative of `f(fields)`, for a parameter of this size."""

        def moved(step: Any) -> Any:
            return f(self.moved(direction, step * size))

        if order == 1:
            return complex_step(moved, 0.0) / size
        # The normalizing constant may have a complex zero as near as 1 / customers.
        return second_derivative(moved, 0.0, min(0.1, 0.3 / self.customers)) / size**2

    def derivatives(self, measures: Measures, option: Any, order: int = 1) -> Derivatives:
        """The autodiff route to these measures."""
        if (key := (measures, option, order)) not in self._derivatives:
            self._derivatives[key] = Derivatives(measures, option, self.net, order)
        return self._derivatives[key]

    @functools.cached_property
    def _of_states(self) -> dict[str, np.ndarray]:
        return of_state(self.states.counts) if self.states else {}

    def _oracle(self, name: str, fields: Any) -> Any:
        if name == "visits":
            return oracle.visit_ratios(fields)
        if name not in self._of_states:
            return network_measures.solution(self.need_states(), fields)[name]
        values, weights = self._of_states[name], self.need_states().weights(fields)
        real, imaginary = np.tensordot([weights.real, weights.imag], values, 1)
        return real + 1j * imaginary

    def routes(
        self,
        name: str,
        direction: Direction,
        size: float,
        order: int = 1,
        dependent: bool = False,
        pick: Callable[[Any], Any] = np.asarray,
    ) -> tuple[Any, Modes, Any]:
        """`pick` of a measure, and its derivative by autodiff and by the oracle (or None).

        `size` is that of the parameter. A `dependent` measure is multiplied by `_dependence`.
        """
        tangent = self.tangent(direction)
        by_solver = name in ("queue_length", "queues") and order == 1 and self.solver
        if name == "visits":
            derivatives = self.derivatives(visits, None)
        elif name in self._of_states and not by_solver:
            # On the list of states, one program serves both orders.
            derivatives = self.derivatives(listed, self.cutoff, max(order, self.order))
        elif self.solver:
            derivatives = self.derivatives(solved, "exact", order)
        else:
            raise NotApplicable("This case serves the claims on the list of states.")
        value, modes = derivatives.modes(name, pick, tangent, order)
        factor = self._dependence(self.net) if dependent else 1.0
        growth = inner(tangent, self._slopes) * dependent

        def with_factor(*slopes: Any) -> Any:
            """Leibniz's rule, for a factor that grows exponentially."""
            lower = growth * value if order == 1 else growth * (2 * slopes[0] + growth * value)
            return factor * (slopes[-1] + lower)

        autodiff = Modes(*map(with_factor, *modes))
        if self.states is None and name != "visits":
            return factor * value, autodiff, None

        def mean(fields: Any) -> Any:
            return pick(self._oracle(name, fields))

        slopes = [self.slope(mean, direction, size, k + 1) for k in range(order)]
        return factor * value, autodiff, with_factor(*slopes)

    def _dependence(self, net: bcmp.Network) -> Any:
        """A factor exp(slopes·parameters), by which Φ depends on every parameter."""
        return np.exp(inner(net, self._slopes))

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
        value, autodiff, slope = self.routes(name, direction, size, order, dependent, pick)
        return agree(
            f"{what} in {self.name}",
            terms=value * (self.customers / size) ** order,
            closed_form=closed_form,
            autodiff=autodiff,
            oracle=slope,
        )

    def of_state(self, name: str) -> bcmp.Batched:
        """One of the Φ that need the list of states."""
        self.need_states()
        return bcmp.Batched(lambda n: of_state(n)[name])

    def theorem(
        self,
        what: str,
        formula: Callable[..., Any],
        direction: Direction,
        size: float,
        order: int = 1,
    ) -> Iterator[Finding]:
        """Test `formula(phi, partial=...)` on a polynomial and a general Φ with parameters."""
        growth = inner(self.tangent(direction), self._slopes)
        linear = functools.partial(bcmp.Polynomial, degree=1, stations=self.stations)
        tests: list[tuple[str, Any, Any, Any]] = [
            ("queue_length", lambda n: n[:, self.stations], linear, lambda x: x[self.stations])
        ]
        if self.states:
            tests.append(("general", self.of_state("general").function, lambda f: f, np.asarray))
        for name, of_counts, declare, pick in tests:

            def phi(power: int, of_counts: Any = of_counts) -> bcmp.Batched:
                return bcmp.Batched(
                    lambda n, net: of_counts(n) * self._dependence(net) * growth**power
                )

            partials = dict(
                zip(("partial", "second_partial")[:order], (phi(1), phi(2)), strict=False)
            )
            closed_form = formula(declare(phi(0)), cutoff=self.cutoff, **partials)
            if name == "queue_length" and order == 2:
                name, closed_form = "queues", np.sum(closed_form, 1)
            yield self.compare(what, closed_form, name, direction, size, order, True, pick)
