"""The cost of a control file, as a function of the state and the rates."""

import dataclasses
from collections.abc import Sequence

from qjax._core import key_paths
from qjax._core.arrays import Values
from qjax._text.expression import Expression, Vocabulary


@dataclasses.dataclass(frozen=True)
class Cost:
    """cost(constants, n, mu). Equal texts are equal, so a file read twice compiles once."""

    expression: Expression
    # Each path that the expression reads, with its group and its position there.
    words: tuple[tuple[str, str, int], ...]

    def __call__(self, constants: Values, n: Values, mu: Values) -> Values:
        groups = {"queue": n, "busy": n > 0, "rate": mu, "constants": constants}
        values = {path: groups[group][k] for path, group, k in self.words}
        return self.expression.evaluate(values.__getitem__)


def parse(text: str, servers: Sequence[str], constants: Sequence[str]) -> Cost:
    """Arithmetic over `queue.NAME`, `rate.NAME`, `busy.NAME` and `constants.NAME`."""
    groups = {"queue": servers, "rate": servers, "busy": servers, "constants": constants}
    words = {
        key_paths.join(group, name): (group, k)
        for group, names in groups.items()
        for k, name in enumerate(names)
    }
    expression = Vocabulary(words).expression(text, "cost")
    return Cost(expression, tuple((path, *words[path]) for path in expression.paths))
