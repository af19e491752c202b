"""Stationary results and their derivatives, against closed forms and published answers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import qjax
from qjax import markov
from qjax.markov import Chain, Event


def length(s, p):
    return s["n"]


def total(s, p):
    return sum(s.values())


def geometric(load, room):
    weights = load ** jnp.arange(room + 1.0)
    return weights / weights.sum()


@pytest.mark.parametrize(("load", "room"), [(0.5, 60), (0.5, 1000), (2.0, 1000), (1.0, 200_000)])
def test_tiny_probabilities_of_a_long_chain_keep_their_digits(queue, load, room):
    weights = load ** (np.arange(room + 1.0) - room * (load > 1))
    solution = markov.solve(queue(load, room))
    np.testing.assert_allclose(solution.distribution, weights / weights.sum(), rtol=1e-11)
    assert (solution.algorithm, solution.method, solution.cut) == ("elimination", "exact", 0)


def test_a_chain_that_is_long_in_one_variable_and_wide_in_another_keeps_tiny_probabilities():
    events = {
        f"{name}{step}": Event(load if step > 0 else 1.0, {name: step})
        for name, load in (("a", 0.5), ("b", 0.3))
        for step in (1, -1)
    }
    solution = markov.solve(Chain({"a": 600, "b": 40}, events))
    expected = np.outer(geometric(0.5, 600), geometric(0.3, 40)).ravel()
    np.testing.assert_allclose(solution.distribution, expected, rtol=1e-10)


@pytest.mark.parametrize("room", [12, 300])
def test_a_tiny_probability_has_its_derivatives_in_every_mode(queue, room):
    def derivatives(f):
        return jax.grad(f), jax.jacfwd(f), jax.hessian(f), jax.grad(jax.grad(f))

    ours = derivatives(lambda x: markov.solve(queue(x, room)).distribution[-1])
    found = jax.jit(lambda x: [d(x) for d in ours])(0.5)
    expected = [d(0.5) for d in derivatives(lambda x: geometric(x, room)[-1])]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_a_bad_traced_rate_gives_nan_and_a_rate_of_zero_is_ordinary(queue):
    def mean(x):
        found = markov.expectation(queue(x, 150), length)
        return found.value, found.converged

    both = jax.jit(jax.vmap(jax.value_and_grad(mean, has_aux=True)))
    (values, converged), slopes = both(jnp.array([0.5, 0.0, -1.0, np.nan]))
    np.testing.assert_allclose(values, [1, 0, np.nan, np.nan], rtol=1e-12)
    np.testing.assert_allclose(slopes, [4, 1, np.nan, np.nan], rtol=1e-12)
    assert converged.tolist() == [True, True, False, False]


def test_the_tandem_of_three_queues_has_the_published_mean_within_its_bracket(tandem):
    found = markov.expectation(tandem(3, 30), total)
    assert markov.solve(tandem(3, 30)).algorithm == "iteration"
    assert found.converged
    assert found.error < 1e-8
    assert abs(found.value - 15.0330417652) < 1e-10 + found.error


def test_an_iteration_has_the_derivatives_of_the_product_form():
    def chain(x):
        events = {
            f"{name}{step}": Event(x[k] if step > 0 else 1.0, {name: step})
            for k, name in enumerate("abc")
            for step in (1, -1)
        }
        return Chain(dict.fromkeys("abc", 7), events)

    def ours(x):
        return markov.expectation(
            chain(x), lambda s, p: s["a"] * s["b"] + s["c"], "iteration"
        ).value

    def closed_form(x):
        a, b, c = (geometric(load, 7) @ jnp.arange(8.0) for load in x)
        return a * b + c

    x = jnp.array([0.5, 1.1, 0.8])
    found = jax.jit(lambda x: (jax.jacfwd(ours)(x), jax.grad(ours)(x), jax.hessian(ours)(x)))(x)
    expected = *[jax.grad(closed_form)(x)] * 2, jax.hessian(closed_form)(x)
    for each, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(each, right, rtol=1e-9, atol=1e-10)


def switching(rates, rooms):
    """Independent queues beside a switch, which is on with the probability x/(x + y)."""
    events = {
        "on": Event(lambda s, p: p[0], {"switch": 1}),
        "off": Event(lambda s, p: p[1], {"switch": -1}),
    }
    for k in range(len(rooms)):
        events |= {f"in{k}": Event(0.7, {f"q{k}": 1}), f"out{k}": Event(1.0, {f"q{k}": -1})}
    return Chain({"switch": 1} | {f"q{k}": n for k, n in enumerate(rooms)}, events, rates)


def is_on(s, p):
    return s["switch"]


@pytest.mark.parametrize("coupling", [1e-2, 1e-5, 1e-8, 1e-11, 1e-14, 1e-30])
def test_an_iteration_on_a_nearly_decomposable_chain_is_right_or_says_that_it_is_not(coupling):
    chain = switching(coupling * np.array([1.0, 9.0]), (13, 13, 13))
    solution, found = (
        markov.solve(chain, "iteration"),
        markov.expectation(chain, is_on, "iteration"),
    )
    on = solution.distribution @ solution.states[:, 0]
    assert not solution.converged or on == pytest.approx(0.1, rel=1e-8)
    assert not found.converged or found.value == pytest.approx(0.1, rel=1e-8)
    assert abs(found.value - 0.1) <= found.error
    assert coupling < 1e-3 or solution.converged
    assert coupling > 1e-12 or not solution.converged


def test_a_stalled_iteration_falls_back_to_elimination_also_under_jit():
    def on(x):
        found = markov.expectation(switching(1e-14 * x, (13, 13, 13)), is_on)
        return found.value, found.converged

    x = np.array([1.0, 9.0])
    assert markov.solve(switching(x, (13, 13, 13))).algorithm == "iteration"
    assert markov.solve(switching(1e-14 * x, (13, 13, 13))).algorithm == "elimination"
    (value, converged), slopes = jax.jit(jax.value_and_grad(on, has_aux=True))(x)
    assert converged
    np.testing.assert_allclose([on(x)[0], value, *slopes], [0.1, 0.1, 0.09, -0.01], rtol=1e-9)


def test_a_stiff_chain_that_cannot_be_eliminated_is_marked(monkeypatch):
    chain = switching(np.array([1e-14, 9e-14]), (15, 15, 15))
    monkeypatch.setenv("QJAX_MEMORY_GB", "0.018")
    assert not markov.solve(chain).converged


def test_a_mean_too_small_for_an_iteration_is_eliminated():
    chain, full = switching(np.ones(2), (20, 20, 12)), geometric(0.7, 20)[-1] ** 2
    expected = full * geometric(0.7, 12)[-1]
    slow = chain.replace(events={**chain.events, "in2": Event(0.01, {"q2": 1})})
    for each, right in ((chain, expected), (slow, full * geometric(0.01, 12)[-1])):
        found = markov.expectation(each, lambda s, p: s["q0"] + s["q1"] + s["q2"] == 52)
        assert found.converged
        assert found.value == pytest.approx(float(right), rel=1e-8, abs=0)


@pytest.mark.parametrize("speed", [1e3, 1e10, 1e15])
def test_a_long_chain_with_a_fast_environment_has_accurate_derivatives(speed):
    """Each of 200 levels is a group of states that the chain seldom leaves."""

    def ours(x):
        events = {
            "arrive": Event(x[0], {"n": 1}),
            "leave": Event(1.0, {"n": -1}),
            "on": Event(speed * x[1], {"switch": 1}),
            "off": Event(speed * 0.7, {"switch": -1}),
        }
        chain = Chain({"n": 200, "switch": 1}, events)
        return markov.expectation(chain, lambda s, p: s["n"] * (1 + s["switch"])).value

    def closed_form(x):
        return geometric(x[0], 200) @ jnp.arange(201.0) * (1 + x[1] / (x[1] + 0.7))

    x = jnp.array([0.95, 1.3])
    for mode in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(mode(ours))(x), mode(closed_form)(x), rtol=1e-9)


@pytest.mark.parametrize("load", [0.0, 0.3, 0.9, 0.999])
def test_a_cut_grows_until_the_mean_settles(queue, load):
    found = markov.expectation(queue(load), length)
    assert found.converged
    assert abs(found.value - load / (1 - load)) <= found.error <= 1e-9 * found.value
    assert found.cut < 1e-12


def test_a_cut_grows_to_a_function_that_is_zero_nearby_or_grows_fast(queue):
    tail = markov.expectation(queue(0.5), lambda s, p: s["n"] >= 900)
    assert tail.value == pytest.approx(0.5**900, rel=1e-10, abs=0)
    steep = markov.expectation(queue(0.5), lambda s, p: 1.9 ** s["n"])
    assert steep.value == pytest.approx(0.5 / (1 - 0.95), rel=1e-10)


def test_a_cut_passes_a_stretch_in_which_the_chain_looks_unstable():
    events = {"call": Event(4000.0, {"n": 1}), "end": Event(length, {"n": -1})}
    assert markov.expectation(Chain({"n": math.inf}, events), length).value == pytest.approx(4000)


def test_a_gradient_finds_its_own_level_and_jit_is_told_how_to_fix_one(queue):
    def mean(x, **options):
        return markov.expectation(queue(x, **options), length)

    assert jax.grad(lambda x: mean(x).value)(0.95) == pytest.approx(400, rel=1e-9)
    with pytest.raises(qjax.ModelError, match=r"n has no bound.*level=\{'n'"):
        jax.jit(mean)(0.5)
    level = markov.solve(queue(0.9)).level
    fixed = jax.jit(lambda x: mean(x, level=level))
    assert fixed(0.9).converged
    assert fixed(0.9).value == pytest.approx(9, rel=1e-10)
    low = fixed(0.995)
    assert not low.converged
    assert low.cut == pytest.approx(float(geometric(0.995, level["n"])[-1]), rel=1e-10)
    assert abs(low.value - 199) <= low.error


def test_an_unstable_chain_is_refused_by_the_variable_that_grows(queue, tandem):
    with pytest.raises(qjax.UnstableError, match="n grows without end"):
        markov.solve(queue(1.2))
    with pytest.raises(qjax.UnstableError, match="q1 grows without end"):
        markov.solve(tandem(2, math.inf, np.array([0.8, 1.0, 0.7])))


def test_a_chain_that_is_unstable_only_far_beyond_its_first_cut_is_refused():
    events = {
        "arrive": Event(lambda s, p: 0.3 + s["n"] / 1000, {"n": 1}),
        "leave": Event(1.0, {"n": -1}),
    }
    with pytest.raises(qjax.UnstableError, match="n grows without end"):
        markov.solve(Chain({"n": math.inf}, events))


def test_two_unbounded_queues_in_tandem_have_the_product_form(tandem):
    solution = markov.solve(tandem(2, math.inf, np.array([0.5, 1.0, 2.0])))
    np.testing.assert_allclose(solution.distribution @ solution.states, [1, 1 / 3], rtol=1e-11)
    np.testing.assert_allclose([*solution.throughput.values()], 0.5, rtol=1e-11)


@pytest.mark.parametrize("room", [3, 120])
def test_a_rate_of_zero_may_hide_a_closed_class(room):
    def mean(x):
        events = {
            "arrive": Event(lambda s, p: p[0], {"n": 1}),
            "leave": Event(1.0, {"n": -1}),
            "break": Event(lambda s, p: p[1], {"broken": 1}),
        }
        return markov.expectation(Chain({"n": room, "broken": 1}, events, x), total).value

    x, right = jnp.array([0.5, 0.0]), geometric(0.5, room) @ jnp.arange(room + 1.0)
    np.testing.assert_allclose([mean(x), jax.jit(mean)(x)], right, rtol=1e-12)
    assert jax.jit(mean)(jnp.array([0.5, 0.1])) == pytest.approx(float(right) + 1, rel=1e-12)


def test_a_negative_rate_in_a_state_that_is_never_visited_is_harmless():
    events = {"fail": Event(lambda s, p: 3 - s["n"], {"n": 1}), "mend": Event(length, {"n": -1})}
    assert markov.expectation(Chain({"n": math.inf}, events), length).value == pytest.approx(1.5)


def test_a_chain_of_one_state_is_ordinary(queue):
    alone = Chain({"n": 0}, {"tick": Event(2.0, {})})
    solution = markov.solve(alone)
    assert (solution.distribution.tolist(), solution.throughput["tick"]) == ([1.0], 2.0)
    assert jax.jit(jax.grad(lambda x: markov.expectation(queue(x, 0), length).value))(0.5) == 0
    assert markov.transient(alone, lambda s, p: 3.0, [1.0]).value == pytest.approx([3.0])
    assert markov.solve(markov.from_generator([[0.0]])).converged


@pytest.mark.parametrize("bound", [4, 10**6])
def test_only_the_states_that_are_reached_are_listed(bound):
    """Four customers in a cycle of four servers. With the high bound, positions pass 64 bits."""
    names = "abcd"
    events = {a: Event(1.0, {a: -1, b: 1}) for a, b in zip(names, "bcda", strict=True)}
    solution = markov.solve(Chain(dict.fromkeys(names, bound), events, start={"c": 4}))
    expected = [state for state in np.ndindex(5, 5, 5, 5) if sum(state) == 4]
    assert solution.states.tolist() == [list(state) for state in expected]
    np.testing.assert_allclose(solution.distribution, 1 / 35, rtol=1e-13)


def test_functions_in_plain_python_and_tables_serve():
    def mean(x, service):
        arrive = Event(lambda s, p: p[0], {"n": 1}, when=lambda s: s["n"] < 2 or s["n"] == 2)
        chain = Chain({"n": 9}, {"arrive": arrive, "leave": Event(service, {"n": -1})}, x)
        return markov.expectation(chain, length).value

    def closed_form(x):
        weights = jnp.cumprod(x[0] / (x[1] * jnp.array([1, 2, 2])))
        return weights @ jnp.arange(1, 4) / (1 + weights.sum())

    x = jnp.array([1.5, 0.8])
    for service in (
        lambda s, p: p[1] * min(s["n"], 2),
        lambda s, p: (p[1] * jnp.array([0, 1, 2, 2]))[s["n"]],
    ):
        assert mean(x, service) == pytest.approx(float(closed_form(x)), rel=1e-13)
        np.testing.assert_allclose(jax.grad(mean)(x, service), jax.grad(closed_form)(x), rtol=1e-12)


def test_chains_built_from_the_same_events_have_one_structure():
    events = {"up": Event(length, {"n": 1}), "down": Event(1.0, {"n": -1})}
    first, second = (jax.tree.structure(Chain({"n": 3}, events, x)) for x in (0.1, 0.2))
    assert first == second


def test_a_function_may_return_an_array(queue):
    found = markov.expectation(queue(0.5), lambda s, p: jnp.array([s["n"], s["n"] ** 2]))
    np.testing.assert_allclose(found.value, [1, 3], rtol=1e-12)


def test_a_sparse_generator_keeps_the_order_of_its_states():
    sizes, loads = (19, 19, 19), (0.5, 0.9, 1.2)
    q = sparse.csr_array((1, 1))
    for room, load in zip(sizes, loads, strict=True):
        moves = sparse.diags_array([np.ones(room), np.full(room, load)], offsets=[-1, 1])
        q = sparse.kronsum(moves - sparse.diags_array(moves.sum(1)), q).tocsr()
    expected = np.einsum("i,j,k->ijk", *map(geometric, loads, sizes)).ravel()
    order = np.random.default_rng(0).permutation(len(expected))
    solution = markov.solve(markov.from_generator(q[order][:, order]))
    assert solution.converged
    np.testing.assert_allclose(solution.distribution, expected[order], atol=1e-12)


def test_a_dense_generator_may_be_traced():
    def down(x):
        q = jnp.array([[-x[0], x[0]], [x[1], -x[1] + x[2]]])
        return markov.solve(markov.from_generator(q)).distribution[1]

    both = jax.jit(jax.value_and_grad(down))
    value, slopes = both(jnp.array([1.0, 3.0, 0.0]))
    np.testing.assert_allclose([value, *slopes[:2]], [1 / 4, 3 / 16, -1 / 16], rtol=1e-13)
    assert np.isnan(both(jnp.array([1.0, 3.0, 0.1]))[0])


def test_the_formulas_match_the_closed_form_of_one_queue(queue):
    chain, formulas = queue(0.5, level={"n": 200}), markov.formulas
    n = np.arange(20)
    np.testing.assert_allclose(formulas.potentials(chain, length)[:20], n * (n + 1) - 4, rtol=1e-11)
    assert formulas.rate_derivative(chain, length)["arrive"].sum() == pytest.approx(4, rel=1e-12)
    assert formulas.derivative(queue(0.5), queue(1.5), length) == pytest.approx(4, rel=1e-11)
    assert formulas.difference(queue(0.5), queue(0.95), length) == pytest.approx(18, rel=1e-10)
    nearby = formulas.difference(queue(0.5), queue(0.5 + 2.0**-45), length)
    assert nearby == pytest.approx(4 * 2.0**-45, rel=1e-10, abs=0)
