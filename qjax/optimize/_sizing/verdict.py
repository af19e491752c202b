"""What a search in whole numbers has shown, as a status and in words."""

from typing import NamedTuple

from qjax._core.size_limits import figure
from qjax._core.wording import plural
from qjax._descent import Result
from qjax.optimize._sizing.search import Findings
from qjax.optimize._sizing.space import Space, State

_MORE = "Narrow the ranges, or raise max_designs."


class Verdict(NamedTuple):
    status: str
    proven: bool
    message: str


def verdict(
    space: Space,
    found: Findings,
    descent: Result | None,
    approximation: str | None = None,
    approximate_results: tuple[str, ...] = (),
) -> Verdict:
    """Judge a search. `descent` is how the real parameters of its best design were found.

    If no design could be solved at all, this raises the refusal of one.
    """
    best = found.best
    if best.state is State.UNSOLVED:
        assert best.refusal is not None
        raise type(best.refusal)(
            f"No design could be solved. With {space.describe(best.design)}: {best.refusal}"
        )
    doubts = _doubts(space, found, approximation)
    if approximate_results:
        doubts.append(f"Exact values of {approximate_results[0]} might favour another design.")
    if best.state is not State.FEASIBLE:
        return Verdict("infeasible", not doubts, " ".join([_no_design(space, found), *doubts]))
    if not doubts:
        how = "Every one was tried."
        if found.tried < space.size:
            how = f"The search solved {found.tried:,}, and the rest are ruled out without solving."
        return Verdict("converged", True, f"This design is proven best {_of_all(space)}. {how}")
    if descent is not None and not descent.converged:
        lead = f"The real parameters of the best design did not converge. {descent.message}"
        return Verdict(descent.status, False, lead)
    status, lead = "converged", "No neighbouring design is better, but this is not proven best."
    if found.unsolved and _adjacent(found.unsolved[0].design, best.design):
        status, lead = "unsolved", "This design is the best of those that could be solved."
    elif not found.settled:
        status, lead = "design_limit", "The search ended before it tried this design's neighbours."
    elif found.complete and not found.unsolved:
        lead = f"This design is the best found {_of_all(space)}, but is not proven best."
    return Verdict(status, False, " ".join([lead, *doubts]))


def _of_all(space: Space) -> str:
    return f"of the {figure(space.size)} within the ranges"


def _adjacent(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return all(abs(a - b) <= 1 for a, b in zip(one, other, strict=True))


def _doubts(space: Space, found: Findings, approximation: str | None) -> list[str]:
    """A sentence for each thing that keeps the search from being a proof."""
    doubts = []
    if not found.complete:
        doubts.append(f"It tried {found.tried:,} of {figure(space.size)} designs. {_MORE}")
    if space.descends:
        doubts.append("The real parameters of each design come from a descent, which is local.")
    if approximation:
        doubts.append(f"The {approximation} method may rank designs otherwise than the exact one.")
    if found.unsolved:
        first = found.unsolved[0]
        doubts.append(
            f"{plural(len(found.unsolved), 'design')} that might be better could not be solved. "
            f"With {space.describe(first.design)}: {first.refusal}"
        )
    return doubts


def _no_design(space: Space, found: Findings) -> str:
    best = found.best
    certain = found.complete and not found.unsolved and not space.descends
    lead = "No design within the ranges" if certain else "No design that the search tried"
    if best.state is State.MISSES:
        return (
            f"{lead} meets the constraints. This one is the nearest miss. Relax the constraints, "
            "or widen the ranges."
        )
    if best.refusal is not None:
        return f"{lead} is stable. With {space.describe(best.design)}: {best.refusal}"
    return (
        f"{lead} is stable with a finite objective and constraints. Widen the ranges, or look for "
        "a division by 0, or a log or root of a number that is not positive."
    )
