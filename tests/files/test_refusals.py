"""A bad document is refused by its path, its cause and a way out."""

import contextlib
import copy
import re
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qjax import ModelError, TooLargeError, examples, files

OPEN = "classes.a.arrival_rate = 1\n"
CLOSED = "classes.a.population = 1\n"
STATION = "stations.s.demand = 0.1\n"
TIMED = "stations.s.service_time = 0.1\n"
GOAL = f'{OPEN}{STATION}[optimize]\nminimize = "cut"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2\nnovelty = 1", "format is 2, but this release of qjax reads format 1"),
        ('kind = "netwrok"', "Did you mean network?"),
        (OPEN, "stations is missing"),
        (OPEN + "[stations]", "stations is empty"),
        (OPEN + "[[stations]]", "stations is a list"),
        (OPEN + "stations.s = 3", "stations.s is 3. Give a table"),
        (OPEN + STATION + "optimise = {}", "Did you mean optimize?"),
        (OPEN + "stations.s.demnad = 1", "stations.s.demnad is not a known key. Did you mean dem"),
        (OPEN + "stations.s.demand.A = 1", "names 'A', which is not a class. Did you mean a?"),
        (OPEN + STATION + "stations.s.Demand = 1", "stations.s.demand is given twice"),
        (OPEN + CLOSED + STATION, "classes.a has both a population and an arrival_rate"),
        ("classes.a = {}\n" + STATION, "classes.a has neither"),
        (OPEN + STATION + "classes.a.priority = 1", "priorities has no product form"),
        (OPEN + STATION + "classes.a.think_time = 1", "classes.a has a think_time, but it is open"),
        (CLOSED + STATION + "classes.a.limit = 1", "classes.a.limit applies to arrivals"),
        (OPEN + "stations.s.demand = true", "stations.s.demand is true. Give a number"),
        (OPEN + 'stations.s.demand = "0,5"', "no comma or unit"),
        (OPEN + "stations.s.demand = [0.1]", "stations.s.demand is a list"),
        (OPEN + "stations.s.demand.a = -1", "stations.s.demand.a is -1"),
        (OPEN + "stations.s.demand = nan", "stations.s.demand is nan"),
        (OPEN + "stations.s.demand = 1", "stations.s is overloaded"),
        (CLOSED + "stations.s = { service_time = 1e200, visits = 1e200 }", "64-bit floats"),
        (OPEN + "stations.s.servers = 0", "stations.s.servers is 0"),
        (OPEN + "stations.s.servers = 2.5", "stations.s.servers is 2.5"),
        (OPEN + "stations.s.rates = [1, 0]", "stations.s.rates.1 is 0"),
        (OPEN + 'stations.s.discipline = "fifo"', "stations.s.discipline is 'fifo'"),
        (OPEN + 'stations.s = { discipline = "is", servers = 1 }', "infinitely many"),
        (OPEN + 'stations."".demand = 1', "stations has the name ''"),
        (OPEN + STATION + TIMED, "Give either the demand"),
        (OPEN + "stations.s.visits = 2", "has visits but no service_time"),
        (OPEN + STATION + 'classes.a.entry = "s"', "classes.a.entry has no meaning"),
        (OPEN + STATION + "routing.s.s = 0.5", "stations.s.demand cannot go with routing"),
        (OPEN + TIMED + "routing.s.t = 0.5", "routing.s names 't', which is not a station"),
        (OPEN + TIMED + "routing.s.s = 1.5", "routing.s.s is 1.5. Give a probability"),
        (OPEN + TIMED + "classes.a.routing.s.s.b = 0.5", "names 'b', which is not a class"),
        (OPEN + TIMED + "stations.t = {}\nrouting.s = {s = 0.6, t = 0.6}", "routing.s sums to 1.2"),
        (CLOSED + TIMED + "routing.s.s = 0.9", "a closed chain leaks"),
        (GOAL, "optimize.vary is missing"),
        (GOAL + 'maximize = "cut"\nvary = ["stations.s.demand"]', "optimize needs one objective"),
        (GOAL + 'vary = ["stations.s.servers"]', "is a count, so it needs a range"),
        (GOAL + 'vary = ["stations.s.demands"]', "Did you mean stations.s.demand?"),
        (GOAL + "vary.stations.s.demand = 1", "not a pair of bounds"),
        (GOAL + "vary.stations.s.demand = [2, 1]", "lower bound first"),
        (GOAL + "vary.stations.s.demand = [-1, 1]", "within [0, inf]"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(ModelError, match=rf"^shop\.toml: .*{re.escape(message)}"):
        files.from_document(tomllib.loads(text), "shop.toml")


def test_too_many_pairs_are_refused_before_they_are_listed():
    document = {
        "classes": {f"c{r}": {"arrival_rate": 0} for r in range(1000)},
        "stations": {f"s{i}": {} for i in range(1000)},
    }
    with pytest.raises(TooLargeError, match=r"1,000,000 pairs, and the limit .* 250,000"):
        files.from_document(document)


DOCUMENTS = [tomllib.loads(examples.text(name)) for name in examples.names()]
WORDS = st.sampled_from(
    [
        *("servers", "rates", "limit", "entry", "routing", "arrival_factor", "population", "vary"),
        *("new", "agents", "fast", "query", "inf", "is", "fcfs", "", "\ud800", "delay_cutoff"),
    ]
)
NUMBERS = st.floats() | st.integers(-1, 9) | st.sampled_from([2**53, 10**400, 1e308, 5e-324])
VALUES = NUMBERS | st.recursive(
    st.none() | st.booleans() | NUMBERS | WORDS | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(DOCUMENTS), st.data())
def test_any_document_gives_a_model_that_reads_back_or_a_refusal(original, data):
    document = copy.deepcopy(original)
    options = list(places(document))
    holder, key = options[data.draw(st.integers(0, len(options) - 1))]
    if isinstance(holder, dict) and data.draw(st.booleans()):
        key = data.draw(WORDS)
    holder[key] = data.draw(VALUES)
    file = None
    with contextlib.suppress(ModelError):
        file = files.from_document(document)
    if file is not None:
        assert files.from_document(file.document).parameters == file.parameters
