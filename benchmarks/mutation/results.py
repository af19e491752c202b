"""Many results of each family, to tell whether a mutant changes any.

The models share nothing with the checker's. No right answer is needed, only the unchanged code's.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax import bcmp, control, loss, polling, psa

# A name, and how to compute the result.
Results = Iterator[tuple[str, Callable[[], Any]]]
# These say how a result was found, and have no right value.
_RECORDS = ("error", "terms", "residual", "steps", "certificate", "history", "cut")


def numbers(result: Any) -> list[Any]:
    """The arrays of a result, without its text and its records of effort."""
    fields = getattr(result, "_asdict", lambda: getattr(result, "__dict__", None))()
    if isinstance(result, jax.Array | np.ndarray | float | int | np.generic):
        return [result]
    if fields:
        result = [v for k, v in fields.items() if k not in _RECORDS and not k.startswith("_")]
    if isinstance(result, dict):
        result = list(result.values())
    parts = result if isinstance(result, list | tuple) else ()
    return [array for part in parts for array in numbers(part)]


def _waves(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.cos(np.arange(1.0, x.size + 1)).reshape(x.shape), tree)


def _in_both_modes(f: Callable[[Any], Any], at: Any, second: bool = False) -> Any:
    """The value, and one derivative in each mode. Probabilities stay as they are."""

    def floats(x: Any) -> list[Any]:
        return [a for a in numbers(f(x)) if jnp.result_type(a) == jnp.float64]

    def slope(x: Any) -> Any:
        return jax.jvp(floats, (x,), (jax.tree.map(jnp.multiply, at, _waves(at)),))

    def everything(x: Any) -> Any:
        value, pull = jax.vjp(floats, x)
        weights = jax.tree.map(lambda v, w: jnp.where(jnp.isnan(v), 0, w), value, _waves(value))
        found = slope(x), jax.tree.leaves(pull(weights))
        return (found, jax.jvp(slope, (x,), (x,))[1]) if second else found

    return jax.jit(everything)(at)


def networks() -> Results:
    u = partial(np.random.default_rng(101).uniform, 0.2, 1.3)
    moves = u((3, 2, 3, 2))
    moves /= moves.sum((2, 3), keepdims=True)
    nets = {
        "single": bcmp.mixed(
            u((4, 4)), [4, 2, None, 3], [0, 0, 0.3, 0], [1.5, 0, 0, 0.4], [1, 1, math.inf, 1]
        ),
        "tables": bcmp.Network(
            u((3, 3)),
            visits=u((3, 3)),
            population=[3, None, None],
            arrival_rate=[0, 0.2, 0.9],
            think_time=[0.7, 0, 0],
            limit=[None, None, 3],
            servers=[3, 1, math.inf],
            rates={1: [1.3, 0.8, 1.9]},
            arrival_factor={1: [1.2, 0.7, 0.4], 2: [0.9, 1.4]},
        ),
        "switching": bcmp.routed(u((3, 2)), moves, population=[3, 2], servers=[1, 2, 1]),
        "open": bcmp.routed(
            u((3, 2)) / 3, 0.45 * moves, arrival_rate=[0.2, 0.3], rates={0: [1.2, 0.9, 1.5]}
        ),
    }
    large = {
        "long": bcmp.closed(u((4, 1)), [5000], 40.0, [1, 300, 7, 2]),
        "wide": bcmp.closed(u((3, 2)), [70, 65], [2.0, 0.0], [4, 1, 9]),
        "many": bcmp.closed(u((450, 1)), [30], 3.0),
        "idle": bcmp.closed([[0.0, 0.4], [0.6, 0.0], [0.3, 0.2]], [3, 4], 0.0, [2, 1, 1]),
        "rated delay": bcmp.open(u((2, 1)), [0.6], [math.inf, 2], rates={0: [1.0, 0.8]}),
    }
    for name, net in (nets | large).items():
        yield f"solve {name}", partial(_in_both_modes, bcmp.solve, net, name == "single")
    for name in ("single", "switching"):
        yield f"covariance {name}", partial(_in_both_modes, bcmp.covariance, nets[name])
    crowd = bcmp.mixed(u((3, 3)), [30, 12, None], [0, 0, 0.2], [2.0, 0, 0], [1, 4, math.inf])
    for method in ("schweitzer", "linearizer"):
        yield method, partial(_in_both_modes, partial(bcmp.solve, method=method), crowd)
    formulas = bcmp.formulas
    net = nets["tables"]
    phis = {
        "plain": lambda n: jnp.cos(n[0, 0] + 2 * n[1].sum()),
        "polynomial": bcmp.Polynomial(lambda n: n[0, 0] * (n[1, 2] + n[0, 1]), 2),
        "station": bcmp.OfStation(lambda n: jnp.sqrt(n[0] + n[2]), 1),
        "queue": bcmp.OfQueue(lambda n: n > 1, 0),
    }
    for name, phi in phis.items():
        options = {"cutoff": 6} if name == "plain" else {}
        calls = (
            partial(bcmp.expectation, net, phi),
            partial(formulas.by_rate, net, phi, 1, 2),
            partial(formulas.by_class_time, net, phi, 1, 2),
            partial(formulas.by_arrival_factor, net, phi, 2, 0),
            partial(formulas.by_chain_rate, net, phi, 1),
            partial(formulas.by_visits, net, phi, 0, 1),
            partial(formulas.by_demand, net, phi, 2, 0),
        )
        yield from ((f"{c.func.__name__} {name}", partial(c, **options)) for c in calls)
    one = bcmp.closed(u((3, 1)), [6], 0.0, [1, 2, math.inf])
    square = bcmp.Polynomial(lambda n: n[0, 0] ** 2, 2)
    calls = (
        partial(bcmp.covariance, net),
        partial(bcmp.covariance, large["long"]),
        partial(bcmp.marginal, net, 0),
        partial(bcmp.marginal, nets["switching"], 1, by_class=True),
        partial(bcmp.marginal, large["long"], 1),
        partial(bcmp.moment, net, [2, 0, 1]),
        partial(bcmp.demands, nets["open"]),
        partial(formulas.by_arrival_rate, nets["open"], square, 0, 1),
        partial(formulas.visits_by_arrival_rate, nets["open"], 0, 1),
        partial(formulas.routing_for_visits, nets["open"], 1, 0, 0.4),
        partial(formulas.by_time, one, square, 1),
        partial(formulas.by_time_twice, one, square, 1),
        partial(formulas.log_constant_by_time, one, 1),
        partial(formulas.queue_length_by_class_time, net),
        partial(formulas.queue_length_by_time_twice, one, 0),
        partial(formulas.throughput_by_time, one, 1, 0),
        partial(formulas.throughput_by_time, one, 1, 1),
        partial(formulas.sharing_throughput_by_class_time, net, (1, 0), (1, 0)),
        partial(formulas.delay_throughput_by_class_time, net, (2, 0), (2, 0)),
    )
    yield from ((f"{call.func.__name__} {k}", call) for k, call in enumerate(calls))


def loss_networks() -> Results:
    u = partial(np.random.default_rng(102).uniform, 0.6, 3.0)
    needs = [[1, 2, 0], [0, 1, 3]]
    nets = {
        "links": loss.Network(u(3), u(3), needs, [9, 11]),
        "trunk": loss.Network(90 * u(3), u(3), [[2, 4, 10]], [801]),
        "groups": loss.Network(u(3), u(3), [[1, 0, 0], [0, 2, 0], [1, 1, 0]], [4, 7, 50]),
        "engset": loss.Network(
            u(3) / 4,
            u(3),
            [[1, 2, 3]],
            [40],
            sources=[30, math.inf, 12],
            departure_factor=[None, [1.0, 1.7, 2.1], None],
        ),
        "listed": loss.Network(
            u(2),
            u(2),
            states=lambda x: x[0] ** 2 + 2 * x[1] <= 11,
            arrival_factor=[[1.0, 0.6, 1.4], None],
            shared_speed=[1.0, 0.8, 0.5],
        ),
    }
    for name, net in nets.items():
        yield f"solve {name}", partial(_in_both_modes, loss.solve, net, name == "links")
        yield f"covariance {name}", partial(loss.covariance, net)
        yield f"third moment {name}", partial(loss.third_moment, net)
    net = nets["links"]
    yield "fixed point", partial(_in_both_modes, partial(loss.solve, method="erlang"), net)
    yield "slope of covariance", partial(_in_both_modes, loss.covariance, net)
    calls = (
        *(partial(getattr(loss.formulas, name), net) for name in loss.formulas.__all__),
        *(partial(f, net) for f in (loss.states, loss.distribution, loss.interactions)),
        *(partial(loss.region, nets[name]) for name in ("links", "groups")),
        partial(loss.distribution, nets["listed"]),
        partial(loss.achievable, net, [1.0, 0.7, 0.5]),
        partial(loss.achievable, net, [30.0, 0.7, 0.5]),
        partial(loss.arrival_rates_for, net, [1.0, 0.7, 0.5]),
        partial(loss.revenue_bound, net, [1.0, 4.0, 2.5]),
        partial(loss.revenue_bound, net, [1.0, 4.0, 2.5], offered=[3.0, 2.0, 9.0]),
        partial(loss.maximize_revenue, net, [1.0, 9.0, 0.5], 0.0, [40.0, 6.0, 9.0]),
        partial(loss.marginal_revenue, net, [1.0, 4.0, 2.5]),
        partial(loss.marginal_revenue, nets["engset"], [1.0, 4.0, 2.5]),
        partial(loss.least_capacity, nets["trunk"], 0, 0.02),
    )
    yield from ((f"{call.func.__name__} {k}", call) for k, call in enumerate(calls))


def polling_systems() -> Results:
    bursts = polling.MarkovArrivals([[-3.0, 1.0], [1.5, -2.0]], [[2.0, 0.0], [0.0, 0.5]])
    times = [0.11, 0.17], [0.9, 1.2], [0.2, 0.1], [0.3, 0.6]
    plain = polling.System(*times)
    systems = {
        "shapes": polling.System(
            *times,
            service_shape=[polling.coxian([2.0, 0.7], [0.4]), polling.fit_shape(0.4)],
            switchover_shape=[polling.erlang(2), polling.fit_shape(2.5)],
        ),
        "random": polling.System(
            *times, routing=[[0.3, 0.7], [0.6, 0.4]], arrival_process=[bursts, None]
        ),
        "longest": polling.System(*times, routing="longest"),
        "zeros": polling.System([0.2, 0.0], 1.0, [0.0, 0.3], [1.0, 0.0]),
    }
    yield "solve", partial(_in_both_modes, partial(polling.solve, terms=24), plain)
    for name, system in systems.items():
        yield f"solve {name}", partial(polling.solve, system, 24)
        yield f"load {name}", partial(polling.load, system)

    def arrival(x: Any, n: jax.Array) -> jax.Array:
        return x[0] * (n == n.min()) / (n == n.min()).sum()

    def departure(x: Any, n: jax.Array) -> jax.Array:
        return x[1:] * jnp.minimum(n, 2)

    def total(n: jax.Array, phase: jax.Array) -> jax.Array:
        return n[0] + n[1] ** 2

    process = psa.Process(2, 1, arrival, departure, parameters=[0.8, 0.7, 0.9], load=0.3)
    calls = (
        partial(polling.solve, plain, tolerance=1e-8),
        partial(polling.jacobian, plain, 24),
        partial(polling.moment, plain, 2, 24),
        partial(polling.tail, plain, [0, 2], 24),
        partial(polling.conservation_residual, systems["shapes"], [1.0, 2.0]),
        partial(psa.expectation, process, total, 30, arrival_factor=[1.0, 1.3]),
        partial(psa.jacobian, process, total, 30),
        partial(psa.probability, process, [[0, 0], [2, 1]], 30),
        partial(psa.series, process, total, 8),
        partial(psa.accelerate, np.cumsum((-1.0) ** np.arange(9) / np.arange(1, 10))),
        partial(psa.formulas.derivative_series, process, total, 6),
        partial(psa.formulas.coefficient_count, 20, 3, 4, 2),
        partial(psa.formulas.storage, 20, 3, 4, 2),
        partial(psa.formulas.max_terms, 10**6, 3, 4, 2),
    )
    yield from ((f"{call.func.__name__} {k}", call) for k, call in enumerate(calls))
    yield "optimize", lambda: polling.optimize(plain, [1.0, 0.45], terms=24).cost


def controlled_networks() -> Results:
    routing = [[0.1, 0.5, 0.4], [0.7, 0.0, 0.3], [0.35, 0.65, 0.0]]

    def cost(n: jax.Array, mu: jax.Array) -> jax.Array:
        return 1.3 * n[0] + 0.4 * n[2] + (mu**2) @ (n + 0.5)

    small, large = (
        control.Network(routing, count, lambda n: 0.6 + 0.13 * n + jnp.array([0, 0.2, 0.5]))
        for count in (4, 17)
    )
    other = small.replace(rates=1.1 * small.rates[::-1])
    stiff = control.Network([[0, 1], [1, 0]], 150, lambda n: jnp.where(n > 80, 1.0, 1.2))
    for name, net in {"small": small, "large": large}.items():
        for f in (control.solve, control.potentials, control.realization_factors):
            yield f"{f.__name__} {name}", partial(f, net, cost)
            yield f"slopes {f.__name__} {name}", partial(_in_both_modes, partial(f, cost=cost), net)
    formulas = control.formulas
    calls = (
        partial(control.solve, stiff, lambda n, mu: n[0]),
        partial(control.potentials, small, cost, "time"),
        partial(control.realization_factors, small, cost, "equations"),
        partial(formulas.rate_derivative, small, cost),
        partial(formulas.bridge, small, cost),
        partial(formulas.time_average_derivative, small, other, cost),
        partial(formulas.time_average_difference, small, other, cost),
        partial(formulas.time_average_difference_by_factors, small, other, cost),
        partial(formulas.time_per_customer_difference, small, other),
        *(
            partial(formulas.customer_average_difference, small, other, cost, equation=number)
            for number in (20, 23)
        ),
        partial(control.policy_iteration, small, cost, actions=[0.3, 0.8, 1.7]),
        partial(control.policy_iteration, small, cost, actions=[[0.3, 1, 2], [1.5, 0.4, 0.9]]),
    )
    yield from ((f"{call.func.__name__} {k}", call) for k, call in enumerate(calls))
    for criterion in ("customer", "time"):
        best = partial(control.policy_iteration, small, cost, 0.1, 3.0, criterion)
        yield f"best for {criterion}", lambda best=best: (best().value, best().converged)
    yield "descent", lambda: control.optimize(small, cost, 0.1, 3.0, local=True).value
    path = partial(control.simulate, small, 3000, seed=4, replications=2)
    yield "estimate", lambda: control.estimate(path(), cost, small.rates)


FAMILIES = {
    "bcmp": networks,
    "loss": loss_networks,
    "polling": polling_systems,
    "control": controlled_networks,
}
