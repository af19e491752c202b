"""Find known paths within an expression, where a hyphen may also be a minus."""

import dataclasses
import functools
import re
from collections.abc import Iterable

from qjax._core import key_paths
from qjax._core.errors import suggest

_NUMBER_OR_CALL = re.compile(r"\.?[0-9]|\w+\s*\(")


@dataclasses.dataclass
class _Node:
    path: str | None = None
    children: dict[str, "_Node"] = dataclasses.field(default_factory=dict)


def _lower(text: str) -> str:
    """Lower case, with every character in its place. Only İ would become two."""
    return text.replace("İ", "i").lower()


class PathTree:
    """Paths, arranged by their names."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._paths = tuple(paths)
        self._root = _Node()
        for path in self._paths:
            node = self._root
            for name in key_paths.split(path):
                node = node.children.setdefault(name, _Node())
            node.path = path

    @functools.cached_property
    def _in_lower_case(self) -> tuple["PathTree", dict[str, list[str]]]:
        spellings: dict[str, list[str]] = {}
        for path in self._paths:
            spellings.setdefault(_lower(path), []).append(path)
        return PathTree(spellings), spellings

    def take(self, text: str, start: int) -> tuple[str, int] | None:
        """The path that begins at `start`, in any letter case if that is clear, and its end."""
        if found := self._longest(self._root, text, start):
            return found
        tree, spellings = self._in_lower_case
        found = tree._longest(tree._root, _lower(text), start)
        if found is None or len(spellings[found[0]]) > 1:
            return None
        return spellings[found[0]][0], found[1]

    def _longest(self, node: _Node, text: str, start: int) -> tuple[str, int] | None:
        """A hyphen belongs to a name if it can."""
        taken = key_paths.take(text, start, key_paths.PLAIN_WORD)
        if taken is None:
            return None
        options = [taken]
        if text[start] not in "\"'" and "-" in taken[0]:
            heads = [name for name in node.children if taken[0].startswith(f"{name}-")]
            options += [(name, start + len(name)) for name in sorted(heads, key=len, reverse=True)]
        for name, end in options:
            child = node.children.get(name)
            if child is None:
                continue
            if text.startswith(".", end):
                if found := self._longest(child, text, end + 1):
                    return found
            elif child.path and (end == taken[1] or self._begins_operand(text, end + 1)):
                return child.path, end
        return None

    def _begins_operand(self, text: str, at: int) -> bool:
        """Tells a subtraction from a misspelt name with a hyphen, which deserves a suggestion."""
        word = re.split(r"\W", text[at : at + 200], maxsplit=1)[0]
        roots = {name.split("-")[0] for name in self._root.children}
        return word in roots or bool(_NUMBER_OR_CALL.match(text, at))

    def unknown(self, text: str, start: int, what: str) -> str | None:
        """Why the names that begin at `start` are not `what`. None if no name begins there."""
        names, at = [], start
        while taken := key_paths.take(text, at, key_paths.PLAIN_WORD):
            names.append(taken[0])
            if not text.startswith(".", taken[1]):
                break
            at = taken[1] + 1
        if not names:
            return None
        path = key_paths.join(*names)[:200]
        below = [known for known in self._paths if known.startswith(f"{path}.")]
        if below:
            more = ", ..." if len(below) > 6 else "."
            return f"{path} is a group of numbers. Use one of: {', '.join(below[:6])}{more}"
        return f"{path} is not {what}. {suggest(path, self._paths)}"
