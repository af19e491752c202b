"""The errors that qjax raises, and help with wording them."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator

_MOST_COMPARED = 20_000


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
    """A sentence that offers the known word that `word` misspells, or else a few of its like."""
    options, wanted = list(known), word.casefold().strip(".")
    parent = wanted.rpartition(".")[0] + "."
    siblings = [option for option in options if option.casefold().startswith(parent)]
    folded = {option.casefold(): option for option in (*siblings, *options[:_MOST_COMPARED])}
    for near in difflib.get_close_matches(wanted, folded, n=10):
        if _misspells(wanted, near):
            return f"Did you mean {folded[near]}?"
    if not (options := siblings or options):
        return "Remove it."
    return f"Use one of: {', '.join(options[:12])}{', ...' if len(options) > 12 else '.'}"


def _misspells(typed: str, known: str) -> bool:
    """Whether two paths differ only by slips, or by parts that were left out.

    Likeness of the whole is not enough: `service_rate` is much like `service_time`, which is its
    inverse, and `p95` like `p99`. So each word of the name must be like its counterpart.
    """
    *places, last = typed.split(".")
    # Names may be left out, as `db.queue_length` leaves out both the group and the class.
    names = iter(known.split("."))
    found = all(any(_likeness(place, name) >= 0.5 for name in names) for place in places)
    return found and any(_alike(last, name) for name in names)


def _alike(typed: str, known: str) -> bool:
    given, own = (re.findall(r"[^\W_]+", name) or [name] for name in (typed, known))
    if re.fullmatch(r"p[\d_]+", known):
        return typed == known
    if len(given) != len(own) and _likeness("".join(given), "".join(own)) >= 0.9:
        return True
    return len(given) <= len(own) and all(
        _likeness(a, b) >= 0.65 or b.startswith(a) for a, b in zip(given, own, strict=False)
    )


def _likeness(a: str, b: str) -> float:
    return difflib.SequenceMatcher(None, a, b).ratio()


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
