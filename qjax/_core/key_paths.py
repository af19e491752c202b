"""The naming scheme: dotted paths such as `stations."web tier".demand`."""

import functools
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from qjax._core.errors import ModelError, suggest

PLAIN_WORD = re.compile(r"\w+(-\w+)*")
_QUOTED = r"""(?:"(?:[^"\\]|\\.)*"|'[^']*')"""
_PART = re.compile(rf"""{_QUOTED}|[^."']+""")


def composed(text: str) -> str:
    """Each accented letter as one character. macOS stores it as two, which look the same."""
    return unicodedata.normalize("NFC", text)


def join(*parts: str | int) -> str:
    """The path of these names. One that is not a plain word is quoted."""
    return ".".join(map(_spelt, parts))


@functools.lru_cache(maxsize=4096)
def _spelt(part: str | int) -> str:
    name = str(part)
    return name if PLAIN_WORD.fullmatch(name) else json.dumps(name, ensure_ascii=False)


def take(text: str, start: int, bare: re.Pattern[str] = _PART) -> tuple[str, int] | None:
    """The name that begins at `start`, unquoted, and where it ends."""
    match = re.compile(_QUOTED).match(text, start) or bare.match(text, start)
    if match is None:
        return None
    name = match.group()
    if name[0] == '"':
        try:
            return json.loads(name), match.end()
        except ValueError:
            return name[1:-1], match.end()
    return (name[1:-1] if name[0] == "'" else name.strip()), match.end()


def split(path: str) -> tuple[str, ...]:
    """The names in a path."""
    text, parts, position = path.strip(), [], 0
    while (taken := take(text, position)) is not None:
        parts.append(taken[0])
        if taken[1] == len(text):
            return tuple(parts)
        if text[taken[1]] != ".":
            break
        position = taken[1] + 1
    raise ModelError(
        f"{path!r} is not a path. Join names with dots and quote one that has a dot or a "
        'space, as in stations."web tier".demand.'
    )


def place(group: str, names: Sequence[str] | None, index: int) -> str:
    """How a message refers to a member of a model: by its name, if it has one."""
    return f"{group}[{index}]" if names is None else join(group, names[index])


def find(
    path: str, known: Collection[str], what: str, hint: Callable[[str], str | None] | None = None
) -> str:
    """The known path that `path` spells, whatever its quotes and, if that is clear, its case.

    `hint` may tell how to get a path that is not known, in place of a guess at its spelling.
    """
    if not isinstance(path, str):
        raise ModelError(f"{path!r} is not a path. Give a string of names joined by dots.")
    if path in known:
        return path
    wanted = join(*split(composed(path)))
    if wanted in known:
        return wanted
    alike = [option for option in known if option.casefold() == wanted.casefold()]
    if len(alike) == 1:
        return alike[0]
    inside = [option for option in known if option.startswith(wanted + ".")]
    if inside:
        raise ModelError(f"{wanted} holds several numbers. Name one, such as {inside[0]}.")
    remedy = (hint and hint(wanted)) or suggest(wanted, known)
    raise ModelError(f"{wanted} is not {what} of this model. {remedy}")


def distinct(paths: Iterable[str]) -> list[str]:
    """These canonical paths, each of which must be given only once."""
    counted = Counter(paths)
    for path, times in counted.items():
        if times > 1:
            raise ModelError(f"{path} is given {times} times. Give it once.")
    return list(counted)
