"""Keys that people try, and messages that must not mislead."""

import itertools

import numpy as np
import pytest

import qjax
from qjax import examples, files, optimize


def queue(station, **own):
    return {"classes": {"c": own or {"arrival_rate": 4}}, "stations": {"s": station}}


def test_stations_may_be_given_by_their_rates():
    document = {
        "classes": {"c": {"arrival_rate": 9, "entry": {"a": 4 / 9, "b": 5 / 9}}},
        "stations": {"a": {"service_rate": 8}, "b": {"service_rate": {"c": 10}}},
        "routing": {"a": {"b": 0.5}, "b": {"a": 0.25}},
    }
    assert files.from_document(document).solve()["classes.c.response_time"] == pytest.approx(7 / 9)
    one = files.from_document(queue({"service_rate": 8}))
    slopes = optimize.sensitivity(one, "classes.c.response_time").gradient
    assert slopes["stations.s.service_rate"] == pytest.approx(-1 / (8 - 4) ** 2)


def test_a_station_with_a_limit_follows_the_scalability_law():
    file = files.from_document(queue({"demand": 0.5, "coherency": 0.1}, arrival_rate=3, limit=6))
    present = np.arange(1, 7)
    weights = np.cumprod(1.5 / (present / (1 + 0.1 * present * (present - 1))))
    assert file.solve()["classes.c.blocking"] == pytest.approx(weights[-1] / (1 + weights.sum()))


def test_gaps_that_are_a_mixture_of_exponentials_have_the_wait_of_gi_m_1():
    start = rates = np.array([0.8872983346207417, 0.1127016653792583])
    arrivals = {"start": start.tolist(), "generator": np.diag(-rates).tolist()}
    table = {"arrival_rate": 0.5, "arrivals": arrivals, "service": 1, "switchover": 0}
    results = files.from_document({"kind": "polling", "queues": {"a": table}}).solve(tolerance=1e-7)
    assert results["queues.a.waiting_time"] == pytest.approx(10**0.5 - 1, rel=1e-6)


def test_many_classes_share_one_routing_table():
    names = [f"s{i}" for i in range(200)]
    document = {
        "classes": {f"c{r}": {"arrival_rate": 0.0025} for r in range(200)},
        "stations": {name: {"service_time": 1} for name in names},
        "routing": dict(itertools.pairwise(names[:4])),
    }
    assert files.from_document(document).solve()["classes.c7.response_time"] == pytest.approx(8)


def test_servers_that_can_never_all_be_busy_cost_nothing(monkeypatch):
    monkeypatch.setenv("QJAX_MEMORY_GB", "0.01")
    results = files.from_document(queue({"demand": 2.5, "servers": 10**9})).solve()
    assert results["classes.c.response_time"] == pytest.approx(2.5)
    assert results["stations.s.utilization"] == pytest.approx(1e-8)


WRONG = {
    "stations.s has speeds but no work": queue({"rates": [8]}),
    "Write service_rate": queue({"rate": 8}),
    "both a service_time and a service_rate": queue({"service_rate": 8, "service_time": 1}),
    "service_rate is 0": queue({"service_rate": 0}),
    "in place of servers and rates": queue({"demand": 0.1, "contention": 0.1, "servers": 2}),
    "Give each open class a limit": queue({"demand": 0.1, "coherency": 0.1}),
    "fixed or other times.*paint-line": queue({"service_time": {"mean": 30, "scv": 0}}),
    "a buffer at one station.*blocking-tandem": queue({"demand": 0.1, "buffer": 5}),
    "priorities.*two-priorities": queue({"demand": 0.1}, arrival_rate=1, priority=1),
    "'priority', but a network with priorities": queue({"demand": 0.1, "discipline": "priority"}),
    "'many'. Give a whole number": queue({"demand": 0.1}, population="many"),
    r"about [\d,]+ GB.*Lower classes.c.limit": queue({"demand": 0.1}, arrival_rate=1, limit=10**11),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_refusal_says_what_is_wrong_and_names_only_examples_that_exist(message):
    with pytest.raises(qjax.ModelError, match=message) as caught:
        files.from_document(WRONG[message]).solve()
    if name := str(caught.value).partition("`qjax example ")[2].partition("`")[0]:
        assert name in examples.names()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("classes.c.respose_time", "classes.c.response_time"),
        ("classes.c.responsetime", "classes.c.response_time"),
        ("class.c.throughput", "classes.c.throughput"),
        ("stations.s.utilisation", "stations.s.utilization"),
        ("classes.c.service_time", None),
        ("classes.c.residence_time", None),
        ("classes.c.think_rate", None),
        ("stations.s.response_time", None),
    ],
)
def test_a_suggestion_is_of_the_same_quantity(typed, meant):
    results = files.from_document(queue({"demand": 0.1})).solve()
    with pytest.raises(qjax.ModelError) as caught:
        results[typed]
    assert str(caught.value).partition("Did you mean ")[2] == (f"{meant}?" if meant else "")


JMVA = """<model><parameters><classes><closedclass name="a" population="2" priority="1"/>
<closedclass name="b" population="0" priority="5"/></classes><stations>
<listation name="cpu" servers="2"><servicetimes><servicetime customerclass="a">0.1</servicetime>
<servicetime customerclass="b">0.1</servicetime></servicetimes><visits>
<visit customerclass="a">10</visit><visit customerclass="b">1</visit></visits></listation>
</stations><ReferenceStation><Class name="a" refStation="cpu"/>
</ReferenceStation></parameters></model>"""


def test_a_jmva_file_may_have_idle_priorities_and_says_where_jmva_counts_otherwise(tmp_path):
    (tmp_path / "a.jmva").write_text(JMVA)
    results = files.read(tmp_path / "a.jmva").with_values({"classes.a.population": 1}).solve()
    assert results["classes.a.throughput"] == pytest.approx(1)
    assert "JMVA's throughput is stations.cpu.throughput.a" in " ".join(results.notes)
    assert "number of busy servers" in results.to_dict()["remarks"][1]


def test_a_simulation_model_is_named_as_one(tmp_path):
    (tmp_path / "a.jsimg").write_text('<?xml version="1.0"?><archive name="a"><sim/></archive>')
    with pytest.raises(qjax.ModelError, match="simulation model of JMT's"):
        files.read(tmp_path / "a.jsimg")
