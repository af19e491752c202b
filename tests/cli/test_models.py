"""`example`, `solve`, `grad` and `optimize` print what the closed forms say."""

from pathlib import Path

import pytest

from qjax import __version__, examples, files
from qjax.cli import main

DEMAND, RATE = "stations.db.demand", "classes.api.arrival_rate"
TIME = "classes.api.response_time"


def rows(text):
    return [line.split() for line in text.splitlines()]


def test_version(qjax):
    assert qjax("--version") == f"qjax {__version__}\n"


@pytest.mark.parametrize("name", main.commands)
def test_help_shows_an_example(qjax, name):
    assert f"\n    qjax {name}" in qjax(name, "--help")


@pytest.mark.parametrize("name", examples.names())
def test_an_example_is_listed_and_printed_exactly(qjax, name):
    assert [name] in rows(qjax("example"))
    assert qjax("example", name) == examples.path(name).read_text(encoding="utf-8")


def test_examples_as_json(qjax_json):
    assert qjax_json("example") == {"examples": examples.names()}
    assert qjax_json("example", "web-shop")["text"] == examples.text("web-shop")


def test_solve_gives_the_measures_of_an_mm1_queue(qjax, qjax_json):
    output = qjax_json("solve", "queue.toml")
    means = {"throughput": 2, "response_time": 0.5, "waiting_time": 0.25, "blocking": 0}
    assert output["classes"]["api"] == pytest.approx(means)
    assert output["stations"]["db"]["queue_length"] == pytest.approx({"api": 1})
    assert ["api", "2", "0.5", "0.25"] in rows(qjax("solve", "queue.toml"))


def test_set_changes_rates_and_counts(qjax_json):
    changes = ["--set", f"{RATE} = 4", "--set", "stations.db.servers=2"]
    output = qjax_json("solve", "queue.toml", *changes)
    assert output["classes"]["api"]["response_time"] == pytest.approx(0.25 / (1 - 0.5**2))


def test_solve_reads_json_and_gives_the_machine_repairman(qjax_json):
    Path("shop.json").write_text(
        '{"classes": {"m": {"population": 2, "think_time": 2}}, "stations": {"r": {"demand": 1}}}'
    )
    # The weights of 0, 1 and 2 broken machines are 1, 1 and 1/2.
    assert qjax_json("solve", "shop.json")["classes"]["m"]["throughput"] == pytest.approx(0.6)


def test_grad_ranks_by_elasticity(qjax, qjax_json):
    output = qjax_json("grad", "queue.toml", "--of", TIME)
    assert output["value"] == pytest.approx(0.5)
    assert output["gradient"] == pytest.approx({DEMAND: 4, RATE: 0.25})
    assert list(output["gradient"]) == [DEMAND, RATE]
    text = qjax("grad", "queue.toml", "--of", TIME, "--top", "1")
    assert [DEMAND, "0.25", "4", "2"] in rows(text)
    assert RATE not in text


def test_grad_of_zero_has_null_elasticities(qjax_json):
    output = qjax_json("grad", "queue.toml", "--of", f"{RATE} - 2")
    assert output["elasticity"] == {RATE: None, DEMAND: None}


def test_optimize_saves_a_model_that_meets_its_target(qjax_json):
    output = qjax_json("optimize", "queue.toml", "-o", "best.json")
    assert output["converged"] is True
    assert output["value"] == pytest.approx(2.5)
    assert output["parameters"] == pytest.approx({DEMAND: 0.4})
    assert qjax_json("solve", "best.json")["classes"]["api"]["response_time"] == pytest.approx(2)


def test_an_infeasible_model_exits_1_and_is_not_saved(qjax):
    text = qjax(
        "optimize",
        "queue.toml",
        "--set",
        f"{RATE}=9.9",
        "--set",
        f"{DEMAND}=0.1001",
        "-o",
        "best.toml",
        status=1,
    )
    assert [DEMAND, "0.1001", "0.1", "lower"] in rows(text)
    assert [TIME, "<=", "2", "10", "2", "NOT", "MET"] in rows(text)
    assert "cannot be met" in text
    assert not Path("best.toml").exists()


def test_running_out_of_steps_exits_1(qjax):
    assert "Raise --max-steps" in qjax("optimize", "queue.toml", "--max-steps", "0", status=1)


@pytest.mark.parametrize("command", [["solve"], ["grad", "--of", TIME], ["optimize"]])
def test_a_solver_that_did_not_converge_is_reported(qjax, monkeypatch, command):
    monkeypatch.setattr(files.Results, "converged", False)
    assert "did not converge" in qjax(*command, "queue.toml", status=1)


def test_json_says_that_a_solver_did_not_converge(qjax_json, monkeypatch):
    monkeypatch.setattr(files.Results, "converged", False)
    assert qjax_json("solve", "queue.toml", status=1)["converged"] is False


def test_the_session_in_the_reference_runs(qjax):
    page = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
    for line in page.split("```sh\n")[1].split("```")[0].splitlines():
        command, _, target = line.partition(" > ")
        text = qjax(*command.split()[1:])
        if target:
            Path(target).write_text(text, encoding="utf-8")
    assert Path("best.toml").exists()
