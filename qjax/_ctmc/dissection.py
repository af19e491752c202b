"""An order of elimination with little fill, by nested dissection of the lattice of states.

A small set of states cuts the lattice in two. Each half is eliminated before the cut, so no fill
joins the halves, and each is cut again in the same way. The factors are then dense only within a
cut and its border. The work is about the cube of the widest cut, and the same count tells whether
the factors will fit before they are allocated.

References:
    George (1973), Nested dissection of a regular finite element mesh, SIAM Journal on Numerical
    Analysis 10.
"""

from typing import NamedTuple

import numpy as np

from qjax._core import size_limits

_LEAF = 48
# Floats' worth of memory for an entry of the factors.
_ENTRY = 2
# Factoring runs in BLAS, which does about this many operations in the time of a plain step.
_BLAS = 4
# The parts of a region, in their order of elimination.
_FAR, _NEAR, _CUT = range(3)


class Dissection(NamedTuple):
    """The states in order, and the floats and steps that their elimination takes.

    `order` is None if a part of the chain was already beyond the limits.
    """

    order: np.ndarray | None
    numbers: int
    work: int

    def require(self, size: str, remedy: str, more_numbers: int = 0) -> np.ndarray:
        """The order, or a refusal. `size` says how large the chain is."""
        size = f"just a part of {size}" if self.order is None else size
        size_limits.require_room(size, remedy, self.numbers + more_numbers, self.work)
        assert self.order is not None
        return self.order


def dissect(source: np.ndarray, target: np.ndarray, coordinates: np.ndarray) -> Dissection:
    """Cut along the columns of `coordinates` (S, K), which a transition should change little.

    All regions of one depth are cut at once. A region is known by the first position that its
    states take in the order.
    """
    size, numbers, work = len(coordinates), 0.0, 0.0
    ends = np.concatenate([source, target]), np.concatenate([target, source])
    position, uncut = np.zeros(size, int), np.ones(size, bool)
    while uncut.any():
        states = np.flatnonzero(uncut)
        region = np.unique(position[states], return_inverse=True)[1]
        local = uncut.cumsum() - 1
        ends = ends[0][uncut[ends[0]]], ends[1][uncut[ends[0]]]
        inner = uncut[ends[1]]
        links = local[ends[0][inner]], local[ends[1][inner]]
        part = _parts(region, links, coordinates[states])
        counts = np.bincount(3 * region + part, minlength=3 * region.max() + 3).reshape(-1, 3)
        position[states] += (counts.cumsum(1) - counts)[region, part]
        uncut[states[part == _CUT]] = False

        touched = np.unique(region[local[ends[0][~inner]]] * size + ends[1][~inner])
        border = 1.0 * np.bincount(touched // size, minlength=len(counts))
        front = counts[:, _CUT] + border
        numbers += _ENTRY * (front**2 - border**2).sum()
        work += (front**3 - border**3).sum() * 2 / (3 * _BLAS)
        if not size_limits.fits(int(numbers), int(work)):
            return Dissection(None, int(numbers), int(work))
    return Dissection(np.argsort(position, kind="stable"), int(numbers), int(work))


def _parts(
    region: np.ndarray, links: tuple[np.ndarray, np.ndarray], coordinates: np.ndarray
) -> np.ndarray:
    """Each state's part of its region. A region that is small, or has no cut, is all cut."""
    sizes = np.bincount(region)
    part, best = np.full(len(region), _CUT), np.where(sizes > _LEAF, np.inf, 0.0)
    for x in coordinates.T:
        above = x > (np.bincount(region, x) / sizes)[region]
        touching = np.zeros(len(region), bool)
        touching[links[0][above[links[0]] != above[links[1]]]] = True
        # Either side of a cut separates, and only its states that touch the other side are needed.
        for side in (above, ~above):
            cut = touching & ~side
            far, width = np.bincount(region, side), np.bincount(region, cut)
            score = (width + 1) / (far * (sizes - far - width) + 1)
            better = (score < best) & (far > 0) & (far < sizes)
            best = np.where(better, score, best)
            part = np.where(better[region], np.where(side, _FAR, _NEAR + cut), part)
    return part
