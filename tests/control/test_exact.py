"""The solver and the formulas, against a chain in high precision and against product forms."""

import itertools

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qjax import ModelError, control
from qjax.control import formulas

ROUTING = np.array([[0.2, 0.3, 0.5], [0.8, 0.0, 0.2], [0.0, 0.6, 0.4]])
RING = np.array([[0.0, 1.0], [1.0, 0.0]])


def cost(n, mu):
    return n[0] * n[1] + n[2] + (mu**2).sum()


def random_network(population=3, seed=0, routing=ROUTING):
    net = control.Network(routing, population)
    return net.replace(rates=np.random.default_rng(seed).uniform(0.3, 3, net.states.shape))


def precise(routing, population, rates, cost, digits=50):
    """π, both averages, both potentials and c^(f), from the generator."""
    with mpmath.workdps(digits):
        exact = np.vectorize(mpmath.mpmathify, otypes=[object])
        routing, rates = exact(np.asarray(routing)), exact(np.asarray(rates))
        routing = routing / routing.sum(1, keepdims=True)
        servers = range(len(routing))
        counts = itertools.product(range(population + 1), repeat=len(routing))
        states = [n for n in counts if sum(n) == population]
        size = len(states)
        moves = np.zeros((size, len(routing), size), object)
        for (row, n), k, j in itertools.product(enumerate(states), servers, servers):
            if n[k]:
                after = tuple(n[i] - (i == k) + (i == j) for i in servers)
                moves[row, k, states.index(after)] += rates[row, k] * routing[k, j]
                moves[row, k, row] -= rates[row, k] * routing[k, j]
        inverse = np.array((mpmath.matrix((1 - moves.sum(1)).tolist()) ** -1).tolist())
        pi, active = inverse.sum(0), rates * (np.array(states) > 0)
        f = np.array([cost(np.array(n, object), mu) for n, mu in zip(states, rates, strict=True)])
        time, customer = pi @ f, pi @ f / (pi @ active.sum(1))
        g = {"time": inverse @ (f - time), "customer": inverse @ (f - customer * active.sum(1))}
        found = {f"{name} potentials": value - pi @ value for name, value in g.items()}
        found |= {"distribution": pi, "time": time, "customer": customer}
        found |= {"factors": active * customer - moves @ g["customer"], "flow": pi @ active}
        return {name: np.asarray(value, complex) for name, value in found.items()}


def truth(net, cost, digits=50):
    found = precise(net.routing, net.population, net.rates, cost, digits)
    return {name: value.real for name, value in found.items()}


def product_form(states, rates):
    """Mean queue lengths when each server's rate is constant."""
    visits = jnp.linalg.solve((jnp.eye(3) - ROUTING + 1).T, jnp.ones(3))
    return jax.nn.softmax(states @ jnp.log(visits / rates)) @ states


@pytest.mark.parametrize(
    "net",
    [
        random_network(),
        random_network(1),
        control.Network(ROUTING, 3, [1e-6, 1.0, 1e6]),
        control.Network(ROUTING, 3, lambda n: 1e-30 * (n > 0) * [1, 2, 3]),
    ],
    ids=["random", "one customer", "twelve decades", "tiny, and 0 when idle"],
)
def test_measures_potentials_and_factors_match_the_precise_chain(net):
    expected, solution = truth(net, cost, 100), control.solve(net, cost)
    assert_allclose(solution.distribution, expected["distribution"], rtol=1e-13)
    assert_allclose(solution.server_throughput, expected["flow"], rtol=1e-13)
    assert_allclose(solution.throughput, expected["flow"].sum(), rtol=1e-13)
    assert_allclose(solution.queue_length, expected["distribution"] @ net.states, rtol=1e-13)
    assert_allclose(solution.utilization, expected["distribution"] @ (net.states > 0), rtol=1e-13)
    for criterion in ("time", "customer"):
        assert_allclose(getattr(solution, f"{criterion}_average"), expected[criterion], rtol=1e-13)
    g = expected["customer potentials"]
    assert_allclose(control.potentials(net, cost), g, atol=1e-12 * abs(g).max())
    for method in ("poisson", "equations"):
        c = control.realization_factors(net, cost, method)
        assert_allclose(c, expected["factors"], atol=1e-12 * abs(expected["factors"]).max())


def test_time_potentials_and_the_bridge_match_the_precise_chain():
    net = random_network()
    expected, unit = truth(net, cost), truth(net, lambda n, mu: 1)["factors"]
    assert_allclose(control.potentials(net, cost, "time"), expected["time potentials"], atol=1e-12)
    assert_allclose(control.realization_factors(net, 1.0), unit, atol=1e-13)
    bridge = expected["factors"] - unit * expected["time"]
    assert_allclose(formulas.bridge(net, cost), bridge, atol=1e-12)


def test_one_server_has_one_state():
    net = control.Network([[1.0]], 3, 2.0)
    assert control.solve(net, lambda n, mu: n[0]).customer_average == 1.5
    assert control.realization_factors(net, 7.0) == 7.0


def test_a_long_steep_chain_keeps_its_smallest_probabilities():
    solution = control.solve(control.Network(RING, 2000, [0.01, 0.02]))
    assert_allclose(solution.distribution[-900:], 0.5 ** np.arange(900, 0, -1), rtol=1e-11)
    assert_allclose(solution.queue_length, [1999, 1], rtol=1e-12)


def trapping(population):
    """The longer queue is served a thousand times more slowly, so customers gather at an end."""
    return control.Network(RING, population, lambda n: np.where(n == n.max(), [1e-3, 2e-3], 1.0))


def test_a_chain_with_two_traps_is_solved_where_a_plain_lu_fails():
    net, length = trapping(15), lambda n, mu: n[0]
    expected = truth(net, length, 100)
    assert_allclose(control.solve(net).distribution, expected["distribution"], rtol=1e-12)
    assert_allclose(jax.jit(control.solve)(net).distribution, expected["distribution"], rtol=1e-12)
    assert_allclose(control.realization_factors(net, length), expected["factors"], 1e-11, 1e-11)
    with pytest.raises(ModelError, match="ill-conditioned"):
        control.realization_factors(net, length, "equations")
    # The potentials reach 1e22, and the derivative depends on their differences.
    way = np.random.default_rng(0).normal(size=net.rates.shape) * np.asarray(net.rates)
    slope = (
        precise(RING, 15, np.asarray(net.rates) + 1e-30j * way, length, 100)["time"].imag / 1e-30
    )
    gradient = jax.grad(lambda net: control.solve(net).queue_length[0])(net)
    assert_allclose(np.vdot(gradient.rates, way), slope, rtol=1e-10)


def sticky(population):
    """A server that holds most of the customers is three times slower, so they stay with it."""
    return control.Network(RING, population, lambda n: np.where(n > population / 2, 1.0, 3.0))


def birth_and_death(rates, cost):
    """The mean cost of two servers in a ring, from detailed balance."""
    log_ratios = jnp.log(rates[:-1, 1] / rates[1:, 0])
    return jax.nn.softmax(jnp.append(0.0, log_ratios.cumsum())) @ cost


@pytest.mark.parametrize("population", [40, 98, 120], ids=["1e10 jumps", "1e23 jumps", "sparse"])
@pytest.mark.parametrize("power", [1, 2], ids=["unequal groups", "equal groups"])
def test_a_chain_that_seldom_changes_sides_has_every_derivative(population, power):
    net = sticky(population)
    table = (net.states[:, 0] / population - 0.5) ** power
    way = np.random.default_rng(0).normal(size=net.rates.shape)

    def derivatives(f):
        along = jax.jvp(f, (net.rates,), (way,))[1]
        return jax.grad(f)(net.rates), along, jax.hessian(f)(net.rates)

    found = derivatives(lambda rates: control.solve(net.replace(rates=rates), table).time_average)
    expected = derivatives(lambda rates: birth_and_death(rates, table))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


def test_the_gradient_on_such_a_chain_is_that_of_the_formula():
    net, length = sticky(40), lambda n, mu: n[0]
    gradient = jax.grad(lambda net: control.solve(net, length).customer_average)(net).rates
    assert_allclose(gradient, formulas.rate_derivative(net, length), atol=1e-11)
    assert abs(gradient).max() == pytest.approx(6.6667, abs=5e-5)


@pytest.mark.parametrize("population", [9, 14], ids=["dense", "sparse"])
def test_three_traps_have_the_derivatives_of_their_product_form(population):
    # Rates that depend on a server's own queue give a product form, here with a trap at each.
    states = control.Network(ROUTING, population).states
    slowing = 10.0 ** -np.arange(population + 1)[:, None] * [1.0, 1.1, 0.9]

    def ours(x):
        rates = (x[:3] * slowing)[states, np.arange(3)]
        return control.solve(control.Network(routing(x), population, rates)).queue_length[0]

    def routing(x):
        return ROUTING + (x[3] - 1) * np.array([[-0.1, 0.2, -0.1], [0, 0, 0], [0, 0, 0]])

    def theirs(x):
        visits = jnp.linalg.solve((jnp.eye(3) - routing(x) + 1).T, jnp.ones(3))
        logs = jnp.log(visits / (x[:3] * slowing)).at[0].set(0.0).cumsum(0)
        return jax.nn.softmax(logs[states, np.arange(3)].sum(1)) @ states[:, 0]

    for derivative in (jax.jacrev, jax.jacfwd, jax.hessian):
        found, expected = (jax.jit(derivative(f))(jnp.ones(4)) for f in (ours, theirs))
        assert_allclose(found, expected, atol=1e-9 * abs(expected).max())


def test_factors_that_rounding_of_the_cost_decides_are_refused():
    net = trapping(15).replace(rates=lambda n: np.where(n == n.max(), 1e-3, 1.0))
    with pytest.raises(ModelError, match="rounding of the cost"):
        control.potentials(net, lambda n, mu: n.max())


def test_the_sparse_solver_matches_a_product_form_on_five_servers():
    rates = np.array([1.0, 0.2, 3.0, 0.7, 50.0])
    net = control.Network(np.roll(np.eye(5), 2, 1), 9, rates)
    weights = (rates**-net.states).prod(1)
    assert_allclose(control.solve(net).distribution, weights / weights.sum(), rtol=1e-12)
    table = net.states[:, 0] ** 2
    routes = [control.realization_factors(net, table, way) for way in ("poisson", "equations")]
    assert_allclose(*routes, atol=1e-10)


def test_gradients_in_rates_and_routing_match_the_complex_step():
    net, random = random_network(), np.random.default_rng(1)

    def average(routing, rates):
        return control.solve(control.Network(routing, 3, rates), cost).customer_average

    by_routing, by_rates = jax.jit(jax.grad(average, (0, 1)))(net.routing, net.rates)
    way, other = random.normal(size=(3, 3)), random.normal(size=net.rates.shape)
    expected = precise(ROUTING + 1e-20j * way, 3, np.asarray(net.rates) + 1e-20j * other, cost)
    found = np.vdot(by_routing, way) + np.vdot(by_rates, other)
    assert_allclose(found, expected["customer"].imag / 1e-20, rtol=1e-11)
    assert_allclose(formulas.rate_derivative(net, cost), by_rates, atol=1e-13)


def test_potentials_and_factors_have_the_complex_step_derivative():
    net = random_network()
    way = np.random.default_rng(1).normal(size=net.rates.shape)

    def both(step):
        moved = net.replace(rates=net.rates + step * way)
        return control.potentials(moved, cost, "time"), control.realization_factors(moved, cost)

    expected = precise(ROUTING, 3, np.asarray(net.rates) + 1e-20j * way, cost)
    for found, name in zip(
        jax.jit(jax.jacfwd(both))(0.0), ("time potentials", "factors"), strict=True
    ):
        assert_allclose(found, expected[name].imag / 1e-20, atol=1e-10)


@pytest.mark.parametrize("population", [3, 14], ids=["dense", "sparse"])
def test_batched_hessians_match_the_product_form_and_trace_once(population):
    states = control.Network(ROUTING, population).states

    @chex.assert_max_traces(1)
    def length(rates):
        return control.solve(control.Network(ROUTING, population, rates)).queue_length[0]

    chex.clear_trace_counter()
    ours = jax.jit(jax.vmap(jax.hessian(length)))
    theirs = jax.jit(jax.vmap(jax.hessian(lambda rates: product_form(states, rates)[0])))
    for rates in np.random.default_rng(0).uniform(0.5, 2, (2, 2, 3)):
        assert_allclose(ours(rates), theirs(rates), rtol=1e-9, atol=1e-11)


def test_a_cost_is_differentiable_in_what_it_closes_over():
    net = random_network()
    slope = jax.grad(lambda x: control.solve(net, lambda n, mu: x * cost(n, mu)).time_average)(2.0)
    assert_allclose(slope, truth(net, cost)["time"], rtol=1e-13)


def test_a_cost_in_plain_python_gives_the_same_answer():
    def branching(n, mu):
        return [0, 1, 5, 9][n[0]] + (float(mu[1]) if n[1] > 0 else 0)

    net = random_network()
    assert_allclose(control.solve(net, branching).time_average, truth(net, branching)["time"])


def test_every_form_of_rates_gives_the_same_table():
    net = random_network()
    by_state = {tuple(n): mu for n, mu in zip(net.states, np.asarray(net.rates), strict=True)}
    for form in (dict(reversed(by_state.items())), lambda n: by_state[tuple(n)]):
        assert np.array_equal(net.replace(rates=form).rates, net.rates)
    assert [net.index(n) for n in net.states] == list(range(10))
    assert control.Network(RING, 1, [1, 2]).replace(population=2).rates.tolist() == [[1, 2]] * 3


@pytest.mark.parametrize(
    ("equation", "where"),
    [(20, ...), (21, (4, 1)), (22, (..., 1)), (23, ...), (24, ...), (25, ...), (26, (..., 1))],
)
def test_difference_equations_give_the_true_difference(equation, where):
    net = control.Network(ROUTING, 3, [1, 2, 3]) if equation == 26 else random_network()
    rates = np.array(net.rates)
    rates[where] = 0.7 if equation == 26 else np.asarray(random_network(seed=1).rates)[where]
    other = net.replace(rates=rates)
    old, new = truth(net, cost), truth(other, cost)
    found = formulas.customer_average_difference(net, other, cost, equation=equation)
    assert_allclose(found, new["customer"] - old["customer"], atol=1e-13)
    found = formulas.time_average_difference_by_factors(net, other, cost)
    assert_allclose(found, new["time"] - old["time"], atol=1e-13)
    found = formulas.time_per_customer_difference(net, other)
    assert_allclose(found, 1 / new["flow"].sum() - 1 / old["flow"].sum(), atol=1e-14)


def test_the_time_average_formulas_allow_new_routing_and_a_new_cost():
    net, other = random_network(), random_network(seed=1, routing=ROUTING[::-1])
    found = formulas.time_average_difference(net, other, cost, lambda n, mu: n[0])
    expected = truth(other, lambda n, mu: n[0])["time"] - truth(net, cost)["time"]
    assert_allclose(found, expected, rtol=1e-12)

    def linear(n, mu):
        return n[0] * mu[1] + n[2]

    other = random_network(seed=1)
    rates = np.asarray(net.rates) + 1e-20j * (np.asarray(other.rates) - np.asarray(net.rates))
    expected = precise(ROUTING, 3, rates, linear)["time"].imag / 1e-20
    assert_allclose(formulas.time_average_derivative(net, other, linear), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("population", "f"),
    [(20, lambda k: 2**-k), (70, lambda k: 2**k), (300, lambda k: k**8)],
)
def test_powers_of_counts_are_those_of_real_numbers(population, f):
    # Equal rates make every state equally likely.
    mean = sum(map(f, range(population + 1))) / (population + 1)
    net = control.Network(RING, population)
    assert_allclose(control.solve(net, lambda n, mu: f(n[0])).time_average, mean, rtol=1e-12)
    branching = control.solve(net, lambda n, mu: f(n[0]) if n[0] >= 0 else 0)
    assert_allclose(branching.time_average, mean, rtol=1e-12)


def test_rates_and_policies_take_negative_powers_of_counts():
    net = control.Network(RING, 3, rates=lambda n: 1 + 2**-n)
    assert_allclose(net.rates[:, 0], [2, 1.5, 1.25, 1.125])
    best = control.policy_iteration(net, lambda n, mu: 2 ** -n[0], actions=[1], criterion="time")
    assert_allclose(best.value, 15 / 32)


@pytest.mark.parametrize("table", [[5, 1, 4, 2], np.array([5, 1, 4, 2]), jnp.array([5, 1, 4, 2])])
def test_counts_still_index_tables(table):
    net = control.Network(RING, 3)
    assert_allclose(control.solve(net, lambda n, mu: table[n[0]]).time_average, 3)
    assert_allclose(net.replace(rates=lambda n: table[n[0]]).rates[:, 0], table)
    with pytest.raises(ModelError, match=r"2\.0\*\*-n"):
        net.replace(rates=lambda n: table[n[0]] * 2**-n)
