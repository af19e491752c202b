"""Known parameters come back from data that closed forms give, with honest errors."""

import math

import numpy as np
import pytest
from scipy import special, stats

from qjax import ModelError, files, optimize
from qjax.optimize._fit import prediction

CPU, DB = "stations.cpu.demand", "stations.db.demand"
USERS, X, R = (f"classes.web.{key}" for key in ("population", "throughput", "response_time"))
BUSY = "stations.cpu.utilization"
RATE, TIME = "classes.api.arrival_rate", "classes.api.response_time"
LOADS = np.array([1, 5, 10, 20, 40, 80])


def shop(cpu=0.1, db=0.03, servers=4, think=1.0):
    stations = {"cpu": {"demand": cpu, "servers": servers}, "db": {"demand": db}}
    classes = {"web": {"population": 10, "think_time": think}}
    return files.from_document({"classes": classes, "stations": stations})


def queue(demand=0.1, rate=1.0):
    document = {"classes": {"api": {"arrival_rate": rate}}, "stations": {"db": {"demand": demand}}}
    return files.from_document(document)


def throughput(users, demands, servers, think=1.0):
    """G(n − 1)/G(n), by convolving the stations' factors in logs."""
    n = np.arange(max(users) + 1)
    log_g = special.xlogy(n, think) - special.gammaln(n + 1)
    for demand, count in zip(demands, servers, strict=True):
        factor = np.cumsum([0, *np.log(demand / np.minimum(n[1:], count))])
        log_g = np.array([np.logaddexp.reduce(log_g[: k + 1] + factor[k::-1]) for k in n])
    return np.exp(log_g[users - 1] - log_g[users])


def load_test(demands=(0.12, 0.02), servers=(4, 1)):
    rate = throughput(LOADS, demands, servers)
    return {USERS: LOADS, X: rate, R: LOADS / rate - 1, BUSY: rate * demands[0] / servers[0]}


@pytest.mark.parametrize("start", [(1.2, 0.2), (0.012, 0.002), (0.012, 0.2), (0, 0)])
def test_demands_come_back_from_exact_data(start):
    found = optimize.fit(shop(*start), load_test(), [CPU, DB])
    assert found.converged
    assert found.parameters == pytest.approx({CPU: 0.12, DB: 0.02}, rel=1e-7)
    assert found.model_file.parameters[DB] == found.parameters[DB]
    assert (found.unidentifiable, found.notes, found.degrees_of_freedom) == ((), (), 16)


def test_a_start_with_the_wrong_bottleneck_is_left_behind():
    data = load_test() | {R: [None] * 6, BUSY: [math.nan] * 6}
    assert optimize.fit(shop(0.01, 0.2), data, [CPU, DB], starts=1).value > 1e-3
    found = optimize.fit(shop(0.01, 0.2), data, [CPU, DB])
    assert found.parameters == pytest.approx({CPU: 0.12, DB: 0.02}, rel=1e-7)


def test_one_program_serves_every_population_and_every_start():
    before = prediction._program.cache_info().misses
    for start in (0.1, 0.2):
        optimize.fit(shop(start), load_test(), [CPU, DB], starts=1)
    assert prediction._program.cache_info().misses <= before + 1


def test_intervals_cover_the_truth_as_often_as_promised_when_columns_differ_in_noise():
    random, exact, trials = np.random.default_rng(1), load_test(), 80
    noise, truth = {X: 0.01, R: 0.06, BUSY: 0.03}, {CPU: 0.12, DB: 0.02}
    covered, scores = [], []
    for _ in range(trials):
        data = exact | {p: exact[p] * (1 + s * random.normal(size=6)) for p, s in noise.items()}
        found = optimize.fit(shop(0.12, 0.02), data, list(truth), starts=1)
        assert found.converged
        covered.append([low <= truth[p] <= high for p, (low, high) in found.intervals.items()])
        scores.append([(found.parameters[p] - truth[p]) / found.standard_errors[p] for p in truth])
    assert np.sum(covered, 0).min() >= stats.binom.ppf(0.005, trials, 0.95)
    # Intervals that were merely wide would give small scores. Student's t has a spread near 1.2.
    assert np.std(scores, 0) == pytest.approx([1.1, 1.1], abs=0.35)


def test_repeats_of_one_measurement_give_students_interval():
    # Utilization is the demand itself at a rate of 1, so the fit is their mean.
    busy = np.array([0.48, 0.5, 0.55])
    found = optimize.fit(queue(), {"stations.db.utilization": busy}, DB)
    mean, error = busy.mean(), stats.sem(busy)
    assert found.parameters[DB] == pytest.approx(mean)
    assert found.standard_errors[DB] == pytest.approx(error)
    assert found.intervals[DB] == pytest.approx(stats.t.interval(0.95, 2, mean, error))
    assert (found.measurements, found.degrees_of_freedom) == (3, 2)
    assert [(row["row"], row["rows"]) for row in found.residuals] == [(1, 3)]


def test_no_spare_measurement_gives_no_error_and_a_zero_is_left_out():
    found = optimize.fit(queue(), {"stations.db.utilization": [0.5, 0]}, DB)
    assert found.parameters[DB] == pytest.approx(0.5)
    assert (found.standard_errors, found.intervals) == ({DB: None}, {DB: None})
    assert "Left out: 1" in found.notes[0]
    assert "no standard errors" in found.notes[-1]


def test_a_parameter_at_its_bound_has_no_standard_error():
    found = optimize.fit(queue(), {"stations.db.utilization": [0.48, 0.52]}, {DB: (None, 0.4)})
    assert (found.converged, found.parameters, found.at_bound) == (True, {DB: 0.4}, {DB: "upper"})
    assert found.standard_errors == {DB: None}
    assert found.intervals[DB][1] == 0.4


def test_a_start_that_overloads_a_row_still_finds_the_demand():
    rates = np.array([1.0, 20, 39])
    found = optimize.fit(queue(0.25), {RATE: rates, TIME: 1 / (40 - rates)}, DB)
    assert found.parameters[DB] == pytest.approx(1 / 40, rel=1e-7)


def test_bounds_that_overload_a_row_name_it():
    with pytest.raises(ModelError, match=r"Row 2 gives a model .* overloaded"):
        optimize.fit(queue(0.25), {RATE: [1, 20], TIME: [1, 2]}, {DB: (0.2, 0.3)})


def test_a_file_whose_own_load_the_fit_cannot_carry_takes_that_of_a_row():
    found = optimize.fit(queue(0.1, rate=8), {RATE: [1, 2], TIME: [1 / 3, 1 / 2]}, DB)
    assert found.model_file.parameters == pytest.approx({RATE: 2, DB: 0.25})
    assert "settings of row 2" in found.notes[-1]


def test_a_product_and_an_idle_parameter_are_named_and_the_rest_keep_their_errors():
    stations = {"cpu": {"demand": 0.1}, "db": {"service_time": 0.1, "visits": 2}}
    stations["log"] = {"demand": 0.1}
    file = files.from_document({"classes": {"api": {"arrival_rate": 1}}, "stations": stations})
    product, idle = ("stations.db.service_time", "stations.db.visits"), "stations.log.demand"
    data = {BUSY: [0.3, 0.32], "stations.db.utilization": [0.5, 0.52]}
    found = optimize.fit(file, data, [CPU, *product, idle], starts=1)
    assert found.converged
    assert found.unidentifiable == (product, (idle,))
    assert [path for path, error in found.standard_errors.items() if error] == [CPU]
    assert math.prod(map(found.parameters.get, product)) == pytest.approx(0.51)


def test_like_stations_that_only_throughput_sees_can_trade_places():
    data = {USERS: LOADS, X: throughput(LOADS, (0.05, 0.02), (1, 1))}
    found = optimize.fit(shop(servers=1), data, [CPU, DB])
    assert sorted(found.parameters.values()) == pytest.approx([0.02, 0.05])
    assert found.unidentifiable == ((CPU, DB),)
    assert optimize.fit(shop(servers=1), data, {CPU: (0.03, 1), DB: None}).unidentifiable == ()


def test_one_program_serves_more_than_a_hundred_sets_of_populations_and_servers(compilations):
    users, servers = np.arange(1, 31), (1, 2, 3, 5)
    data = {
        USERS: np.tile(users, len(servers)),
        "stations.cpu.servers": np.repeat(servers, len(users)),
        X: np.concatenate([throughput(users, (0.12, 0.02), (count, 1)) for count in servers]),
    }
    found = optimize.fit(shop(), data, [CPU, DB])
    assert found.parameters == pytest.approx({CPU: 0.12, DB: 0.02}, rel=1e-7)
    assert len(compilations) == 1


def test_a_load_test_of_hundreds_of_users_and_many_servers_is_fitted_exactly():
    users = np.array([1, 100, 500, 700, 800, 900])
    data = {USERS: users, X: throughput(users, (40, 0.6), (64, 1), 500)}
    found = optimize.fit(shop(30.0, 0.5, 64, 500.0), data, [CPU, DB], starts=1)
    assert found.parameters == pytest.approx({CPU: 40, DB: 0.6}, rel=1e-7)


def test_a_loss_link_is_fitted_across_capacities():
    service = {"arrival_rate": 1, "service_rate": 5, "uses": {"link": 1}}
    document = {"kind": "loss", "resources": {"link": 2}, "services": {"voice": service}}
    capacity, rate = np.array([2, 2, 3]), np.array([1.0, 2, 2])
    erlang = stats.poisson.pmf(capacity, rate / 0.5) / stats.poisson.cdf(capacity, rate / 0.5)
    data = {"resources.link": capacity, "services.voice.arrival_rate": rate}
    data["services.voice.blocking"] = erlang
    found = optimize.fit(files.from_document(document), data, "services.voice.service_rate")
    assert [*found.parameters.values()] == pytest.approx([0.5])


def test_a_controlled_server_is_fitted():
    servers = {"a": {"rate": 10, "routing": "b"}, "b": {"rate": 2, "routing": "a"}}
    file = files.from_document({"kind": "control", "population": 2, "servers": servers})
    # With rates 1 and 2 the three states weigh 4, 2 and 1.
    data = {"servers.a.utilization": [6 / 7], "servers.b.utilization": [3 / 7]}
    assert [*optimize.fit(file, data, "servers.a.rate").parameters.values()] == pytest.approx([1])


def test_a_polled_queue_is_fitted():
    table = {"arrival_rate": 0.1, "service": 0.3, "switchover": 0.5, "q": 1}
    file = files.from_document({"kind": "polling", "queues": {"a": table}}).with_options(terms=16)
    # An M/M/1 queue with exponential vacations waits ρβ/(1 − ρ) and the rest of a vacation.
    rates = np.array([0.05, 0.1])
    data = {"queues.a.arrival_rate": rates, "queues.a.waiting_time": rates / (1 - rates) + 0.5}
    found = optimize.fit(file, data, "queues.a.service", starts=1)
    assert [*found.parameters.values()] == pytest.approx([1], rel=1e-5)


def test_a_whole_row_of_probabilities_stays_on_its_simplex():
    stations = {name: {"service_time": 0.5} for name in ("door", "a", "b")}
    routing = {"door": {"a": 0.5, "b": 0.5}}
    classes = {"api": {"arrival_rate": 1, "entry": "door"}}
    file = files.from_document({"classes": classes, "stations": stations, "routing": routing})
    data = {"stations.a.utilization": [0.39, 0.41]}
    found = optimize.fit(file, data, ["routing.door.a", "routing.door.b"], starts=2)
    assert [*found.parameters.values()] == pytest.approx([0.8, 0.2])
    assert [*found.standard_errors.values()] == pytest.approx([0.02] * 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"classes.web.thruput": [1]}, {}, f"Did you mean {X}"),
        ({USERS: [1]}, {}, "holds no measurement"),
        ({USERS: [1, None], X: [1, 2]}, {}, "Row 2, .* is empty, but it sets up"),
        ({USERS: [1.5], X: [1]}, {}, "Give a whole number"),
        ({USERS: [1], X: [1, 2]}, {}, "lengths"),
        ({X: ["fast"]}, {}, "Row 1, .* 'fast'"),
        ({X: [math.inf]}, {}, "infinite"),
        ({BUSY: [85]}, {}, "percentages"),
        ({f"{R} (ms)": [85]}, {}, "names a unit of time"),
        ({"wait_ms": [85]}, {"columns": {"wait_ms": R}}, "names a unit of time"),
        ({"a": [1], X: [1]}, {"columns": {"a": X}}, "are both"),
        ({X: [1]}, {"columns": {"b": X}}, "no column 'b'"),
        ({"a": [1]}, {"columns": {"a": f"{X}/0"}}, "factor"),
        ({CPU: [1], X: [1]}, {}, "set by a column"),
        (load_test() | {R: -LOADS}, {"vary": [CPU, DB]}, "Row 1: .* measured as -1"),
        ({X: [1]}, {"vary": [USERS]}, "is a count"),
        ({X: [1]}, {"vary": []}, "nothing to fit"),
        ({X: [1]}, {"vary": {CPU: (2, 1)}}, "leave no room"),
        ({X: [1]}, {"vary": {CPU: 2}}, "not two numbers"),
        ([1, 2], {}, "not a table"),
        ({USERS: [1, 2, 10**13], X: [1] * 3}, {}, "Row 3 .* too large"),
    ],
)
def test_a_refusal_names_the_cause(data, options, message):
    with pytest.raises(ModelError, match=message):
        optimize.fit(shop(), data, **{"vary": CPU} | options)
