"""Policy iteration and descent, against linear programs, closed forms and SciPy."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from qjax import control
from qjax.control import _cost
from qjax.control._policies import action_sets, improvement
from qjax.control._policies.bracket import Bracket

ROUTING = np.array([[0.2, 0.3, 0.5], [0.8, 0.0, 0.2], [0.0, 0.6, 0.4]])
RING = np.array([[0.0, 1.0], [1.0, 0.0]])
NET = control.Network(ROUTING, 3, server_names=["web", "app", "db"])
CRITERIA = pytest.mark.parametrize("criterion", ["customer", "time"])


def linear(n, mu):
    return n[0] + mu.sum()


def coupled(n, mu):
    return 1 + n[0] + (mu**2).sum() + 0.8 * mu[0] * mu[1]


def linear_program(net, cost, actions, criterion):
    """The least average, over the long-run frequencies of pairs of state and action."""
    states, columns, prices = net.states.tolist(), [], []
    for row, n in enumerate(net.states):
        for mu in np.array(actions[row], float):
            if (mu[n > 0] > 0).all():
                column = np.zeros(len(states) + 1)
                for k, j in np.argwhere(np.asarray(net.routing) * (n > 0)[:, None]):
                    after = n - np.eye(len(n), dtype=int)[k] + np.eye(len(n), dtype=int)[j]
                    rate = mu[k] * np.asarray(net.routing)[k, j]
                    column[states.index(after.tolist())] += rate
                    column[row] -= rate
                column[-1] = mu @ (n > 0) if criterion == "customer" else 1.0
                columns.append(column)
                prices.append(cost(n, mu))
    total = np.eye(len(states) + 1)[-1]
    return optimize.linprog(prices, A_eq=np.transpose(columns), b_eq=total).fun


def assert_optimal(best, net, cost, actions, criterion):
    assert best.converged
    assert best.certificate == 0
    assert_allclose(best.value, linear_program(net, cost, actions, criterion), rtol=1e-9)
    solution = control.solve(net.replace(rates=best.rates), cost)
    assert_allclose(getattr(solution, f"{criterion}_average"), best.value, rtol=1e-13)
    assert (np.diff(best.history) < 0).all()
    assert len(best.history) == best.steps + 1


@CRITERIA
def test_bounds_reach_the_linear_program_from_any_start(criterion):
    random = np.random.default_rng(0)
    low, high = random.uniform(0.05, 0.3, (10, 3)), random.uniform(1, 4, (10, 3))
    corners = [list(itertools.product(*np.transpose(ends))) for ends in zip(low, high, strict=True)]
    for start in (None, low, high, random.uniform(low, high)):
        best = control.policy_iteration(NET, linear, low, high, criterion, start=start)
        assert_optimal(best, NET, linear, corners, criterion)


@CRITERIA
def test_each_kind_of_finite_set_reaches_the_linear_program(criterion):
    vectors = np.random.default_rng(0).uniform(0.2, 3, (10, 3, 3))
    levels = {"db": [0, 0.5, 2], 0: [1.0], "app": [0.3, 0.6]}
    for actions, listed in [
        ([0, 0.4, 1, 2], [list(itertools.product([0, 0.4, 1, 2], repeat=3))] * 10),
        (levels, [list(itertools.product([1.0], [0.3, 0.6], [0, 0.5, 2]))] * 10),
        (vectors[0], [vectors[0]] * 10),
        (vectors, vectors),
    ]:
        best = control.policy_iteration(NET, coupled, criterion=criterion, actions=actions)
        assert_optimal(best, NET, coupled, listed, criterion)
        assert best.exhaustive


def test_a_table_of_costs_and_a_cost_in_plain_python_are_optimized():
    def stepped(n, mu):
        return n[0] + (3 if mu[0] > 1 else 0)

    corners = [list(itertools.product([0.5, 2], repeat=3))] * 10
    best = control.policy_iteration(NET, NET.states[:, 0], 0.5, 2)
    assert_optimal(best, NET, lambda n, mu: n[0], corners, "customer")
    best = control.policy_iteration(NET, stepped, actions=[0.5, 2])
    assert_optimal(best, NET, stepped, corners, "customer")


def test_figure_1_has_opposite_optima_for_the_two_criteria():
    def cost(n, mu):
        return jnp.where(n[0] == 3, -mu[0] * (1 - mu[0]) ** 2, 1.0)

    net, low, high = control.Network(RING, 3), np.ones((4, 2)), np.ones((4, 2))
    low[3, 0], high[3, 0] = 0.5, 2.0
    for criterion, rate, value in [("customer", 2.0, 1 / 3), ("time", 0.5, 0.55)]:
        best = control.policy_iteration(net, cost, low, high, criterion)
        assert_allclose([best.rates[3, 0], best.value], [rate, value], rtol=1e-13)


def test_speed_scaling_finds_the_inner_optimum_to_the_last_digits():
    # A lone customer pays (16 + μ³)/μ for each service, which is least at μ = 2.
    net = control.Network(ROUTING, 1)
    best = control.policy_iteration(net, lambda n, mu: 16 + n @ mu**3, 1e-3, 1e3)
    assert_allclose(best.value, 12, rtol=1e-14)
    assert_allclose(best.rates[net.states > 0], 2, rtol=1e-11)
    assert (best.rates[net.states == 0] == 1).all()


def test_many_servers_need_no_list_of_corners_or_levels():
    servers = 16
    net, idle = control.Network(np.roll(np.eye(servers), 1, 1), 1), 1.0 + np.arange(servers) % 2

    def cost(n, mu):
        return n @ (idle**2 + mu**2)

    for choices in ({"low": 0.5, "high": 30.0}, {"actions": [1, 2]}):
        best = control.policy_iteration(net, cost, **choices)
        assert_allclose(best.value, 2 * idle.mean(), rtol=1e-13)
        assert not best.exhaustive


def test_policies_that_trap_the_customers_do_not_stop_the_iteration():
    # The optimum holds the customers at the second server, and the first has a geometric queue.
    net = control.Network(RING, 60)
    start = np.random.default_rng(0).choice([0.01, 5.0], net.states.shape)
    table = np.sqrt(net.states).sum(1) + 0.01 * net.states[:, 0]
    best = control.policy_iteration(net, table, 0.01, 5.0, "time", start=start)
    weights = 0.002 ** np.arange(61)
    assert best.converged
    assert_allclose(best.value, weights @ table / weights.sum(), rtol=1e-13)


def test_ties_keep_the_current_action():
    # Each completion costs exactly 1 under every policy.
    start = np.random.default_rng(0).uniform(0.5, 2, (10, 3))
    best = control.policy_iteration(NET, lambda n, mu: mu @ (n > 0), 0.5, 2, start=start)
    assert (best.steps, best.converged) == (0, True)
    assert np.array_equal(best.rates, start)


def test_a_run_that_is_cut_short_says_so_and_bounds_its_loss():
    cut = control.policy_iteration(NET, linear, 0.1, 4, "time", max_steps=0)
    corners = [list(itertools.product([0.1, 4], repeat=3))] * 10
    assert (cut.converged, cut.steps) == (False, 0)
    assert 0 < cut.value - linear_program(NET, linear, corners, "time") <= cut.certificate


def test_a_changed_price_is_not_served_from_a_cache():
    net, price = control.Network(RING, 1), [4.0]

    def cost(n, mu):
        return price[0] + n @ mu**2

    assert_allclose(control.policy_iteration(net, cost, 0.1, 10).value, 4)
    price[0] = 9.0
    assert_allclose(control.policy_iteration(net, cost, 0.1, 10).value, 6)


@pytest.mark.parametrize(
    "cost",
    [
        lambda xp, mu: (mu**2).sum() + 1.9 * mu[0] * mu[1],
        lambda xp, mu: (xp.sin(5 * mu) + mu**2 / 4).sum(0),
        lambda xp, mu: xp.sin(2 * mu[0] * mu[1]) + xp.cos(3 * mu[0] - mu[1]) + mu.sum(0),
        lambda xp, mu: 3 * abs(mu[0] - mu[1]) + (mu[0] - 1) ** 2 + 2 * abs(mu[1] - 1.2345),
    ],
    ids=["narrow valley", "many valleys", "coupled valleys", "kinks"],
)
def test_the_improvement_is_as_good_as_a_polished_fine_grid(cost):
    net = control.Network(RING, 5)
    slope = np.random.default_rng(0).uniform(0, 3, net.states.shape)
    function = _cost.batched(lambda n, mu: cost(jnp, mu), net.states)
    box = action_sets.choices(net, 0.1, 3.0, None)
    rates, gain = improvement.step(Bracket(net.states, function, slope), box, np.ones((6, 2)))
    grid = np.array(list(itertools.product(np.linspace(0.1, 3, 50), repeat=2)))
    prices = np.array([cost(np, mu) for mu in grid])
    for row, worth in enumerate(slope):

        def bracket(mu, worth=worth):
            return cost(np, mu) - worth @ mu

        start, options = grid[(prices - grid @ worth).argmin()], {"xatol": 1e-10, "fatol": 1e-13}
        peer = optimize.minimize(
            bracket, start, method="Nelder-Mead", bounds=[(0.1, 3)] * 2, options=options
        )
        assert bracket(rates[row]) <= peer.fun + 1e-12
        assert_allclose(gain[row], bracket(np.ones(2)) - bracket(rates[row]), atol=1e-12)


def test_descent_reaches_the_optimum_of_policy_iteration():
    best, found = (
        way(NET, coupled, 0.05, 4) for way in (control.policy_iteration, control.optimize)
    )
    assert found.converged
    assert ((best.rates > 0.06) & (best.rates < 3.9)).any()
    assert_allclose(found.value, best.value, rtol=1e-12)
    assert_allclose(found.rates, best.rates, rtol=1e-7)


def test_rates_of_the_own_queue_match_scipy_on_the_product_form():
    visits = np.linalg.solve((np.eye(3) - ROUTING + 1).T, np.ones(3))

    def average(x):
        table = x.reshape(4, 3)
        factors = np.vstack([np.ones(3), np.cumprod(visits / table[1:], 0)])
        weights, rates = factors[NET.states, range(3)].prod(1), table[NET.states, range(3)]
        return weights @ coupled_rows(rates) / (weights @ (rates * (NET.states > 0)).sum(1))

    def coupled_rows(rates):
        return np.array(list(map(coupled, NET.states, rates)))

    found = control.optimize(NET, coupled, 0.05, 4, local=True)
    peer = optimize.minimize(average, np.ones(12), bounds=[(0.05, 4)] * 12, tol=1e-14)
    assert found.converged
    assert_allclose([found.value, average(found.by_queue)], peer.fun, rtol=1e-9)
    assert np.array_equal(found.rates, found.by_queue[NET.states, range(3)])
    assert found.value > control.policy_iteration(NET, coupled, 0.05, 4).value + 1e-3


@pytest.mark.parametrize("criterion", ["customer", "time"])
def test_an_iterated_network_ends_at_the_policy_that_elimination_finds(criterion, monkeypatch):
    def cost(n, mu):
        return n[0] + 0.1 * n[2] ** 2 + (mu**2).sum() + jnp.sin(5 * mu[1])

    routing = np.random.default_rng(0).uniform(0.1, 1, (4, 4))
    net = control.Network(routing / routing.sum(1, keepdims=True), 9)
    exact = control.policy_iteration(net, cost, 0.5, 2.0, criterion)
    monkeypatch.setattr("qjax.control._exact.iterated._LEAST_STATES", 0)
    monkeypatch.setattr("qjax.control._chain.CensoredLU.__init__", None)
    found = control.policy_iteration(net, cost, 0.5, 2.0, criterion)
    assert found.converged
    assert found.value == pytest.approx(exact.value, rel=1e-13)
    np.testing.assert_allclose(found.rates, exact.rates, rtol=1e-7)
