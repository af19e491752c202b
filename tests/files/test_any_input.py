"""Every kind of file, saved in odd ways or damaged, gives its model or a refusal."""

import contextlib
import json
import math
import os
import re
import unicodedata
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from qjax import ModelError, files
from qjax.optimize._goal import vocabulary

FOLDER = Path(__file__).parent / "format_1"
TEXTS = {path.name: path.read_text(encoding="utf-8") for path in sorted(FOLDER.glob("[a-z]*"))}
XML = """<?xml version="1.0" encoding="UTF-8"?>
<model><parameters><classes>
<closedclass name="café" population="2"/><openclass name="api" rate="0.1"/>
</classes><stations>
<ldstation name="disk" servers="1"><servicetimes>
<servicetimes customerclass="café">1;0.5</servicetimes>
<servicetimes customerclass="api">2;1</servicetimes>
</servicetimes><visits>
<visit customerclass="café">3</visit><visit customerclass="api">1</visit>
</visits></ldstation></stations></parameters></model>"""


def seeded(examples):
    return lambda test: seed(0)(settings(max_examples=examples, deadline=None, database=None)(test))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        # Thousands of files are written, and none needs to reach the disk.
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield tmp_path_factory.mktemp("saved")


def read(folder, name, data):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return files.read(folder / name)


def assert_same(file, other):
    assert (file.document, file.optimize) == (other.document, other.optimize)
    assert list(file.parameters.items()) == list(other.parameters.items())
    leaves = zip(jax.tree.leaves(file.model), jax.tree.leaves(other.model), strict=True)
    assert all(np.array_equal(*pair) for pair in leaves)


def assert_reads_back(folder, file):
    for name in ("copy.toml", "copy.json"):
        files.write(file, folder / name)
        assert_same(files.read(folder / name), file)


def one_decomposed(text):
    return re.sub("[éè]", lambda match: unicodedata.normalize("NFD", match[0]), text, count=1)


SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "macos": lambda text: unicodedata.normalize("NFD", text),
    "one accent apart": one_decomposed,
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", [*TEXTS, "model.jmva"])
def test_every_kind_reads_the_same_however_it_was_saved(folder, name, way):
    text = TEXTS.get(name, XML)
    assert_same(read(folder, name.upper(), SAVED[way](text)), read(folder, name, text))


def loosely_typed(value, names):
    """The format's own words in capitals, and every number in quotes."""
    if isinstance(value, dict):
        return {
            key if key in names else key.upper(): loosely_typed(item, names)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [loosely_typed(item, names) for item in value]
    if isinstance(value, str):
        return value.upper() if value in ("polling", "loss", "control", "time", "fcfs") else value
    return str(value)


@pytest.mark.parametrize("name", TEXTS)
def test_every_kind_takes_capitals_and_numbers_in_quotes(folder, name):
    file = files.read(FOLDER / name)
    groups = ("classes", "stations", "resources", "services", "queues", "servers", "constants")
    names = {member for group in groups for member in file.document.get(group, ())}
    typed = loosely_typed(file.document, names)
    assert_same(read(folder, "typed.json", json.dumps(typed)), file)


def places(value, above=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*above, key)
            yield from places(value[key], (*above, key))


def holder(document, place):
    for key in place[:-1]:
        document = document[key]
    return document


NUMBERS = st.sampled_from(
    [0, -0.0, 1, 2, -1, 0.5, 1e-320, 1e-200, 1e200, 1.7e308, 2**53, 10**400, math.inf, math.nan]
)
WORDS = st.sampled_from(["", "inf", "1", "cpu", "b", "a.b", '"', "e\u0301", "\ud800", "longest"])
ATOMS = NUMBERS | WORDS | st.none() | st.booleans() | st.text(max_size=4)
VALUES = st.one_of(
    NUMBERS,
    ATOMS,
    st.lists(NUMBERS | st.lists(NUMBERS, max_size=2), max_size=3),
    st.dictionaries(WORDS, ATOMS, max_size=2),
)


@pytest.mark.parametrize("name", TEXTS)
def test_any_changed_document_is_refused_or_reads_back(folder, name):
    original, accepted = files.read(FOLDER / name), []

    @seeded(50)
    @given(st.data())
    def attempt(data):
        document = original.document
        for _ in range(data.draw(st.integers(1, 2))):
            anywhere = st.sampled_from(list(places(document)))
            place = data.draw(anywhere)
            parent, change = holder(document, place), data.draw(st.integers(0, 4))
            if change == 0:
                del parent[place[-1]]
            elif change == 1:
                other = data.draw(anywhere)
                parent[place[-1]] = json.loads(json.dumps(holder(document, other)[other[-1]]))
            elif change == 2 and isinstance(parent, dict):
                parent[data.draw(WORDS)] = parent[place[-1]]
                del parent[place[-1]]
            else:
                parent[place[-1]] = data.draw(VALUES)
        try:
            file = read(folder, "changed.json", json.dumps(document))
        except ModelError:
            return
        accepted.append(file.kind)
        assert_reads_back(folder, file)

    assert_reads_back(folder, original)
    attempt()
    assert accepted


NOISE = st.binary(max_size=3) | st.lists(
    st.sampled_from([*"<>&;:=,\"'\\#[]{}().09e-^/\né ", "inf", "1e308", "\\u0000"]), max_size=3
).map(lambda pieces: "".join(pieces).encode())


@pytest.mark.parametrize("name", [*TEXTS, "model.jmva"])
@seeded(50)
@given(st.integers(0, 10_000), st.integers(0, 4), NOISE)
def test_any_damaged_text_gives_a_model_or_a_refusal(folder, name, start, length, noise):
    clean = TEXTS.get(name, XML).encode()
    start %= len(clean)
    with contextlib.suppress(ModelError):
        file = read(folder, name, clean[:start] + noise + clean[start + length :])
        assert file.kind in ("network", "loss", "polling", "control")
        if table := file.optimize:
            words = vocabulary(file)
            words.expression(table.minimize or table.maximize or "")
            for text in table.subject_to:
                words.constraint(text)


PIECES = ["queue.cpu", "RATE.cpu", "busy.mémoire", "constants.power", "log(", "min(", "0", "1e308"]


@seeded(100)
@given(st.lists(st.sampled_from([*PIECES, *"+-*/^),"]), max_size=5).map(" ".join))
def test_any_cost_gives_a_finite_model_or_a_refusal(text):
    document = {
        "kind": "control",
        "population": 2,
        "cost": text,
        "constants": {"power": -0.5},
        "servers": {
            "cpu": {"rate": 2, "routing": "mémoire"},
            "mémoire": {"rate": 1, "routing": "cpu"},
        },
    }
    with contextlib.suppress(ModelError):
        model = jax.device_get(files.from_document(document).model)
        assert np.isfinite(model.cost(model.states.T, model.rates.T)).all()
