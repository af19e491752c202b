"""No released name, member, parameter or flag goes away, and no parameter moves.

`released_interface.txt` has a line for each promise. To add those of a new release, run

    python tests/test_released_interface.py

which keeps every line that is there.
"""

import ast
import importlib
import inspect
import pkgutil
from pathlib import Path

import click
import pytest

import qjax
from qjax.cli import main

RECORD = Path(__file__).with_name("released_interface.txt")
HEADER = """\
# The released interface, first recorded at commit 4687163. See test_released_interface.py.
# After a name come its parameters, in which =... marks a default, or the fields of a named tuple.
"""
PROTOCOLS = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}


def public_modules():
    """qjax, its public packages, and their `formulas`."""
    found = pkgutil.iter_modules(qjax.__path__)
    for name in sorted({"verify"} | {each.name for each in found if each.name[0] != "_"}):
        package = importlib.import_module(f"qjax.{name}")
        yield package
        if hasattr(package, "formulas"):
            yield package.formulas
    yield qjax


def exports(module):
    if hasattr(module, "__all__"):
        return module.__all__
    members = vars(module).items()
    return [n for n, x in members if n[0] != "_" and getattr(x, "__module__", 0) == module.__name__]


def call(function):
    """The parameters as text, without annotations or the values of defaults."""
    kept = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else 0)
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]
    return str(inspect.Signature(kept)).replace("=0", "=...")


def class_lines(name, cls):
    if issubclass(cls, tuple):
        yield f"{name} = {', '.join(cls._fields)}"
    if issubclass(cls, tuple) or inspect.isfunction(cls.__init__):
        yield name + call(cls)
    else:
        yield name
    members = set()
    for base in cls.__mro__:
        if base.__module__.startswith("qjax"):
            members |= {*vars(base), *inspect.get_annotations(base)}
    for member in members:
        if member[0] != "_" or member in PROTOCOLS:
            value = getattr(cls, member, None)
            yield f"{name}.{member}" + (call(value) if inspect.isroutine(value) else "")


def interface():
    """A line for each promise that the installed qjax makes."""
    for module in public_modules():
        for export in exports(module):
            name, value = f"{module.__name__}.{export}", getattr(module, export)
            if inspect.isclass(value):
                yield from class_lines(name, value)
            else:
                yield name + (call(value) if inspect.isfunction(inspect.unwrap(value)) else "")
    for name, command in {
        "qjax": main,
        **{f"qjax {n}": c for n, c in main.commands.items()},
    }.items():
        yield f"$ {name}"
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        for position, argument in enumerate(arguments, 1):
            yield f"$ {name} argument {position} is {argument.name}"
        for option in command.params:
            if isinstance(option, click.Option):
                yield from (f"$ {name} {flag}" for flag in (*option.opts, *option.secondary_opts))


def calls(parameters):
    """What a caller may pass, as a set of facts, and what a caller must pass."""
    given = ast.parse(f"def f({parameters}: ...").body[0].args
    positional = [each.arg for each in (*given.posonlyargs, *given.args)]
    allowed = {*enumerate(positional), *(each.arg for each in (*given.args, *given.kwonlyargs))}
    allowed |= {stars for stars, each in [("*", given.vararg), ("**", given.kwarg)] if each}
    required = set(positional[: len(positional) - len(given.defaults)])
    required |= {k.arg for k, d in zip(given.kwonlyargs, given.kw_defaults, strict=True) if not d}
    return allowed, required


def broken(released, current):
    """The released lines that the current ones do not honour."""
    now = {name: parameters for name, _, parameters in (line.partition("(") for line in current)}

    def honoured(name, _, parameters):
        if name not in now or not parameters:
            return name in now
        if not now[name]:
            return False
        (allowed, required), (allows, requires) = calls(parameters), calls(now[name])
        return allowed <= allows and requires <= required

    return [line for line in released if not honoured(*line.partition("("))]


def recorded():
    return [line for line in RECORD.read_text(encoding="utf-8").splitlines() if line[0] != "#"]


def test_everything_released_is_still_there():
    assert {"qjax.load(path)", "$ qjax solve --json"} <= set(recorded())
    assert broken(recorded(), interface()) == []


@pytest.mark.parametrize(
    ("released", "current"),
    [
        ("f(a)", "g(a)"),
        ("f(a)", "f"),
        ("f(a, b=...)", "f(a)"),
        ("f(a, b)", "f(b, a)"),
        ("f(a, b=...)", "f(a, c=..., b=...)"),
        ("f(a, b=...)", "f(a, *, b=...)"),
        ("f(a, b=...)", "f(a, b)"),
        ("f(a)", "f(a, /)"),
        ("f(a)", "f(a, *, b)"),
        ("f(**options)", "f()"),
        ("Pair = a, b", "Pair = a, b, c"),
        ("$ qjax solve --json", "$ qjax solve --as-json"),
    ],
)
def test_a_change_that_breaks_a_caller_is_found(released, current):
    assert broken([released], [current]) == [released]


def test_an_addition_breaks_nothing():
    assert not broken(["f(a, *, b=...)"], ["f(a=..., b=..., *, c=...)", "g()"])


if __name__ == "__main__":
    RECORD.write_text(
        HEADER + "".join(f"{line}\n" for line in sorted({*recorded(), *interface()})), "utf-8"
    )
