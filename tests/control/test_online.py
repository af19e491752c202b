"""The simulator, Algorithm 2, and policy iteration on estimates."""

import jax
import numpy as np
import pytest
from scipy import stats

from qjax import ModelError, control
from qjax._core.errors import TooLargeError
from qjax.control import _chain
from qjax.control._sample_paths import estimation, simulation
from qjax.verify.oracles.control import Chain
from qjax.verify.xia_chen_cao import _tables as paper

EVENTS = 100_000
PAPER = control.Network(paper.ROUTING, 5, paper.RATES)
# The paper's shapes, with self-loops, a missing route, and the rate 0 at idle servers.
LOOPS = control.Network(
    [[0.3, 0.7, 0], [0.2, 0.1, 0.7], [0.6, 0, 0.4]], 5, paper.RATES * (paper.STATES > 0)
)
STATES = paper.STATES
FIRST = STATES[:, 0].astype(float)


def cost(n, mu):
    return n[0] + mu.sum()


def oracle(net):
    return Chain(net.routing, STATES)


def averages(net, rates):
    return oracle(net).averages(np.asarray(rates), FIRST + np.sum(rates, 1))[:5]


def algorithm_2(path, costs, rates):
    """ΔF_L(n) and T(n) for each server, by the paper's four steps."""
    rows = [PAPER.index(state) for state in [*path.states, path.end]]
    delay, total, time = np.zeros((21, 3, 3)), np.zeros((21, 3)), np.zeros(21)
    for event, (i, stay) in enumerate(zip(path.server, path.duration, strict=True)):
        before, after = rows[event : event + 2]
        delay[before] += stay * np.eye(3)
        time[before] += stay
        last = event == len(path.server) - 1
        total += (costs[before] - (0 if last else costs[after])) * delay[:, :, i]
        for j in set(range(3)) - {i}:
            kappa = rates[before, j] / rates[after, j] if STATES[before, j] else 0
            delay[:, :, j] = (1 - kappa) * delay[:, :, i] + kappa * delay[:, :, j]
    return total, time


@pytest.fixture(scope="module")
def short():
    """A recorded path that misses some states."""
    path = control.simulate(LOOPS, EVENTS)
    events = (np.asarray(column)[:60] for column in (path.server, path.destination, path.duration))
    return control.Path(path.start, *events)


def test_a_seed_fixes_the_path():
    first, again, other = (control.simulate(PAPER, EVENTS, seed=seed) for seed in (3, 3, 4))
    assert jax.tree.all(jax.tree.map(np.array_equal, first, again))
    assert not np.array_equal(first.server, other.server)
    keyed = control.simulate(PAPER, EVENTS, seed=jax.random.key(3))
    np.testing.assert_array_equal(keyed.duration, first.duration)


def test_events_follow_the_rates_and_the_routing():
    path = control.simulate(LOOPS, EVENTS, start=(0, 0, 5))
    assert path.states[0].tolist() == [0, 0, 5]
    assert path.replace().states.min() == 0
    moves, routing = np.zeros((3, 3)), np.asarray(LOOPS.routing)
    np.add.at(moves, (np.asarray(path.server), np.asarray(path.destination)), 1)
    assert not moves[routing == 0].any()
    expected = moves.sum(1, keepdims=True) * routing
    assert stats.chisquare(moves[routing > 0], expected[routing > 0], ddof=2).pvalue > 1e-4
    rates = np.asarray(LOOPS.rates)[(path.states[:, None] == STATES).all(2).argmax(1)]
    assert stats.kstest(np.asarray(path.duration) * rates.sum(1), "expon").pvalue > 1e-4
    chance = rates / rates.sum(1, keepdims=True)
    assert np.all(abs(moves.sum(1) - chance.sum(0)) < 4 * np.sqrt((chance * (1 - chance)).sum(0)))


def test_the_backward_pass_gives_the_sums_of_the_papers_steps(short):
    rates = np.asarray(LOOPS.rates)
    total, time = algorithm_2(short, FIRST + rates.sum(1), rates)
    found, seen = control.estimate(short, cost, rates), time > 0
    np.testing.assert_array_equal(found.visited, seen)
    expected = total[seen] / time[seen, None]
    np.testing.assert_allclose(np.asarray(found.realization_factors)[seen], expected, atol=1e-10)
    np.testing.assert_allclose(found.distribution, time / time.sum(), rtol=1e-12)
    assert found.throughput == pytest.approx(60 / time.sum())


def test_a_state_never_visited_is_missing_and_one_visit_has_no_error(short):
    found = jax.device_get(control.estimate(short, cost, LOOPS.rates))
    assert {0, 1} <= set(found.visits.tolist())
    np.testing.assert_array_equal(np.isnan(found.realization_factors).all(1), found.visits == 0)
    assert np.isfinite(found.realization_factors[found.visited]).all()
    assert np.isnan(found.standard_error[found.visits < 2]).all()


@pytest.mark.parametrize("net", [PAPER, LOOPS], ids=["paper", "loops"])
def test_estimates_miss_the_chains_values_by_about_their_standard_errors(net):
    rates = np.asarray(net.rates)
    path = control.simulate(net, 20_000, replications=10)
    assert len({tuple(np.asarray(path.server)[r, :40]) for r in range(10)}) == 10
    found = jax.device_get(control.estimate(path, cost, rates))
    miss = found.realization_factors - oracle(net).realization_factors(rates, FIRST + rates.sum(1))
    random = (STATES > 0) & (STATES < 5)
    assert abs(miss[~random]).max() < 1e-12
    scores = miss[random] / found.standard_error[random]
    assert abs(scores).max() < 4.5
    assert 0.6 < np.sqrt((scores**2).mean()) < 1.5
    *_, by_time, by_customer = averages(net, rates)
    assert abs(found.time_average - by_time) < 4 * found.time_average_error < 0.02 * by_time
    assert abs(found.customer_average - by_customer) < 4 * found.customer_average_error
    assert found.customer_average_error < 0.005 * by_customer


def test_one_server_has_its_cost_as_its_factor():
    path = control.simulate(control.Network([[1.0]], 3, 2.0), 60)
    assert control.estimate(path, 7.0, 2.0).realization_factors[0, 0] == pytest.approx(7)


def test_new_rates_and_seeds_are_not_traced_again(monkeypatch):
    control.estimate(control.simulate(PAPER, EVENTS), FIRST, PAPER.rates)
    monkeypatch.setattr(simulation, "_walk", None)
    monkeypatch.setattr(estimation, "_effects", None)
    found = control.estimate(control.simulate(LOOPS, EVENTS, seed=1), cost, LOOPS.rates)
    assert found.visits.sum() == EVENTS


def test_traced_rates_give_the_same_estimate_and_bad_ones_nan():
    def factors(rates):
        path = control.simulate(PAPER.replace(rates=rates), EVENTS)
        return path.duration, control.estimate(path, FIRST, rates).realization_factors

    duration, found = jax.device_get(jax.vmap(factors)(np.stack([paper.RATES, -paper.RATES])))
    np.testing.assert_allclose(found[0], factors(paper.RATES)[1], atol=1e-9)
    assert np.isnan(duration[1]).all()
    assert np.isnan(found[1]).all()


def test_a_derivative_through_a_path_is_refused():
    with pytest.raises(ModelError, match="no useful derivative"):
        jax.grad(lambda x: control.simulate(PAPER.replace(rates=x), 9).duration.sum())(1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"server": [0, 0]}, r"server\[1\] is 0, but that server is empty.*\(0, 1\)"),
        ({"server": [1, 2]}, r"server\[1\] is 2.*from 0 to 1"),
        ({"destination": [0.5, 0]}, r"destination\[0\] is 0.5"),
        ({"destination": [1]}, "one entry for each event"),
        ({"server": ["a", "b"]}, "server is not a number"),
        ({"duration": [1, -1]}, r"duration\[1\] is -1"),
        ({"duration": [np.nan, 1]}, r"duration\[0\] is nan"),
        ({"duration": [0, 0]}, "0 throughout"),
        ({"duration": []}, "at least one event"),
        ({"start": [0, 0]}, "holds 0 customers"),
        ({"start": [2, -1]}, r"start\[1\] is -1"),
        ({"start": 1}, "start has shape"),
        ({"start": [[1, 0], [2, 0]], "duration": np.ones((2, 2))}, "holds 1 and 2 customers"),
    ],
)
def test_an_impossible_record_is_refused(change, message):
    with pytest.raises(ModelError, match=message):
        control.Path([1, 0], [0, 1], [1, 0], [1.0, 2.0]).replace(**change)


def test_bad_requests_are_refused(short):
    with pytest.raises(ModelError, match="events is 0"):
        control.simulate(PAPER, 0)
    with pytest.raises(ModelError, match="not a state"):
        control.simulate(PAPER, 10, start=(1, 1, 1))
    with pytest.raises(TooLargeError, match="fewer events"):
        control.simulate(PAPER, 10**12)
    with pytest.raises(ModelError, match="busy there"):
        control.estimate(short, cost, [1, 0, 1])
    with pytest.raises(ModelError, match="cost is NaN"):
        control.estimate(short, np.nan, 1.0)
    with pytest.raises(ModelError, match=r"control\.Path"):
        control.estimate(PAPER, cost, 1.0)
    with pytest.raises(ModelError, match="exploration is 2"):
        control.online_policy_iteration(PAPER, cost, 1, 2, exploration=2)
    with pytest.raises(ModelError, match="low is above high"):
        control.online_policy_iteration(PAPER, cost, 2, 1)


@pytest.mark.parametrize(
    ("criterion", "least", "seed"),
    [("customer", 1.182727, 0), ("customer", 1.182727, 1), ("time", 0.193442, 0)],
)
def test_online_iteration_nears_the_papers_optimum_with_no_solver(
    criterion, least, seed, monkeypatch
):
    monkeypatch.setattr(_chain.Chain, "__init__", None)
    best = control.online_policy_iteration(PAPER, cost, paper.LOW, paper.HIGH, criterion, seed=seed)
    value = averages(PAPER, best.rates)[3 if criterion == "time" else 4]
    assert value == pytest.approx(least, rel=0.005)
    assert abs(best.value - value) < 4 * best.standard_error
    assert np.all((best.rates >= paper.LOW) & (best.rates <= paper.HIGH))
    assert len(best.history) == 11
    assert np.all(np.diff(best.history) <= 0)


def test_exploration_reaches_states_that_otherwise_keep_their_rates():
    net = PAPER.replace(rates=paper.BEST["customer"])
    plain, exploring = (
        control.online_policy_iteration(
            net, cost, paper.LOW, paper.HIGH, iterations=1, exploration=share
        )
        for share in (0, 0.5)
    )
    assert plain.visited.sum() < exploring.visited.sum() == 21
    np.testing.assert_array_equal(plain.rates[~plain.visited], net.rates[~plain.visited])
