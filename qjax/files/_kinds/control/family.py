"""From a control file to its model, and from the solution to named results."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from qjax import control
from qjax._core import key_paths
from qjax._core.arrays import Values, host, is_traced
from qjax._core.counts import Count
from qjax._core.errors import ModelError
from qjax._core.validate import ROUNDING
from qjax.control import Problem
from qjax.files._family import Covariance, Family, Focus, NaturalOptimum, Table
from qjax.files._kinds.control import tables
from qjax.files._kinds.control.cost import parse as parse_cost
from qjax.files._kinds.control.policy import Choices, best_policy
from qjax.files._kinds.control.schema import ControlSection
from qjax.files._kinds.control.states import States
from qjax.files._kinds.control.tables import BY_SERVER, COSTS
from qjax.files._parameters import Parameters, Place
from qjax.files._schema import member


class ControlFamily(Family):
    """Reads a `control.Problem`, and names the parts of its `control.Solution`."""

    schema = ControlSection

    def __init__(self, document: dict[str, Any]) -> None:
        self._document, self._servers = document, document["servers"]
        self._states = States(list(self._servers), document["population"])
        self._criterion = document.get("criterion", "customer")
        self.parameters = Parameters()
        self.parameters.count(("population",), document["population"], 1)
        self._declare_rates()
        self._declare_routing()
        self._declare_cost()
        self._choices = Choices(document, self._states)
        self.results = [("throughput",)]
        self.results += [("servers", name, key) for key in BY_SERVER for name in self._servers]
        if self._cost is not None:
            self.results += [(key,) for key in COSTS]
            self.extras = {("criterion",): self._criterion}
        self.results += [("distribution", name) for name in self._states.names]

    def _declare_rates(self) -> None:
        shape, tabled = self._states.counts.shape, set()
        self.parameters.array("rates", *shape)
        for place, state, k, rate in self._states.entries("rates", self._document):
            self.parameters.number(place, rate, "rates", [state * shape[1] + k])
            tabled.add(k)
        for k, (name, table) in enumerate(self._servers.items()):
            place = ("servers", name, "rate")
            if "rate" in table and k in tabled:
                raise ModelError(
                    f"{key_paths.join(*place)} is given, and [rates] covers that server too. "
                    "Remove one of the two."
                )
            if "rate" in table:
                cells = range(k, math.prod(shape), shape[1])
                self.parameters.number(place, table["rate"], "rates", cells)
            elif k not in tabled:
                raise ModelError(
                    f"{key_paths.join(*place)} is missing. Add it, or give the server's rate in "
                    "each state in a [rates] table."
                )

    def _declare_routing(self) -> None:
        servers = self._states.servers
        routing = self.parameters.array("routing", len(servers), len(servers))
        for name, k in servers.items():
            place, row = ("servers", name, "routing"), self._servers[name]["routing"]
            if isinstance(row, str):
                routing[k, member(row, servers, "server", *place)] = 1.0
                continue
            entries = [
                ((*place, to), share, [k * len(servers) + member(to, servers, "server", *place)])
                for to, share in row.items()
            ]
            if abs((total := sum(row.values())) - 1) > ROUNDING:
                raise ModelError(
                    f"{key_paths.join(*place)} sums to {total:.12g}. Make it sum to 1: no customer "
                    "leaves a closed network."
                )
            self.parameters.row("routing", entries)

    def _declare_cost(self) -> None:
        constants = self._document.get("constants", {})
        self.parameters.array("constants", len(constants))
        for k, (name, value) in enumerate(constants.items()):
            place = ("constants", name)
            self.parameters.number(place, value, "constants", [k], domain=(-math.inf, math.inf))
        self._cost = None
        if "cost" in self._document:
            text = self._document["cost"]
            self._cost = parse_cost(text, list(self._servers), list(constants))

    def assemble(self, arrays: Mapping[str, Values], counts: Mapping[str, Count]) -> Problem:
        cost = None
        if self._cost is not None:
            cost = jax.tree_util.Partial(self._cost, arrays["constants"])
        problem = Problem(
            arrays["routing"],
            self._document["population"],
            arrays["rates"],
            server_names=list(self._servers),
            cost=cost,
            criterion=self._criterion,
        )
        if cost is not None and not is_traced(arrays):
            costs = _costs(host(problem))
            if not np.isfinite(costs).all():
                # The solver refuses such a cost before it starts, and names the state.
                control.solve(host(problem), costs)
        return problem

    def measure(self, model: Any, **options: Any) -> tuple[list[Values], None]:
        same = isinstance(model, Problem) and model.states.shape == self._states.counts.shape
        if not same or (model.cost is None) != (self._cost is None):
            raise ModelError(
                "The model has other servers, customers or costs than this file. Make it with "
                "this file's build, or solve it with control.solve."
            )
        model = host(model)
        solution = host(control.solve(model, model.cost and _costs(model)))
        blocks = [
            solution.throughput,
            solution.server_throughput,
            solution.queue_length,
            solution.queue_length / solution.server_throughput,
            solution.utilization,
            solution.server_throughput / solution.utilization,
        ]
        if model.cost is not None:
            averages = {"customer": solution.customer_average, "time": solution.time_average}
            blocks += [averages[model.criterion], *averages.values()]
        return [*blocks, solution.distribution], None

    def optimum(self, model: Any, search: dict[str, Any], **options: Any) -> NaturalOptimum:
        if "tolerance" in search:
            raise ModelError(
                "Policy iteration stops when no state can be improved, so it takes no tolerance. "
                "Leave it out."
            )
        max_steps = search.get("max_steps", 1000)
        return best_policy(host(model), self._document, self._states, self._choices, max_steps)

    def focus(self, output: dict[str, Any]) -> Focus:
        load: Place | str = ("population",)
        if "rates" in self._document or "bounds" in self._document:
            load = "The file lists its states one by one, so the population cannot vary."
        totals: list[Place] = (
            [("throughput",)] if self._cost is None else [("throughput",), ("cost",)]
        )
        sections = [self._document, *self._servers.values()]
        choice = any("bounds" in table or "levels" in table for table in sections)
        return Focus(
            busy=[("servers", name, "utilization") for name in self._servers],
            meaning="A server's utilization is the share of time in which it has a customer.",
            ranked=totals[-1],
            load=load,
            curves=[[total] for total in totals],
            optimize=choice and self._cost is not None,
        )

    def covariance(self, model: Any) -> Covariance:
        share, counts = host(control.solve(host(model), None).distribution), self._states.counts
        centred = counts - share @ counts
        return Covariance("customers", "server", list(self._servers), centred.T * share @ centred)

    def tables(self, output: dict[str, Any]) -> list[Table]:
        return tables.tables(output)

    def notes(self, output: dict[str, Any]) -> list[str]:
        return tables.notes(output)


def _costs(problem: Any) -> Values:
    """The cost in every state, (S,). The arithmetic takes whole columns, so nothing compiles."""
    return problem.cost(problem.states.T, problem.rates.T) + np.zeros(len(problem.states))
