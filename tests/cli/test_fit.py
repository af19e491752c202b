"""`qjax fit` on the M/M/1 queue, whose response time is τ/(1 − λτ)."""

from pathlib import Path

import pytest

from qjax import files

DB, RATE, TIME = "stations.db.demand", "classes.api.arrival_rate", "classes.api.response_time"
# The demand is 0.1.
SHEET = "Load test\n\nLoad;Response (ms);CPU;Notes\n2;125,0;20%;warm\n5;200;;\n;;;\n7,5;400;75 %;\n"
MAPPED = [
    *("--column", f"load={RATE}", "--column", f"Response={TIME}/1000"),
    *("--column", "CPU=stations.db.utilization", "--ignore", "Notes"),
]
FIT = ["fit", "queue.toml", "load.csv", *MAPPED]


@pytest.fixture(autouse=True)
def sheet(folder):
    Path("load.csv").write_text(SHEET, encoding="utf-16")


def test_a_spreadsheet_gives_the_demand_and_the_saved_model(qjax_json):
    found = qjax_json(*FIT, "--vary", DB, "-o", "fitted.toml")
    assert (found["converged"], found["unidentifiable"]) == (True, [])
    assert found["parameters"] == pytest.approx({DB: 0.1})
    assert max(found["value"], found["standard_errors"][DB]) < 1e-8
    assert [row["row"] for row in found["residuals"]] == [4, 5, 7]
    assert found["residuals"][1]["settings"] == {RATE: 5}
    assert found["residuals"][1]["measured"] == pytest.approx({TIME: 0.2})
    assert files.read("fitted.toml").parameters == pytest.approx({RATE: 2, DB: 0.1})


def test_the_text_shows_the_bound_and_the_residuals(qjax):
    lines = [line.split() for line in qjax(*FIT, "--vary", f"{DB}=:0.05").splitlines()]
    assert lines[-1][:4] == [DB, "0.25", "0.05", "-"]
    assert lines[-1][-3:] == ["at", "upper", "bound"]
    # At a rate of 2 the model gives 0.05/0.9 for 0.125, and half the utilization.
    assert ["4", "2", "-55.56", "-50"] in lines


def test_several_paths_may_follow_one_flag(qjax_json):
    Path("one.csv").write_text(f"{TIME},stations.db.utilization (%)\n0.2,50\n")
    found = qjax_json("fit", "queue.toml", "one.csv", "--vary", DB, f"{RATE}=1:9")
    assert found["parameters"] == pytest.approx({DB: 0.1, RATE: 5})


def test_what_sweep_writes_is_read_back(qjax, qjax_json):
    grid = ["--vary", f"{RATE}=0:12:4", "--set", f"{DB}=0.1"]
    Path("grid.csv").write_text(qjax("sweep", "queue.toml", *grid))
    found = qjax_json("fit", "queue.toml", "grid.csv", "--vary", DB)
    assert found["parameters"] == pytest.approx({DB: 0.1})
    assert [row["settings"][RATE] for row in found["residuals"]] == [0, 4, 8]


def test_a_search_cut_short_says_so(qjax):
    assert "Raise --max-steps" in qjax(*FIT, "--vary", DB, "--max-steps", "0", status=1)


@pytest.mark.parametrize("target", ["queue.toml", "./queue.toml", "load.json"])
def test_neither_input_is_overwritten(qjax, target):
    Path("load.csv").rename("load.json")
    before = Path(target).read_bytes()
    arguments = ["fit", "queue.toml", "load.json", *MAPPED, "--vary", DB, "-o", target]
    assert "overwrite the input" in qjax(*arguments, status=2)
    assert Path(target).read_bytes() == before


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("classes.api.respnse_time\n1\n", [], f"Did you mean {TIME}?"),
        ("Users\n1\n", [], '--column "Users=PATH"'),
        ("stations.db.utilization\n50%\n60\n", [], "Line 3, column 'stations.db.utilization': 60"),
        ("a\n50%\n", ["--column", "a=stations.db.utilization/100"], "Leave out the factor"),
        (f"{RATE};{TIME}\n1;1.250\n", [], "bad.csv: Line 2"),
        (f"{TIME}\n1\n", ["--column", "Users"], "expected HEADER=PATH"),
        (f"{TIME}\n1\n", ["--vary", f"{RATE}=1"], "expected PATH or PATH=LOW:HIGH"),
        (f"{TIME}\n1\n", ["--vary", DB], "more than once"),
        (f"{TIME}\n1\n", ["load.csv"], "is a file, not a parameter"),
    ],
)
def test_bad_input_is_explained_and_nothing_is_saved(qjax, table, options, message):
    Path("bad.csv").write_text(table)
    arguments = ["fit", "queue.toml", "bad.csv", "--vary", DB, *options, "-o", "fitted.toml"]
    assert message in qjax(*arguments, status=2)
    assert not Path("fitted.toml").exists()


@pytest.mark.parametrize(
    ("header", "path", "advice"),
    [
        ("rpm", "classes.api.throughput", '/60" from per minute to per second'),
        ("req/h", RATE, '/3600" from per hour to per second'),
        ("Orders per day", RATE, '/86400" from per day to per second'),
        ("Load (1/ms)", RATE, '*1000" from per millisecond to per second'),
        ("latency_ms", TIME, '/1000" from milliseconds to seconds'),
        ("ms per request", TIME, '/1000" from milliseconds to seconds'),
        ("Wait (µs)", TIME, '/1e6" from microseconds to seconds'),
        ("Wait [min]", TIME, '*60" from minutes to seconds'),
    ],
)
def test_the_advised_factor_is_that_of_the_unit_named(qjax, header, path, advice):
    Path("one.csv").write_text(f"{header},stations.db.utilization\n3,0.5\n", encoding="utf-8")
    arguments = ["fit", "queue.toml", "one.csv", "--vary", DB, "--column", f"{header}={path}"]
    assert path + advice in qjax(*arguments, status=2)


def test_a_narrow_interval_shows_both_its_ends(qjax):
    # Two demands of 0.1 ± 1e-8, and Student's t with one degree of freedom is 12.7.
    Path("one.csv").write_text("stations.db.utilization\n0.20000002\n0.19999998\n")
    row = qjax("fit", "queue.toml", "one.csv", "--vary", DB).splitlines()[-1].split()
    assert [round(float(end), 8) for end in row[-3::2]] == [0.09999987, 0.10000013]
