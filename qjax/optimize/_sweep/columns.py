"""The columns that `of` asks for: paths, and arithmetic over them."""

import contextlib
import re
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from qjax._core import key_paths
from qjax._core.errors import ModelError
from qjax._text.expression import Expression
from qjax.optimize._goal import vocabulary

if TYPE_CHECKING:
    from qjax.files import ModelFile

_NAMED = re.compile(rf"\s*(?P<name>{key_paths.PLAIN_WORD.pattern})\s*=(?!=)(?P<rest>.*)", re.S)


def header(text: str) -> str:
    """An expression on one line. Brackets keep a spreadsheet from taking a sign for a formula."""
    line = re.sub(r"[^\S ]+", " ", key_paths.composed(text)).strip()
    return line if re.match(r"[\w(.]", line) else f"({line})"


def columns(
    model_file: "ModelFile", of: str | Iterable[str], varied: Collection[str]
) -> dict[str, Expression]:
    """What each column computes, by its header."""
    known = dict.fromkeys([*model_file.result_paths, *model_file.input_paths])
    found: dict[str, Expression] = {}
    for text in [of] if isinstance(of, str) else of:
        name, expression = _column(model_file, text, known)
        if found.setdefault(name, expression).steps != expression.steps:
            raise ModelError(f"Two columns are named {name}. Give each a name of its own.")
        if name in varied and name not in model_file.result_paths:
            raise ModelError(
                f"{name} is varied, so it already has a column. Do not ask for another."
            )
    if not found:
        raise ModelError("of is empty. Name a result, or leave it out to get them all.")
    return found


def _column(model_file: "ModelFile", text: str, known: Collection[str]) -> tuple[str, Expression]:
    if not isinstance(text, str):
        raise ModelError(f"{text!r} is not a path. Give a path or an expression, as a string.")
    # A path on its own needs no quotes around a name with a space.
    with contextlib.suppress(ModelError):
        path = key_paths.find(text, known, "a result")
        return path, Expression(path, (path,))
    if named := _NAMED.fullmatch(key_paths.composed(text)):
        name = named["name"]
        if name in known or name == "status":
            raise ModelError(f"{name} already means something else here. Choose another name.")
        return name, vocabulary(model_file).expression(named["rest"].strip(), f"The column {name}")
    expression = vocabulary(model_file).expression(text, "The column to keep")
    return header(expression.text), expression
