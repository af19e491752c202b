"""Parse arithmetic over paths and numbers. Nothing here is ever handed to `eval`."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable
from typing import NoReturn

import numpy as np

from qjax._core import key_paths
from qjax._core.arrays import Values, namespace
from qjax._core.errors import ModelError, suggest
from qjax._text.path_tree import PathTree

MAX_LENGTH = 20_000
MAX_DEPTH = 50

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_CALL = re.compile(r"(\w+)\s*\(")
_SPACE = re.compile(r"\s*")
# Word processors and papers have their own minus, times and comparison signs.
_SIGNS = {"+": "positive", **dict.fromkeys("-−–", "negative")}
_SUMS = {"+": "add", **dict.fromkeys("-−–", "subtract")}
_PRODUCTS = {**dict.fromkeys("*×·", "multiply"), "/": "divide"}
_POWERS = {"**": "power", "^": "power"}
_RELATIONS = {
    "<=": "<=",
    ">=": ">=",
    "==": "==",
    "<": "<=",
    ">": ">=",
    "=": "==",
    "≤": "<=",
    "≥": ">=",
}
# In a formula a comparison has a value, so there `<` is not `<=`.
_TESTS = {
    **dict.fromkeys(("<=", "≤"), "less_equal"),
    **dict.fromkeys((">=", "≥"), "greater_equal"),
    **dict.fromkeys(("==", "="), "equal"),
    **dict.fromkeys(("!=", "≠"), "not_equal"),
    "<": "less",
    ">": "greater",
}
LOGIC = ("and", "or", "not")
_OF_ONE = {"sqrt": "sqrt", "log": "log", "exp": "exp", "abs": "abs"}
_OF_MANY = {"min": "minimum", "max": "maximum"}

# A number, a path, or the name of a NumPy function with how many operands it takes.
_Step = float | str | tuple[str, int]


@dataclasses.dataclass(frozen=True)
class Expression:
    """Arithmetic in postfix order, so that a long sum needs no recursion."""

    text: str
    steps: tuple[_Step, ...]

    @property
    def paths(self) -> tuple[str, ...]:
        """The paths that it reads, each once."""
        return tuple(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    def evaluate(self, lookup: Callable[[str], Values]) -> Values:
        """The value, given that of each path. It is NaN or infinite where it is undefined."""
        values = {path: lookup(path) for path in self.paths}
        xp, stack = namespace(values), list[Values]()
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, tuple):
                    name, arity = step
                    stack[-arity:] = [xp.asarray(getattr(xp, name)(*stack[-arity:]), float)]
                else:
                    stack.append(xp.asarray(values[step] if isinstance(step, str) else step, float))
        return stack[0]


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Two sides and one of `<=`, `>=` and `==`. It is `strict` if it was written `<` or `>`."""

    left: Expression
    relation: str
    right: Expression
    strict: bool = False

    @property
    def text(self) -> str:
        return f"{self.left.text} {self.relation} {self.right.text}"


class Vocabulary:
    """The paths that expressions may use.

    >>> words = Vocabulary(["stations.web-1.utilization"])
    >>> print(words.expression("2 * stations.web-1.utilization-1").evaluate(lambda path: 0.75))
    0.5
    """

    def __init__(self, paths: Iterable[str], what: str = "a parameter or a result") -> None:
        self.tree, self.what = PathTree(paths), what

    def formula(self, text: str, place: str) -> Expression:
        """Parse arithmetic with comparisons, `and`, `or` and `not`, which give 1 or 0.

        >>> print(Vocabulary(["n"]).formula("2 * (0 < n < 3 or not n)", "x").evaluate(lambda _: 2))
        2.0
        """
        parser = _FormulaParser(text, self, place)
        result = parser.side()
        if parser.text.startswith(("&", "|", "!"), parser.at):
            parser.fail("Write and, or and not as words.")
        parser.finish("")
        return result

    def expression(self, text: str, place: str = "The expression") -> Expression:
        """Parse arithmetic. Messages call it `place`."""
        parser = _Parser(text, self, place)
        result = parser.side()
        parser.finish("This is a comparison. Give one quantity, with no <=, >= or ==.")
        return result

    def constraint(self, text: str, place: str = "The constraint") -> tuple[Comparison, ...]:
        """Parse a constraint. A chain such as `a <= x <= b` gives one comparison for each link."""
        parser = _Parser(text, self, place)
        left, links = parser.side(), []
        while relation := parser.accept(_RELATIONS):
            strict = parser.text[parser.at - 1] in "<>"
            right = parser.side()
            links.append(Comparison(left, relation, right, strict))
            left = right
        parser.finish("")
        if not links:
            parser.fail("Nothing is compared. Add <=, >= or == and a limit.")
        return tuple(links)


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, words: Vocabulary, place: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ModelError(
                f"{place} has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
                "Shorten it."
            )
        self.text, self.words, self.place = key_paths.composed(text), words, place
        self.at, self.depth = 0, 0
        self.steps: list[_Step] = []

    def fail(self, cause: str) -> NoReturn:
        start, end = max(0, self.at - 40), self.at + 36
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[start:end])
        lead, tail = "..." * (start > 0), "..." * (end < len(self.text))
        raise ModelError(
            f"{self.place}, at character {self.at + 1}: {cause}\n"
            f"  {lead}{excerpt}{tail}\n  {' ' * (len(lead) + self.at - start)}^"
        )

    def skip_space(self) -> None:
        if space := _SPACE.match(self.text, self.at):
            self.at = space.end()

    def accept(self, symbols: dict[str, str]) -> str | None:
        """Step over the first of these symbols that comes next, and give its meaning."""
        self.skip_space()
        for symbol, meaning in symbols.items():
            if self.text.startswith(symbol, self.at):
                self.at += len(symbol)
                return meaning
        return None

    def finish(self, if_compared: str) -> None:
        rest = self.text[self.at :]
        if rest.startswith(tuple(_RELATIONS)):
            self.fail(if_compared)
        if rest.startswith(")"):
            self.fail("This ) closes nothing. Remove it, or add its (.")
        if rest:
            self.fail(f"Expected one of + - * / ^, but found {rest[0]!r}.")

    def side(self) -> Expression:
        start, self.steps = self.at, []
        self.whole()
        return Expression(self.text[start : self.at].strip(), tuple(self.steps))

    def whole(self) -> None:
        """What may stand alone, in brackets or as an argument."""
        self.sum()

    def sum(self) -> None:
        self.chain(_SUMS, functools.partial(self.chain, _PRODUCTS, self.factor))

    def chain(self, symbols: dict[str, str], operand: Callable[[], None]) -> None:
        operand()
        while name := self.accept(symbols):
            operand()
            self.steps.append((name, 2))

    def factor(self) -> None:
        if self.depth > MAX_DEPTH:
            self.fail(f"This is nested more than {MAX_DEPTH} deep. Flatten it.")
        self.depth += 1
        if sign := self.accept(_SIGNS):
            self.factor()
            self.steps.append((sign, 1))
        else:
            self.atom()
            if power := self.accept(_POWERS):
                self.factor()
                self.steps.append((power, 2))
        self.depth -= 1

    def atom(self) -> None:
        if self.accept({"(": "("}):
            self.whole()
            self.close()
        elif number := _NUMBER.match(self.text, self.at):
            if math.isinf(float(number.group())):
                self.fail("This number is too large. Give one below 1e308.")
            self.steps.append(float(number.group()))
            self.at = number.end()
        elif call := _CALL.match(self.text, self.at):
            self.call(call.group(1).lower(), call.end())
        elif found := self.words.tree.take(self.text, self.at):
            self.steps.append(found[0])
            self.at = found[1]
        else:
            self.fail(self.not_a_path())

    def close(self) -> None:
        if not self.accept({")": ")"}):
            self.fail(f"Expected ) or one of + - * / ^, but found {self.next()}.")

    def next(self) -> str:
        return repr(self.text[self.at]) if self.at < len(self.text) else "the end"

    def call(self, name: str, inside: int) -> None:
        if name not in _OF_ONE | _OF_MANY:
            self.fail(f"{name[:80]} is not a function. {suggest(name, _OF_ONE | _OF_MANY)}")
        start, self.at, arguments = self.at, inside, 1
        self.whole()
        while self.accept({",": ","}):
            self.whole()
            arguments += 1
        self.close()
        if (name in _OF_ONE) != (arguments == 1):
            self.at = start
            wanted = "one argument" if name in _OF_ONE else "two or more arguments"
            self.fail(f"{name} takes {wanted}, but has {arguments}.")
        self.steps += (
            [(_OF_ONE[name], 1)] if name in _OF_ONE else [(_OF_MANY[name], 2)] * (arguments - 1)
        )

    def not_a_path(self) -> str:
        if cause := self.words.tree.unknown(self.text, self.at, self.words.what):
            return cause
        if self.text.startswith(("'", '"'), self.at):
            return "This quote is never closed. Close it."
        return f"Expected a number, a path or (, but found {self.next()}."


class _FormulaParser(_Parser):
    """Adds comparisons and logic, which bind less tightly than arithmetic."""

    def whole(self) -> None:
        self.joined("or", functools.partial(self.joined, "and", self.negation))

    def word(self, word: str) -> bool:
        """Step over this word, if it comes next and is not the start of a name."""
        self.skip_space()
        match = key_paths.PLAIN_WORD.match(self.text, self.at)
        if match is None or match.group().lower() != word:
            return False
        self.at = match.end()
        return True

    def joined(self, word: str, operand: Callable[[], None]) -> None:
        operand()
        while self.word(word):
            operand()
            self.steps.append((f"logical_{word}", 2))

    def negation(self) -> None:
        times = 0
        while self.word("not"):
            times += 1
        self.comparisons()
        self.steps += [("logical_not", 1)] * times

    def comparisons(self) -> None:
        """`a < b < c` is `a < b and b < c`, as in Python."""
        self.sum()
        middle: list[_Step] = []
        while test := self.accept(_TESTS):
            self.steps += middle
            if len(self.steps) > 2 * MAX_LENGTH:
                self.fail("Too many comparisons are chained within each other. Join them with and.")
            first = len(self.steps)
            self.sum()
            ending: list[_Step] = [(test, 2), *[("logical_and", 2)] * bool(middle)]
            middle = self.steps[first:]
            self.steps += ending
