"""The convex hull of a coordinate-convex set of integer points, in exact arithmetic.

The set is known only through the point that lies furthest in a direction, so its interior is never
listed. Qhull would need every point first, and splits each facet into simplices, of which a box
of n dimensions has n!. The double description method adds points singly and keeps facets whole.
"""

import math
from collections.abc import Callable

import numpy as np

from qjax._core.errors import TooLargeError

Point = tuple[int, ...]
# The normal and then the offset, with no common factor: normal·x <= offset.
Plane = tuple[int, ...]

_MOST_FACETS = 2000
_MOST_POINTS = 5000


def _excess(plane: Plane, point: Point) -> int:
    return sum(a * x for a, x in zip(plane, point, strict=False)) - plane[-1]


def _lowest_terms(numbers: list[int]) -> Plane:
    factor = math.gcd(*numbers)
    return tuple(number // factor for number in numbers)


class _Hull:
    """Each facet maps to the points on it, as the bits of an integer."""

    def __init__(self, most: list[int]) -> None:
        size, common = len(most), math.lcm(*most)
        axes = [tuple(n * (i == j) for j in range(size)) for i, n in enumerate(most)]
        self.points: list[Point] = [(0,) * size, *axes]
        self._seen = set(self.points)
        planes = [tuple(-(i == j) for j in range(size + 1)) for i in range(size)]
        planes.append(_lowest_terms([*(common // n for n in most), common]))
        self.facets = {
            plane: sum(1 << k for k, x in enumerate(self.points) if _excess(plane, x) == 0)
            for plane in planes
        }

    def add(self, point: Point) -> None:
        """Take in a point, after its projections, which keep the facets on the way few."""
        if point in self._seen:
            return
        self._seen.add(point)
        for i in range(len(point)):
            self.add((*point[:i], 0, *point[i + 1 :]))
        excess = {plane: _excess(plane, point) for plane in self.facets}
        if max(excess.values()) > 0:
            self._extend(point, excess)
        if len(self.facets) > _MOST_FACETS or len(self._seen) > _MOST_POINTS:
            raise TooLargeError(
                f"The region is too large: in {len(point)} dimensions, the search for it passed "
                f"{_MOST_FACETS:,} facets or {_MOST_POINTS:,} corners. Merge services, or use "
                "achievable and revenue_bound, which need no facets."
            )

    def _extend(self, point: Point, excess: dict[Plane, int]) -> None:
        old, bit = self.facets, 1 << len(self.points)
        self.points.append(point)
        self.facets = {p: on | bit * (excess[p] == 0) for p, on in old.items() if excess[p] <= 0}
        for lost in (plane for plane in old if excess[plane] > 0):
            near = {p: on & old[lost] for p, on in old.items() if p != lost}
            near = {p: ridge for p, ridge in near.items() if ridge.bit_count() >= len(point) - 1}
            for kept, ridge in near.items():
                # Two facets meet in a ridge if no third holds all the points that they share.
                if excess[kept] < 0 and sum(ridge & on == ridge for on in near.values()) == 1:
                    pairs = zip(kept, lost, strict=True)
                    turned = [excess[lost] * a - excess[kept] * b for a, b in pairs]
                    self.facets[_lowest_terms(turned)] = ridge | bit

    def vertices(self) -> list[Point]:
        """The points in which their facets meet alone."""
        found = []
        for k, point in enumerate(self.points):
            shared = -1
            for on in self.facets.values():
                if on >> k & 1:
                    shared &= on
            if shared == 1 << k:
                found.append(point)
        return found


def hull(
    most: list[int], furthest: Callable[[np.ndarray], np.ndarray]
) -> tuple[list[Point], list[Plane]]:
    """The vertices and the facets, each sorted. `most` is the positive extent along each axis."""
    found = _Hull(most)
    final = {plane for plane in found.facets if plane[-1] == 0}
    while plane := next((plane for plane in found.facets if plane not in final), None):
        point = tuple(furthest(np.array(plane[:-1], float)).tolist())
        if _excess(plane, point) > 0:
            found.add(point)
        else:
            final.add(plane)
    return sorted(found.vertices()), sorted(found.facets)
