"""From a load test, as its tool saved it, to a model. The files here are made in those layouts."""

import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner
from scipy import optimize as scipy_optimize
from scipy import stats

from qjax import ModelError, files, optimize
from qjax._text import disk
from qjax.cli import main
from qjax.optimize._fit.experiments import experiments

SHARED = Path(__file__).parents[3] / "shared" / "load-tests"
USERS, X, R, P95 = (
    f"classes.c.{key}" for key in ("population", "throughput", "response_time", "p95")
)
DEMAND, SIGMA, KAPPA = (f"stations.s.{key}" for key in ("demand", "contention", "coherency"))


def model(think=1.0, percentiles=(), **station):
    own = {"population": 1, "think_time": think} | (
        {"percentiles": percentiles} if percentiles else {}
    )
    return files.from_document(
        {"classes": {"c": own}, "stations": {"s": {"demand": 0.02} | station}}
    )


def repairman(users, demand=0.05, think=1.0):
    """The throughput and the response time of one server, by mean value analysis."""
    queue = throughput = time = 0.0
    for n in range(1, users + 1):
        time = demand * (1 + queue)
        throughput = n / (think + time)
        queue = throughput * time
    return throughput, time


def saved(path, rows):
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(rows)
    return path


def locust(path, full=False):
    """Steps of 30 s. The rate lags each step, and the mean time runs from the start."""
    levels = ["50%", "66%", "75%", "80%", "90%", "95%", "98%", "99%", "99.9%", "99.99%", "100%"]
    totals = ["Total Request Count", "Total Failure Count", "Total Average Response Time"]
    rows = [
        ["Timestamp", "User Count", "Type", "Name", "Requests/s", "Failures/s", *levels, *totals],
        [1700000000, 0, "", "Aggregated", "0.000000", "0.000000", *["N/A"] * 11, 0, 0, 0.0],
    ]
    rates, requests, total = [0.0] * 12, 0, 0.0
    for second, users in enumerate(np.repeat([5, 15, 30], 30).tolist(), 1):
        rate, time = repairman(users)
        rates.append(rate)
        requests, total = requests + round(rate), total + round(rate) * 1000 * time
        for kind, name, share in [("GET", "/a", 0.25)] * full + [("", "Aggregated", 1)]:
            now = [1700000000 + second, users, kind, name, share * np.mean(rates[-12:-2]), 0.0]
            rows.append([*now, *[round(3000 * time)] * 11, requests, 0, total / requests])
    return saved(path, rows)


LOCUST = {"User Count": USERS, "Requests/s": X, "Total Average Response Time": f"{R}/1000"}


@pytest.mark.parametrize("full", [False, True])
def test_locusts_history_gives_each_steps_own_rate_and_mean(tmp_path, full):
    found = experiments(model(), locust(tmp_path / "a.csv", full), LOCUST, None)
    assert found.settings[USERS].tolist() == [5, 15, 30]
    np.testing.assert_allclose(found.measured, [repairman(n) for n in (5, 15, 30)], rtol=1e-12)
    assert sum("not mapped are skipped" in note for note in found.notes) == 1
    assert any("no users are skipped: 1" in note for note in found.notes)
    assert any("Aggregated" in note for note in found.notes) == full


def test_where_picks_one_kind_of_request_and_names_the_others(tmp_path):
    path = locust(tmp_path / "a.csv", full=True)
    found = experiments(model(), path, LOCUST, None, {"name": "/a", "User Count": ["5.0", 30]})
    np.testing.assert_allclose(found.measured[:, 0], [repairman(n)[0] / 4 for n in (5, 30)])
    with pytest.raises(
        ModelError, match=r"No row has '/b' in column 'Name'\. It has 'Aggregated', '/a'"
    ):
        experiments(model(), path, LOCUST, None, {"Name": "/b"})


def test_a_percentile_is_a_header_and_is_not_taken_for_a_mean_in_silence(tmp_path):
    path = saved(tmp_path / "a.csv", [["Users", "Req/s", "95%"], [1, 0.96, 120], [10, 9.4, 160]])
    right = experiments(model(percentiles=[95]), path, {"Users": USERS, "95%": f"{P95}/1000"}, None)
    assert right.measured.ravel().tolist() == [0.12, 0.16]
    assert not any("percentile" in note for note in right.notes)
    wrong = experiments(model(), path, {"Users": USERS, "95%": R}, None)
    assert wrong.measured.ravel().tolist() == [120, 160]
    assert any("looks like a percentile" in note and "a mean" in note for note in wrong.notes)


def test_jmeters_report_loses_its_totals_and_gives_the_loads_in_its_labels(tmp_path):
    head = ["Label", "# Samples", "Average", "Median", "90% Line", "Error %", "Throughput"]
    rows = [[f"{n} users", 900, 1000 * repairman(n)[1], 1, 2, "0.000%", 3] for n in (5, 15)]
    path = saved(tmp_path / "a.csv", [head, *rows, ["TOTAL", 1800, 77, 1, 2, "0.000%", 6]])
    found = optimize.fit(model(), path, DEMAND, columns={"Label": USERS, "Average": f"{R}/1000"})
    assert found.parameters[DEMAND] == pytest.approx(0.05)
    assert "Line 4 is a row of totals, and is skipped." in found.notes
    total = experiments(model(), path, {"Average": R}, None, {"Label": "total"})
    assert total.measured.tolist() == [[77]]
    assert any("milliseconds" in note for note in total.notes)
    mixed = experiments(model(), path, {"Throughput": X}, None)
    assert any("different requests" in note for note in mixed.notes)


def jtl(path, size):
    """Times with means of 4 and 40 ms, some of which round to 0. One ends every 10 ms."""
    random = np.random.default_rng(0)
    users = np.repeat([2, 20], size)
    elapsed = random.exponential(2.0 * users).round().astype(int)
    ends = 1_700_000_000_000 + 10 * np.arange(2 * size)
    head = ["timeStamp", "elapsed", "label", "responseMessage", "success", "allThreads"]
    rows = zip(ends - elapsed, elapsed, users, strict=True)
    saved(path, [head, *([t, e, "home", "OK, fine", "true", n] for t, e, n in rows)])
    return elapsed.reshape(2, size)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_log_of_requests_gives_means_percentiles_and_throughputs(tmp_path, monkeypatch, streamed):
    elapsed, path = jtl(tmp_path / "a.jtl", 2000), tmp_path / "a.jtl"
    if streamed:
        monkeypatch.setattr(disk, "MAX_BYTES", 1000)
        monkeypatch.setattr("qjax.optimize._fit.tables.sheet._PIECE", 600)
    found = experiments(model(), path, {"allThreads": USERS, "elapsed": R, "Throughput": X}, None)
    assert found.paths == [R, X]
    np.testing.assert_allclose(found.measured, np.column_stack([elapsed.mean(1), [100, 100]]))
    tail = experiments(model(percentiles=[95]), path, {"allThreads": USERS, "elapsed": P95}, None)
    np.testing.assert_allclose(tail.measured.ravel(), np.quantile(elapsed, 0.95, axis=1))


def test_a_row_of_totals_that_a_spreadsheet_added_to_a_log_is_skipped(tmp_path):
    rows = [[1, 10, "home", 2], [2, 30, "home", 2], ["", 40, "Total", 4]]
    path = saved(tmp_path / "a.jtl", [["timeStamp", "elapsed", "label", "allThreads"], *rows])
    assert experiments(model(), path, {"allThreads": USERS, "elapsed": R}, None).measured == [[20]]


def test_the_spread_of_a_logs_requests_gives_the_standard_error(tmp_path):
    elapsed = jtl(tmp_path / "a.jtl", 500)[1]
    columns, where = {"elapsed": f"{R}/1000"}, {"allThreads": 20}
    found = optimize.fit(model(), tmp_path / "a.jtl", DEMAND, columns=columns, where=where)
    assert found.parameters[DEMAND] == pytest.approx(elapsed.mean() / 1000)
    assert found.standard_errors[DEMAND] == pytest.approx(stats.sem(elapsed) / 1000)


def test_many_requests_do_not_hide_the_error_of_the_model():
    noise = np.random.default_rng(0).normal(1, 0.01, (4, 5000))
    times = np.array(
        [[repairman(n)[1] * off] for n, off in [(1, 1.1), (2, 0.9), (3, 1.1), (4, 0.9)]]
    )
    found = optimize.fit(
        model(), {USERS: np.repeat([1, 2, 3, 4], 5000), R: (times * noise).ravel()}, DEMAND
    )
    assert found.standard_errors[DEMAND] == pytest.approx(0.05 * 0.1 / 3**0.5, rel=0.15)


def test_a_workbook_is_read_with_its_title_and_its_percentages(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Only notes"])
    sheet = book.create_sheet("Runs")
    for row in (["Load test"], [], ["Users", 0.95, "CPU"], [1, 1.234, 0.25], [10, 160, 0.5]):
        sheet.append(row)
    for cell in ("B3", "C4", "C5"):
        sheet[cell].number_format = "0%"
    book.save(tmp_path / "a.xlsx")
    columns = {"Users": USERS, "95%": P95, "CPU": "stations.s.utilization"}
    found = experiments(model(percentiles=[95]), tmp_path / "a.xlsx", columns, None)
    assert (found.measured.tolist(), found.rows) == ([[1.234, 0.25], [160, 0.5]], [4, 5])
    (tmp_path / "b.xlsx").write_bytes((tmp_path / "a.xlsx").read_bytes()[:900])
    with pytest.raises(ModelError, match="not a workbook"):
        experiments(model(), tmp_path / "b.xlsx", columns, None)


def law(users, demand, sigma, kappa):
    return users / demand / (1 + sigma * (users - 1) + kappa * users * (users - 1))


def test_a_falling_throughput_is_noticed_and_then_fitted_by_the_law():
    users = np.array([1, 4, 8, 16, 32, 48, 64, 96, 128])
    data = {USERS: users, X: law(users, 0.05, 0.03, 1e-3)}
    queue = optimize.fit(model(), data, [DEMAND, "classes.c.think_time"], starts=1)
    assert any("follow classes.c.population" in n and "coherency" in n for n in queue.notes)
    found = optimize.fit(model(0.0, contention=0, coherency=0), data, [DEMAND, SIGMA, KAPPA])
    assert [*found.parameters.values()] == pytest.approx([0.05, 0.03, 1e-3], rel=1e-5)
    assert not any("follow" in note for note in found.notes)


@pytest.mark.parametrize("name", ["specsdm91", "raytracer"])
def test_the_law_fits_real_data_as_closely_as_scipy(name):
    if not SHARED.exists():
        pytest.skip("The measurements belong to others, and are not in this repository.")
    users, measured = np.loadtxt(SHARED / f"{name}.csv", delimiter=",", skiprows=1).T
    peer = scipy_optimize.least_squares(
        lambda x: np.log(law(users, *x) / measured),
        [0.02, 0.01, 1e-4],
        bounds=(0, 1),
        x_scale="jac",
    )
    file = model(0.0, contention=0, coherency=0)
    found = optimize.fit(file, {USERS: users, X: measured}, [DEMAND, SIGMA, KAPPA])
    assert found.converged
    assert found.value <= np.sqrt(np.mean(peer.fun**2)) * (1 + 1e-6)


def test_a_forecast_has_the_prediction_interval_of_a_regression_and_marks_what_is_beyond():
    """Utilization is the rate times the demand, so in logs the fit is a mean."""
    file = files.from_document(
        {"classes": {"c": {"arrival_rate": 1}}, "stations": {"s": {"demand": 0.1}}}
    )
    rate, busy = "classes.c.arrival_rate", "stations.s.utilization"
    rates, demands = np.array([1.0, 2, 3, 4]), np.array([0.1, 0.11, 0.095, 0.102])
    found = optimize.fit(file, {rate: rates, busy: rates * demands}, DEMAND)
    ahead = found.forecast({rate: [2.5, 8, 20]})
    margin = stats.t.ppf(0.975, 3) * np.log(demands).std(ddof=1) * (1 + 1 / 4) ** 0.5
    expected = np.array([2.5, 8, np.nan]) * stats.gmean(demands)
    np.testing.assert_allclose(ahead.results[busy], expected, rtol=1e-6)
    np.testing.assert_allclose(ahead.high[busy], expected * np.exp(margin), rtol=1e-6)
    assert ahead.beyond_data.tolist() == [False, True, True]
    assert "measured from 1 to 4" in ahead.notes[0]
    assert "overloaded" in ahead.notes[1]


def test_the_command_goes_from_locusts_file_to_a_forecast_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files.write(model(), "m.toml")
    mapped = [word for pair in LOCUST.items() for word in ("--column", "=".join(pair))]
    command = [
        "fit",
        "m.toml",
        str(locust(tmp_path / "a.csv", full=True)),
        "--vary",
        DEMAND,
        *mapped,
    ]
    command += ["--where", "Name=Aggregated", "--forecast", f"{USERS}=20,60"]
    found = json.loads(CliRunner().invoke(main, [*command, "--json", "--plot", "a.svg"]).stdout)
    points = found["forecast"]["points"]
    assert [p["results"][X] for p in points] == pytest.approx([repairman(n)[0] for n in (20, 60)])
    assert [p["beyond_data"] for p in points] == [False, True]
    assert all(
        word in Path("a.svg").read_text() for word in ("measured", "95% band", "beyond the data")
    )
    assert CliRunner().invoke(main, command).stdout.splitlines()[-1].split()[0] == DEMAND


def test_many_residuals_are_summarized(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files.write(model(), "m.toml")
    saved(tmp_path / "a.csv", [[USERS, X], *([n, repairman(n)[0]] for n in range(1, 41))])
    lines = (
        CliRunner().invoke(main, ["fit", "m.toml", "a.csv", "--vary", DEMAND]).stdout.splitlines()
    )
    assert len(lines) < 15
    assert [X, "40"] in [line.split()[:2] for line in lines]
