"""A stored file opens in every later release. Add files to `format_1`, and never edit one."""

import math
from pathlib import Path

import pytest

from qjax import files
from qjax.optimize._goal import vocabulary

FOLDER = Path(__file__).parent / "format_1"
# The kind of each file, and numbers that it states or leaves at their defaults.
STATED = {
    "network.toml": (
        "network",
        {
            'classes."café user".population': 3,
            "classes.api.arrival_factor.1": 0.5,
            "stations.disk.visits.api": 2,
            "stations.cache.demand.api": 0.03,
            "stations.cache.servers": 1,
            'stations.link.demand."café user"': 0,
        },
    ),
    "routed.json": (
        "network",
        {
            "classes.new.entry.café": 0.25,
            "classes.new.routing.expert.expert.escalated": 0.25,
            "classes.escalated.limit": math.inf,
            "stations.café.servers": math.inf,
        },
    ),
    "loss.toml": (
        "loss",
        {
            'resources."liaison été"': 4,
            "shared_speed.1": 0.75,
            "services.voice.sources": 5,
            "services.vidéo.departure_factor.1": 1.5,
            "services.vidéo.revenue": 0,
            "services.vidéo.blocking_target": 1,
        },
    ),
    "polling.toml": (
        "polling",
        {
            "queues.pièces.service.scv": 2,
            "queues.b.arrivals.arriving.1.1": 1.5,
            "queues.c.switchover.generator.1.1": -4,
            "queues.c.q": 1,
            "queues.c.weight": 1,
            "routing.b.c": 0.75,
        },
    ),
    "control.toml": (
        "control",
        {'rates."1,1".cpu': 1.5, "servers.mémoire.rate": 2, "constants.power": 0.5},
    ),
    "levels.json": ("control", {"population": 1, "rates.0-1.1": 3}),
}


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("[a-z]*")))
def test_a_file_of_format_1_keeps_its_paths_and_numbers(name):
    kind, numbers = STATED[name]
    file = files.read(FOLDER / name)
    assert file.kind == kind
    assert {path: file.value(path) for path in numbers} == numbers
    if table := file.optimize:
        words = vocabulary(file)
        assert words.expression(table.minimize or table.maximize).paths
        assert all(words.constraint(text) for text in table.subject_to)


def test_the_states_of_a_stored_control_file_keep_their_meaning():
    # One customer alternates between the rates 2 and 3, and pays 1 + 2 at the first server.
    results = files.read(FOLDER / "levels.json").solve()
    assert results["distribution.1-0"] == pytest.approx(3 / 5, rel=1e-12)
    assert results["cost"] == pytest.approx((3 / 2 + 1 / 3) / 2, rel=1e-12)
