"""The line of a file on which a path stands, for a refusal to quote.

The parsers keep no positions, so a refused text is scanned again. It has parsed by then, and the
scan need not check it.
"""

import contextlib
import dataclasses
import re
import tomllib
from collections.abc import Callable, Iterator

from qjax._core import key_paths
from qjax._core.errors import ModelError, unnamed
from qjax._text.syntax import STRING_OR_COMMENT
from qjax.files._schema import folded_word

# Scanning more would delay the refusal by seconds.
_MAX_CHARACTERS = 1_000_000

_TOKEN = re.compile(rf"""{STRING_OR_COMMENT.pattern}|[][{{}},=:.\n]|[^][{{}},=:.\s"'#]+""", re.S)


@dataclasses.dataclass
class Outline:
    """The line on which a table, list or value first appears, and the same for what it holds."""

    line: int = 0
    parts: dict[str, "Outline"] = dataclasses.field(default_factory=dict)

    def add(self, name: str, line: int) -> "Outline":
        """The part of this name, which is new unless an earlier line began it."""
        return self.parts.setdefault(key_paths.composed(name), Outline(line))

    def line_of(self, message: str) -> int:
        """The line of the path that starts a message, or of the nearest table that holds it.

        It is 0 if the message starts with no path in the file.
        """
        outline, position = self, 0
        while taken := key_paths.take(message, position, key_paths.PLAIN_WORD):
            name, end = taken
            # A path spells the format's own keys in lower case, and names as they are.
            folded = (part for key, part in outline.parts.items() if folded_word(key) == name)
            part = outline.parts.get(name) or next(folded, None)
            if part is None:
                break
            outline, position = part, end + 1
            if message[end:position] != ".":
                break
        return outline.line


@contextlib.contextmanager
def placing(source: str, text: str, scan: Callable[[str], Outline]) -> Iterator[None]:
    """Put the line before every refusal that starts with a path in the text."""
    try:
        yield
    except ModelError as error:
        message = unnamed(source, error)
        if len(text) <= _MAX_CHARACTERS and (line := scan(text).line_of(message)):
            error.args = (f"Line {line}: {message}",)
        raise


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for match in _TOKEN.finditer(text):
        if not match[0].startswith("#"):
            yield match[0], line
        line += match[0].count("\n")


def _key(table: Outline, words: list[str], line: int) -> Outline:
    for word in words:
        table = table.add(_unquoted(word), line)
    return table


def _unquoted(word: str) -> str:
    if word[0] not in "\"'":
        return word
    try:
        return str(tomllib.loads(f"key = {word}")["key"])
    except tomllib.TOMLDecodeError:  # An escape that only JSON has.
        return key_paths.split(word)[0]


def _scan(tokens: Iterator[tuple[str, int]], into: Outline, opening: str) -> None:
    """Outline a list or an inline table after its `opening` bracket, or without one a TOML file."""
    table, value, words = into, None, list[str]()
    for token, line in tokens:
        if token in ",]}" or (token == "\n" and not opening):
            if opening and token != ",":
                return
            if words:  # The header of a table has ended.
                table = _key(into, words, line)
            value, words = None, []
        elif token in "=:" and value is None:
            value, words = _key(table, words, line), []
        elif token not in ".\n":
            if opening == "[" and value is None:
                value = into.add(str(len(into.parts)), line)
            if token not in "[{":
                words += [token] if value is None else []
            elif value is not None:
                _scan(tokens, value, token)


def outline(text: str) -> Outline:
    """The outline of TOML or JSON. A JSON object reads like an inline table of TOML."""
    root, tokens = Outline(), _tokens(text)
    opening = "{" if text.lstrip().startswith("{") else ""
    if opening:
        next(token for token, _ in tokens if token == opening)
    _scan(tokens, root, opening)
    return root
