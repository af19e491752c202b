"""TOML and JSON text, to and from a document."""

import json
import math
import re
import tomllib
from collections.abc import Callable
from typing import Any

import numpy as np

from qjax._core.errors import ModelError, TooLargeError
from qjax._text.disk import MAX_DEPTH

# Closing quotes are optional, so that an unclosed string is scanned once.
STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.S,
)
_MOST_VALUES = 6_000_000
_ODD_SPACE = re.compile("[\u00a0\u202f\u3000]")
# TOML wants quotes around a name with accents, and inf in lower case. Few people know that.
_NEEDS_QUOTES = re.compile(
    r"(?<![\w\u0300-\u036f+-])(?:[+-]?(?i:inf(?:inity)?)(?![\w\u0300-\u036f-])"
    r"|[A-Za-z0-9_-]*+[\w\u0300-\u036f][\w\u0300-\u036f-]*+(?=[ \t]*+[].=]))"
)
_JSON_KEY_OR_BRACE = re.compile(r'("(?:[^"\\]|\\.)*+")(\s*+:)?|[{}]')
_HABITS = {
    "[“”‘’]": "curly quotes stand in place of straight ones",
    r"[=:]\s*+[+-]?\d++,\d": "a number has a comma, and only a decimal point is read",
}
_LONG_KEY = re.compile(rf"(?:\.[\w \t-]++){{{MAX_DEPTH}}}")


def too_deep() -> ModelError:
    """The refusal of a file nested beyond the limit."""
    return ModelError(
        f"The file is nested more than {MAX_DEPTH} levels deep, and no model is. Check that it "
        "is a model file, and that its brackets and tags close."
    )


def _outside_strings(pattern: re.Pattern[str], change: Callable[[str], str], text: str) -> str:
    if not pattern.search(text):
        return text
    either = re.compile(f"({STRING_OR_COMMENT.pattern})|{pattern.pattern}", re.S)
    return either.sub(lambda match: match[1] or change(match[0]), text)


def _plain_spaces(text: str) -> str:
    """Web pages put no-break spaces between keys and values. Those in strings are kept."""
    return _outside_strings(_ODD_SPACE, lambda _: " ", text)


def _cause(text: str, line: int, otherwise: str) -> str:
    """A common habit that the line shows, which says more than the parser's own words."""
    bare = STRING_OR_COMMENT.sub("s", _line(text, line))
    return next((cause for habit, cause in _HABITS.items() if re.search(habit, bare)), otherwise)


def _line(text: str, line: int) -> str:
    return "".join(text.split("\n", line)[line - 1 : line]).strip()


def _check_depth(text: str) -> None:
    """The parsers recurse on brackets, and take quadratic time on a long dotted key."""
    bare = STRING_OR_COMMENT.sub("s", text)
    brackets = np.frombuffer(re.sub(r"[^][{}]+", "", bare).encode(), np.uint8)
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH or _LONG_KEY.search(bare):
        raise too_deep()


def syntax_error(language: str, cause: str, text: str, line: int) -> ModelError:
    """The refusal of text that does not parse, quoting the line if it is short."""
    content = _line(text, line)
    quote = f" The line reads: {content}" if 0 < len(content) <= 100 else ""
    return ModelError(f"Line {line} is not valid {language}: {cause}. Correct it.{quote}")


def _long_number() -> ModelError:
    return ModelError("A whole number in the file has thousands of digits. Shorten it.")


def parse_toml(text: str) -> dict[str, Any]:
    """The document in TOML text."""
    text = _plain_spaces(text)
    quoted = _outside_strings(_NEEDS_QUOTES, '"{}"'.format, text)
    _check_depth(quoted)
    if text.count(",") > _MOST_VALUES and STRING_OR_COMMENT.sub("", text).count(",") > _MOST_VALUES:
        raise TooLargeError(
            f"The file's lists hold more than the limit of {_MOST_VALUES:,} values, and would take "
            "minutes to read. Shorten them, or build the model in Python."
        )
    try:
        return tomllib.loads(quoted)
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        line = int(where[1]) if where else text.rstrip().count("\n") + 1
        cause = _cause(text, line, str(error).replace(f"(at line {line}, ", "("))
        raise syntax_error("TOML", cause, text, line) from None
    except ValueError:
        raise _long_number() from None


def _require_unique_keys(text: str) -> None:
    """Valid JSON may repeat a key, and the parser would keep only the last."""
    objects: list[set[str]] = []
    for token in _JSON_KEY_OR_BRACE.finditer(text):
        if token[0] == "{":
            objects.append(set())
        elif token[0] == "}":
            objects.pop()
        elif token[2]:
            if (key := json.loads(token[1])) in objects[-1]:
                line = text.count("\n", 0, token.start()) + 1
                raise ModelError(
                    f"Line {line}: the key {key!r} appears twice in one JSON object. Keep one."
                )
            objects[-1].add(key)


def parse_json(text: str) -> Any:
    """The document in JSON text."""
    text = _plain_spaces(text)
    _check_depth(text)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        cause = _cause(text, error.lineno, f"{error.msg} (column {error.colno})")
        before, after = text[: error.pos].rstrip(), text[error.pos :]
        if after.startswith(("//", "/*", "#")):
            cause = "JSON has no comments"
        elif before.endswith(",") and after.startswith(("}", "]")):
            cause = "a comma comes before the closing bracket"
        raise syntax_error("JSON", cause, text, error.lineno) from None
    except ValueError:
        raise _long_number() from None
    _require_unique_keys(text)
    return document


def format_toml(document: dict[str, Any]) -> str:
    """A document as TOML."""
    import tomli_w

    return tomli_w.dumps(document)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def format_json(document: dict[str, Any]) -> str:
    """A document as standard JSON, which has no infinity but the string "inf"."""
    return json.dumps(_finite(document), indent=2, ensure_ascii=False, allow_nan=False) + "\n"
