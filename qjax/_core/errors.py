"""The errors that qjax raises, and help with wording them."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class ModelError(ValueError):
    """A refusal. Its message names the place, the cause and the way out."""


class IllConditionedError(ModelError):
    """A valid model whose equations 64-bit floats cannot solve."""

    def __init__(self, symptom: str) -> None:
        super().__init__(
            f"This model cannot be solved accurately in 64-bit floats: {symptom}. Its rates trap "
            "it in separate groups of states, or span too wide a range. Bring the extreme rates "
            "closer together."
        )


class TooLargeError(ModelError):
    """A model that would need more memory or work than the limit allows."""


class UnstableError(ModelError):
    """A model with more load than it can serve. A search in whole numbers takes it as infeasible.

    Attributes:
        needs: the path of a count and a value below which the model is unstable, whatever finite
            values its other counts take. None if no such count is known.
    """

    def __init__(self, message: str, needs: tuple[str, int] | None = None) -> None:
        super().__init__(message)
        self.needs = needs


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else the first few."""
    options = list(known)
    folded = {option.casefold(): option for option in options}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]}?"
    if not options:
        return "Remove it."
    return f"Use one of: {', '.join(options[:12])}{', ...' if len(options) > 12 else '.'}"


@contextlib.contextmanager
def naming(source: str) -> Iterator[None]:
    """Start the message of every refusal with the name of the file."""
    try:
        yield
    except ModelError as error:
        if not str(error).startswith(f"{source}: "):
            error.args = (f"{source}: {error}",)
        raise


def unnamed(source: str, error: ModelError) -> str:
    """A refusal's message without what `naming` put first, so that another can quote it."""
    return str(error).removeprefix(f"{source}: ")
