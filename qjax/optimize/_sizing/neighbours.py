"""Local search, for ranges with too many designs to try them all.

A pattern search halves its stride until no neighbour is better. The neighbours of a design differ
from it by one, in one count or in two. Against a constraint, a better design is often an exchange
of a few units of one count for a few of others, so wider moves follow if the budget allows.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from qjax.optimize._sizing.record import Record, best_of, designs_in
from qjax.optimize._sizing.space import Design, State, Trial

_RESTARTS, _SAMPLE = 8, 256
# The moves of one wide kind may take this share of the budget, and no more than this many designs.
_SHARE, _MOST_MOVES = 1 / 10, 4000


def explore(record: Record, start: Design | None) -> None:
    """Descend from the best of some spread-out designs, and from others while the budget lasts."""
    space = record.space
    least, most = space.least, space.most
    own = [] if start is None else [np.clip(start, least, most)]
    landmarks = record.attempt(designs_in(np.array([*own, most, (least + most) // 2, least])))
    shape = min(_SAMPLE, record.budget // 50), len(least)
    sample = record.attempt(designs_in(np.random.default_rng(0).integers(least, most + 1, shape)))
    descend(record, record.best)
    starts = [*landmarks, *sorted(sample, key=lambda trial: trial.rank)]
    for trial in [each for each in starts if each.state <= State.MISSES][:_RESTARTS]:
        if record.left < record.budget / 2:
            break
        descend(record, trial)


def descend(record: Record, trial: Trial) -> None:
    """Move to better designs until there is none nearby, or the budget is spent."""
    space, room = record.space, min(_MOST_MOVES, record.budget * _SHARE)
    counts = len(space.least)
    singles = np.concatenate([_moves(counts, 1, [1]), [[1] * counts, [-1] * counts]])
    pairs = _moves(counts, 2, [1])
    coarse = [singles, pairs] if len(pairs) <= room / 2 else [singles]
    stride = np.maximum((space.most - space.least) // 4, 1)
    while stride.max() > 1:
        trial = _settle(record, trial, [stride * moves for moves in coarse])
        # The longest strides shrink first, so that counts can be exchanged one for one.
        stride = np.minimum(stride, stride.max() // 2)
    _settle(record, trial, [singles, pairs, *_wide_moves(counts, room)])


def rivals(record: Record, trial: Trial) -> list[Design]:
    """The neighbours of a design that no bound shows to be worse."""
    counts = len(trial.design)
    return _reached(record, trial, np.concatenate([_moves(counts, n, [1]) for n in (1, 2)]))


def _moves(counts: int, changed: int, lengths: Sequence[int]) -> np.ndarray:
    """Every way to move `changed` of the counts up or down, each by one of `lengths`."""
    steps = list(itertools.product([*lengths, *(-n for n in lengths)], repeat=changed))
    chosen = list(itertools.combinations(range(counts), changed))
    moves = np.zeros((len(chosen), len(steps), counts), np.int64)
    for block, columns in zip(moves, chosen, strict=True):
        block[:, columns] = steps
    return moves.reshape(-1, counts)


def _wide_moves(counts: int, room: float) -> Iterator[np.ndarray]:
    """For each number of counts that move together, the longest moves of which `room` holds all."""
    choices = 1
    for changed in range(1, counts + 1):
        choices = choices * (counts - changed + 1) // changed
        longest = min(int((room / choices) ** (1 / changed) / 2), 64 // changed**2 + 1)
        if longest < 1:
            return
        yield _moves(counts, changed, range(1, longest + 1))


def _settle(record: Record, trial: Trial, kinds: list[np.ndarray]) -> Trial:
    """Take a move of the first kind that has a better one, until no kind has."""
    while better := next(filter(None, (_improve(record, trial, moves) for moves in kinds)), None):
        trial = better
    return trial


def _improve(record: Record, trial: Trial, moves: np.ndarray) -> Trial | None:
    designs, batch = _reached(record, trial, moves), record.space.batch
    for first in range(0, len(designs), batch):
        best = best_of([trial, *record.attempt(designs[first : first + batch])])
        if best is not trial:
            return best
    return None


def _reached(record: Record, trial: Trial, moves: np.ndarray) -> list[Design]:
    """The designs that these moves reach and that may be better, the lowest bound first."""
    space = record.space
    rows = np.clip(trial.design + moves, space.least, space.most)
    rows = rows[(rows != trial.design).any(1)]
    if trial.state is State.FEASIBLE and len(rows):
        bounds = space.bound(rows, rows)
        order = np.argsort(bounds, kind="stable")
        rows = rows[order[record.may_beat(bounds[order], trial.cost)]]
    return list(dict.fromkeys(designs_in(rows)))
