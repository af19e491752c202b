"""Bad input is refused by the name of its event, variable or state."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import qjax
from qjax import markov
from qjax.markov import Chain, Event


def chain(rate=1.0, change=None, when=None, state=None, **options):
    events = {"up": Event(rate, change or {"n": 1}, when), "down": Event(1.0, {"n": -1})}
    return Chain(state or {"n": 5}, events, **options)


def fork(rate=1.0):
    def unborn(s):
        return s["a"] + s["b"] == 0

    return Chain({"a": 1, "b": 1}, {name: Event(rate, {name: 1}, unborn) for name in "ab"})


BAD = {
    r"events.up.rate is -1 in the state \(n = 3\)": lambda: chain(
        lambda s, p: 2.5 - s["n"] - 0.5 * (s["n"] == 3)
    ),
    r"events.up.rate is nan in the state \(n = 0\)": lambda: chain(math.nan),
    r"events.up.rate is inf in the state \(n = 0\)": lambda: chain(lambda s, p: 1 / s["n"]),
    "events.up.rate reads 'm', which is not a variable": lambda: chain(lambda s, p: s["m"]),
    "events.up.when reads 'nn'.*Did you mean n": lambda: chain(when=lambda s: s["nn"] < 2),
    "events.up.rate reads 'arival'.*Did you mean arrival": lambda: chain(
        lambda s, p: p["arival"], parameters={"arrival": 1.0}
    ),
    "events.up.rate failed.*lambda s, p": lambda: chain(lambda s: 1.0),
    "events.up.rate returned shape": lambda: chain(lambda s, p: jnp.ones(2)),
    "events.up.rate indexes out of range": lambda: chain(lambda s, p: jnp.ones(2)[s["n"]]),
    "events.up.when indexes out of range": lambda: chain(when=lambda s: jnp.ones(2)[s["n"]] > 0),
    "events.up.change names 'm'": lambda: chain(change={"m": 1}),
    "events.up.change.n is 0.5": lambda: chain(change={"n": 0.5}),
    "events.up.when is not a function": lambda: chain(when=True),
    "events.up is a tuple": lambda: Chain({"n": 1}, {"up": (1.0, {"n": 1})}),
    "start.n is 6": lambda: chain(start={"n": 6}),
    "start.n is -1": lambda: chain(start={"n": -1}),
    "start names 'm'": lambda: chain(start={"m": 0}),
    "state.n is 2.5": lambda: chain(state={"n": 2.5}),
    "state.n is -1": lambda: chain(state={"n": -1}),
    "state is empty": lambda: Chain({}, {}),
    "level.n is given, but n has a bound": lambda: chain(level={"n": 3}),
    r"measures.cost is inf in the state \(n = 0\)": lambda: chain(
        measures={"cost": lambda s, p: 1 / s["n"]}
    ),
    r"several closed classes.*\(a = 0, b = 1\).*\(a = 1, b = 0\)": fork,
    r"several closed classes.*\(state = 0\).*\(state = 1\)": lambda: markov.from_generator(
        np.zeros((2, 2))
    ),
    "Row 1 of the generator sums to 1": lambda: markov.from_generator([[-1, 1], [3, -2]]),
    "Row 0 .* give P − I": lambda: markov.from_generator(sparse.eye_array(2)),
    "has -1 from state 0 to state 1": lambda: markov.from_generator([[1, -1], [1, -1]]),
    "has nan from state 0": lambda: markov.from_generator([[-1, np.nan], [1, -1]]),
    "Give a square matrix": lambda: markov.from_generator([[-1, 1]]),
    "start is 2": lambda: markov.from_generator([[-1, 1], [1, -1]], start=2),
    "chain is a list": lambda: [[-1, 1], [1, -1]],
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(qjax.ModelError, match=message):
        markov.solve(BAD[message]())


def test_a_vast_chain_is_refused_at_once_with_its_size(tandem):
    with pytest.raises(qjax.TooLargeError, match=r"at least 1.00e\+20 states"):
        markov.solve(tandem(10, 99))


def test_a_search_stops_at_the_limit_on_memory(monkeypatch):
    monkeypatch.setenv("QJAX_MEMORY_GB", "0.001")
    events = {name: Event(1.0, {name: 2}) for name in "abc"}
    with pytest.raises(qjax.TooLargeError, match=r"over [\d,]+ states.*allow 1,003,003,001"):
        markov.solve(Chain(dict.fromkeys("abc", 1000), events))


def test_a_condition_may_not_read_a_traced_value():
    with pytest.raises(qjax.ModelError, match=r"events\.up\.when depends on a traced value"):
        jax.jit(lambda x: markov.solve(chain(when=lambda s: s["n"] < x)))(2.0)


def test_several_closed_classes_give_nan_under_jit():
    found = jax.jit(lambda x: markov.expectation(fork(x), lambda s, p: s["a"]))(1.0)
    assert np.isnan(found.value)
    assert not found.converged


def test_other_arguments_are_checked():
    with pytest.raises(qjax.ModelError, match=r"times\[1\] is -1"):
        markov.transient(chain(), lambda s, p: s["n"], [1.0, -1.0])
    with pytest.raises(qjax.ModelError, match="algorithm is 'gmres'"):
        markov.solve(chain(), "gmres")
    with pytest.raises(qjax.ModelError, match="other has different states"):
        markov.formulas.difference(chain(), chain(state={"n": 6}), lambda s, p: s["n"])
