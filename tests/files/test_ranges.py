"""Counts that vary within a range, and files whose own values are unstable."""

import dataclasses
import math
import tomllib

import jax
import numpy as np
import pytest

from qjax import ModelError, TooLargeError, files

RATE, SERVERS = "classes.api.arrival_rate", "stations.db.servers"
QUEUE = "classes.api.arrival_rate = 2\nstations.db.demand = 0.25"
OVERLOADED = QUEUE.replace("= 2", "= 6")
LINK = """
    kind = "loss"
    resources.link = 2
    services.a = { arrival_rate = 3, service_rate = 1, uses.link = 1 }
"""
RING = """
    kind = "control"
    population = 2
    servers = { a = { rate = 1, routing = "b" }, b = { rate = 1, routing = "a" } }
"""


def read(text, **options):
    return files.from_document(tomllib.loads(text), **options)


@pytest.mark.parametrize(
    ("text", "paths", "ranges", "message"),
    [
        (QUEUE, [SERVERS], {}, "is a count"),
        (QUEUE, [SERVERS], {SERVERS: (3, 2)}, "is empty"),
        (QUEUE, [SERVERS], {SERVERS: (0, 2)}, "whole numbers of 1 or more"),
        (QUEUE, [SERVERS], {SERVERS: (1, 2.5)}, "whole numbers"),
        (QUEUE, [SERVERS], {SERVERS: (1, math.inf)}, "whole numbers"),
        (QUEUE, [SERVERS], {SERVERS: 4}, r"Give \(least, most\)"),
        (QUEUE, [RATE], {RATE: (1, 2)}, "not a count"),
        (QUEUE, [RATE], {SERVERS: (1, 2)}, "not among the paths"),
        (LINK, ["services.a.uses.link"], {"services.a.uses.link": (1, 2)}, "cannot be traced"),
        (RING, ["population"], {"population": (1, 2)}, "cannot be traced"),
    ],
)
def test_a_bad_range_is_refused_before_anything_is_solved(text, paths, ranges, message):
    with pytest.raises(ModelError, match=f"^model: .*{message}"):
        read(text).builder(paths, ranges=ranges)


@pytest.mark.parametrize("servers", [0, 1.5, 5, math.nan])
def test_a_plain_count_outside_its_range_is_refused(servers):
    with pytest.raises(ModelError, match="whole number from 1 to 4"):
        read(QUEUE).builder([SERVERS], ranges={SERVERS: (1, 4)})([servers])


def test_an_overloaded_file_is_a_base_for_other_values_only_on_request():
    with pytest.raises(ModelError, match="overloaded"):
        read(OVERLOADED)
    file = read(OVERLOADED, allow_unstable=True).with_options(method="exact")
    for use in (lambda: file.model, file.solve, lambda: file.with_values({RATE: 5})):
        with pytest.raises(ModelError, match=r"^model: stations\.db is overloaded"):
            use()
    assert file.with_values({RATE: 5}, allow_unstable=True).value(RATE) == 5
    results = jax.jit(lambda rate: file.solve(file.build({RATE: rate})))(np.float64(3))
    assert results["classes.api.response_time"] == pytest.approx(1 / (4 - 3))


def test_no_other_fault_passes_for_an_overload():
    text = 'classes.api.arrival_rate = 6\nstations.db.service_time = 1\nrouting.db = "db"'
    with pytest.raises(ModelError, match="never leaves"):
        read(text, allow_unstable=True)


def test_the_work_follows_the_top_of_a_range_and_needs_no_stable_load():
    file = read(OVERLOADED, allow_unstable=True)
    assert file.work({SERVERS: (1, 10)}) < file.work({SERVERS: (1, 1000)}) / 10
    assert read(LINK).work() < read(LINK).work({"resources.link": (0, 1000)}) / 10
    assert read(RING).work() is None
    with pytest.raises(TooLargeError, match=r"^model: The model is too large"):
        read(LINK).work({"resources.link": (1, 10**13)})


def test_a_model_file_is_a_dataclass_with_the_field_model():
    file = files.from_document(
        {"classes": {"api": {"arrival_rate": 2}}, "stations": {"db": {"demand": 0.25}}}
    )
    renamed = dataclasses.replace(file, source="other")
    assert renamed.source == "other"
    assert renamed.model is file.model
