"""Expressions follow Python's arithmetic, and refuse everything else by position."""

import math

import jax
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from qjax import ModelError
from qjax._text.expression import MAX_DEPTH, MAX_LENGTH, Vocabulary

VALUES = {
    "a.b": 2.0,
    "a.b-c": 3.0,
    "a.d": 5.0,
    "c.e": 7.0,
    "a.d-c.f": 11.0,
    'a."web tier.1".x': 13.0,
    "a.rates.0": 17.0,
    "a.größe": 19.0,
    "log_g": 23.0,
}
WORDS = Vocabulary(VALUES)


def value(text):
    return float(WORDS.expression(text).evaluate(VALUES.__getitem__))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3", 7),
        ("(1 + 2) * 3", 9),
        ("8 - 3 - 2", 3),
        ("8 / 4 / 2", 1),
        ("2 ** 3 ^ 2", 512),
        ("-2^2", -4),
        ("2^-1 * 3", 1.5),
        ("- -.5e1 + +1.", 6),
        ("sqrt(16) + abs(-3)\n + log (exp(2))", 9),
        ("min(3, a.b, 4) * max(1, a.d)", 10),
    ],
)
def test_arithmetic_has_pythons_precedence(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a.b-c", 3),
        ("a.b-c-1", 2),
        ("a.b-1.5", 0.5),
        ("a.b-1e-1", 1.9),
        ("a.b - c.e", -5),
        ("a.b-c.e", -5),
        ("a.d-c.e", -2),
        ("a.d-c.f", 11),
        ("a.d-a.b-sqrt(4)", 1),
        ('a."web tier.1".x', 13),
        ("'a'.'web tier.1'.x", 13),
        ("a.rates.0*2", 34),
        ("a.größe-log_g", -4),
    ],
)
def test_paths_are_resolved_against_the_known_ones(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


def test_expressions_are_differentiable():
    expression = WORDS.expression("a.b^3 / sqrt(a.d) + max(a.b, 1)")
    slope = jax.grad(lambda at: expression.evaluate(at.__getitem__))({"a.b": 2.0, "a.d": 4.0})
    assert (slope["a.b"], slope["a.d"]) == pytest.approx((7.0, -0.5), rel=1e-14)


def test_undefined_arithmetic_is_not_a_number_and_does_not_raise():
    assert value("1/0") == value("9^9^9") == math.inf
    assert math.isnan(value("(-8)^0.5"))


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("a.b<1", ["a.b <= 1"]),
        ("a.b > 1", ["a.b >= 1"]),
        ("a.b + a.d = 1", ["a.b + a.d == 1"]),
        ("1 <= a.b <= 2 * a.d", ["1 <= a.b", "a.b <= 2 * a.d"]),
    ],
)
def test_a_constraint_has_one_comparison_for_each_link(text, links):
    assert [link.text for link in WORDS.constraint(text)] == links


@pytest.mark.parametrize(
    ("text", "position", "cause"),
    [
        ("", 1, "found the end"),
        ("1 + log_gg", 5, "Did you mean log_g?"),
        ("a.b-cc", 1, "Did you mean a.b-c?"),
        ("a.rates", 1, "Use one of: a.rates.0."),
        ("2 a.b", 3, "found 'a'"),
        ("(1 + 2", 7, "Expected )"),
        ("1)", 2, "closes nothing"),
        ("sqr(2)", 1, "Did you mean sqrt?"),
        ("1 + log(2, 3)", 5, "takes one argument"),
        ("min(2)", 1, "two or more"),
        ("1e999", 1, "too large"),
        ("a.b <= 1", 5, "comparison"),
        ('"a.b', 1, "never closed"),
        ("__import__('os')", 1, "not a function"),
    ],
)
def test_an_error_gives_the_position_and_the_cause(text, position, cause):
    with pytest.raises(ModelError, match=f"^goal, at character {position}: ") as error:
        WORDS.expression(text, "goal")
    assert cause in str(error.value)
    assert str(error.value).splitlines()[-1] == " " * (position + 1) + "^"


def test_capitals_and_typeset_signs_mean_the_same():
    assert value("SQRT(A.B × 2) – −Log_G · a.GRo\u0308ßE + A.B-1") == 2 + 23 * 19 + 1
    assert [link.relation for link in WORDS.constraint("1 ≤ a.b ≥ 0")] == ["<=", ">="]


def test_letter_case_decides_between_names_that_differ_only_in_it():
    words = Vocabulary(["x.cpu", "x.CPU"])
    assert words.expression("x.CPU - x.cpu").paths == ("x.CPU", "x.cpu")
    with pytest.raises(ModelError, match="is not a parameter"):
        words.expression("x.Cpu")


def test_a_constraint_must_compare():
    with pytest.raises(ModelError, match="Nothing is compared"):
        WORDS.constraint("a.b + 1")


def test_the_limits_are_reached_and_not_passed():
    assert value("abs(" * MAX_DEPTH + "1" + ")" * MAX_DEPTH) == 1
    assert value("+1" * (MAX_LENGTH // 2)) == MAX_LENGTH // 2
    for text in ("(" * (MAX_DEPTH + 1) + "1" + ")" * (MAX_DEPTH + 1), "-" * 5000, "2^" * 5000):
        with pytest.raises(ModelError, match=f"more than {MAX_DEPTH} deep"):
            value(text)
    with pytest.raises(ModelError, match="the limit is 20,000"):
        value("1" + " " * MAX_LENGTH)


PIECES = [*VALUES, *"+-*/^(),.<>=\"'\\ e1", "**", "<=", "min(", "log(", "0.5", "a", "٣"]


@seed(0)
@settings(max_examples=600, deadline=None, database=None)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_gives_an_expression_or_a_model_error(text):
    try:
        links = WORDS.constraint(f"0 <= {text}")
    except ModelError:
        return
    for link in links:
        assert link.right.evaluate(VALUES.__getitem__).shape == ()
