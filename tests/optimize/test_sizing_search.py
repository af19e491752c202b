"""The search in whole numbers, on tables of random numbers where nothing is monotone."""

import itertools
import math

import numpy as np
import pytest

from qjax import ModelError, UnstableError, bcmp, optimize
from qjax._text.expression import Vocabulary
from qjax.optimize._sizing.intervals import Interval, enclose


def tables(seed):
    """A cost with ties, and an excess that is NaN for some designs, over ranges that start at 0."""
    random = np.random.default_rng(seed)
    shape = random.integers(1, 8, random.integers(1, 4))
    excess = random.normal(random.uniform(0, 2.5), 1, shape)
    excess[random.random(shape) < 0.2] = np.nan
    return random.integers(0, 30, shape), excess, [(0, n - 1) for n in shape]


@pytest.mark.parametrize("apart", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_design_or_the_nearest_miss_is_that_of_a_full_search(apart, sign):
    search, endings = optimize.minimize_counts if sign > 0 else optimize.maximize_counts, set()
    for seed in range(40):
        cost, excess, ranges = tables(seed)

        def terms(n, cost=cost, excess=excess):
            return optimize.Terms(cost[*n], excess[*n])

        if apart:
            best = search(lambda n: terms(n)[0], ranges, inequalities=lambda n: terms(n)[1])
        else:
            best = search(terms, ranges)
        assert best.proven
        assert best.feasible == (excess <= 0).any()
        if best.feasible:
            assert best.value == cost[*best.counts] == sign * (sign * cost)[excess <= 0].min()
            assert excess[*best.counts] == np.nanmin(excess[cost == best.value])
        elif not np.isnan(excess).all():
            assert excess[*best.counts] == np.nanmin(excess)
        endings.add(best.status)
    assert endings == {"converged", "infeasible"}


@pytest.mark.parametrize("budget", [1, 5, 60, 500])
def test_a_short_budget_claims_only_what_it_has_shown(budget):
    for seed in range(10):
        cost = np.random.default_rng(seed).random((12, 12, 12))
        best = optimize.minimize_counts(lambda n, c=cost: c[*n], [(0, 11)] * 3, max_designs=budget)
        assert best.designs <= budget
        assert not best.proven
        assert best.status == ("converged" if best.converged else "design_limit")
        assert best.converged or budget < 500
        for move in itertools.product((-1, 0, 1), repeat=3):
            if best.converged and 0 in move:
                assert cost[*np.clip(np.add(best.counts, move), 0, 11)] >= best.value


def test_a_local_search_solves_a_convex_problem_among_a_trillion_designs():
    middle = np.array([17, 940, 333, 501])
    best = optimize.minimize_counts(lambda n: ((n - middle) ** 2).sum(), [(1, 1000)] * 4)
    assert (best.counts, best.converged, best.proven) == (middle.tolist(), True, False)


def test_constraints_are_not_called_past_the_cheapest_design_that_meets_them():
    called = []

    def short(n):
        called.append(n["k"])
        return 5 - n["k"]

    best = optimize.minimize_counts(lambda n: n["k"], {"k": (1, 1000)}, inequalities=short)
    assert (best.counts, best.proven, called) == ({"k": 5}, True, [1, 2, 3, 4, 5])


def test_an_equality_fixes_a_total():
    best = optimize.maximize_counts(math.prod, [(0, 9)] * 3, equalities=lambda n: sum(n) - 12)
    assert (best.counts, best.value, best.proven) == ([4, 4, 4], 64, True)


@pytest.mark.parametrize(
    ("error", "at", "status", "proven"),
    [
        (UnstableError, 4, "converged", True),
        (ModelError, 4, "unsolved", False),
        (ModelError, 1, "converged", False),
        (ModelError, 7, "converged", True),
    ],
)
def test_only_a_design_that_is_unsolved_and_might_be_better_spoils_a_proof(
    error, at, status, proven
):
    def short(n):
        if n[0] == at:
            raise error("No result.")
        return 5 - n[0]

    best = optimize.minimize_counts(sum, [(1, 9)], inequalities=short)
    assert (best.counts, best.status, best.proven) == ([5], status, proven)
    assert best.unsolved == ("No result." in best.message) == (not proven)


def test_an_overloaded_network_is_an_infeasible_design():
    """Two servers with a load of 1.5 give a response time of 1/(1 − 0.75²), and one gives none."""

    def cost(n):
        return 10 * n[0] + bcmp.solve(bcmp.open([1.0], [1.5], servers=n)).response_time[0]

    best = optimize.minimize_counts(cost, [(1, 4)])
    assert (best.counts, best.proven) == ([2], True)
    assert best.value == pytest.approx(20 + 1 / (1 - 0.75**2), rel=1e-12)


def test_a_count_together_with_a_real_parameter():
    """n + x with n·x ≥ 10 is least at n = 3 among whole numbers."""
    best = optimize.minimize_counts(
        lambda n, x: n["n"] + x[0],
        {"n": (1, 5)},
        [1.0],
        low=0.0,
        high=6.0,
        inequalities=lambda n, x: 10 - n["n"] * x[0],
    )
    assert (best.counts, best.converged, best.proven) == ({"n": 3}, True, False)
    assert best.x == pytest.approx([10 / 3], rel=1e-7)


@pytest.mark.parametrize(
    ("objective", "counts", "message"),
    [
        (sum, [], "no ranges"),
        (sum, [(5, 1)], "is empty"),
        (sum, [(1, 2.5)], "whole number"),
        (sum, (1, 5), r"\(least, most\)"),
        (sum, [range(1, 3)], r"\(least, most\)"),
        (sum, [(1, 10**9)], "too large to search"),
        (3, [(1, 5)], "objective is not a function"),
        (lambda n: n, [(1, 5), (1, 5)], "Return one number"),
        (lambda n: n[0] > 2, [(1, 5)], "not a comparison"),
    ],
)
def test_bad_arguments_are_refused(objective, counts, message):
    with pytest.raises(ModelError, match=message):
        optimize.minimize_counts(objective, counts)


@pytest.mark.parametrize(
    "text",
    ["a * b - a", "a / b", "a ^ b", "a ^ 2", "abs(a) - sqrt(b)", "max(a, -b) * log(b)", "exp(-a)"],
)
def test_an_interval_holds_every_value_of_its_expression(text):
    expression = Vocabulary(["a", "b"]).expression(text)
    ends = np.sort(np.random.default_rng(0).integers(-4, 6, (2, 2, 300)), 1)
    boxes = {"a": Interval(*ends[0]), "b": Interval(*ends[1])}
    low, high = enclose(expression, boxes.__getitem__)
    assert (np.isfinite(low) & np.isfinite(high)).any()
    for a, b in itertools.product(range(-4, 6), repeat=2):
        value = expression.evaluate({"a": a, "b": b}.__getitem__)
        inside = (ends[0, 0] <= a) & (a <= ends[0, 1]) & (ends[1, 0] <= b) & (b <= ends[1, 1])
        assert not (inside & ((value < low) | (value > high))).any()
