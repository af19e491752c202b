"""Section IV and the appendix: the three lemmas, and the region of achievable throughput."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qjax import loss

from .._claim import TYPO, WRONG, Claim, Erratum, NotApplicable
from .._findings import Finding, agree, fact, has_sign
from ._case import Case, cases, cases_of, one_line
from ._networks import engset_links, link, links, listed, varying_arrivals
from ._sensitivities import LINEAR

# The t of λ = α·t^γ. What it leaves off the hyperplane is of the order of 1/t.
FAR = 1e15
# A hull has too many facets beyond these sizes.
_MOST_SERVICES = 4
_MOST_STATES = 20_000

bounded_cases = cases_of(links, varying_arrivals, link, listed, engset_links)


def _lemma_1(c: Case) -> Iterator[Finding]:
    c.need_linear()
    moving = c.variance[c.varied] > 0
    if not moving.any():
        raise NotApplicable("No service is ever in progress.")
    block = np.ix_(moving, moving)
    matrix = c.formula("throughput_by_arrival_rate")
    terms = c.terms(c.solved["throughput"], "arrival_rate")
    yield c.compare("dL/dλ", "throughput_by_arrival_rate", "throughput", "arrival_rate", terms)
    # Scaled to correlations, which have the determinant's sign and no units.
    spread = np.sqrt(c.variance[c.varied][moving])
    scaled = (matrix * c.lam[c.varied] / c.mu[c.varied, None])[block] / spread / spread[:, None]
    least = np.linalg.eigvalsh(scaled)[0] if np.isfinite(scaled).all() else np.nan
    what = f"the least eigenvalue of the correlations in {c.name}"
    if c.load.max() > 1e6:
        # Such a load is as good as infinite, where the eigenvalue may round to 0.
        yield has_sign(what, 1, terms=1e3, closed_form=least)
    else:
        yield fact(what, least > 0, f"closed form {least:.9g}", "closed form")


def _printed_matrix() -> Iterator[Finding]:
    c = one_line((1, 2))
    yield agree(
        f"∂L₂/∂λ₁ on {c.name} with λ = (1, 1) and μ = (1, 2)",
        printed=c.mu[0] / c.lam[1] * c.need_chain().covariance(c.fields)[0, 1],
        oracle=c.exact_slope("throughput", "arrival_rate")[1, 0],
    )


def _limits(c: Case) -> Iterator[tuple[str, np.ndarray, Case, Any]]:
    """Some directions γ, with the network at λ = α·t^γ and the largest γ·x."""
    size = len(c.lam)
    for gamma in (np.ones(size, int), np.arange(1, size + 1), np.arange(size) % 2):
        top = (c.need_chain().states @ gamma).max()
        yield f"γ = {gamma.tolist()} in {c.name}", gamma, c.at(arrival_rate=c.lam * FAR**gamma), top


def _lemma_2(c: Case) -> Iterator[Finding]:
    for name, gamma, far, top in _limits(c):
        chain = far.need_chain()
        yield agree(
            f"the probability of the tangent hyperplane for {name}",
            lemma=1,
            closed_form=np.asarray(loss.distribution(far.net))
            @ (loss.states(far.net) @ gamma == top),
            oracle=chain.law(far.fields) @ (chain.states @ gamma == top),
        )


def _lemma_3(c: Case) -> Iterator[Finding]:
    for name, gamma, far, top in _limits(c):
        yield agree(
            f"Σ (γ_i/μ_i)·L_i for {name}",
            closed_form=top,
            solver=gamma / c.mu @ far.solved["throughput"],
            oracle=gamma / c.mu @ far.exact["throughput"],
        )


def _printed_normal() -> Iterator[Finding]:
    c = one_line((1, 2)).at(arrival_rate=[FAR, FAR])
    yield agree(
        f"Σ μ_i·γ_i·L_i on {c.name} with μ = (1, 2), γ = (1, 1) and x = (1, 0)",
        printed=c.mu @ (c.mu * [1, 0]),
        oracle=c.mu @ c.exact["throughput"],
    )


def _hull(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the distinct facets (normal, offset) of whole points, by Qhull."""
    from scipy.spatial import ConvexHull

    if points.shape[1] == 1:
        return np.array([[0], points.max(0)]), np.array([[-1.0, 0], [1, points.max()]])
    hull = ConvexHull(points)
    planes = hull.equations * np.append(np.ones(points.shape[1]), -1)
    planes = planes[np.unique(planes.round(9), axis=0, return_index=True)[1]]
    # Qhull may keep a point that lies inside an edge.
    on = abs(points[hull.vertices] @ planes[:, :-1].T - planes[:, -1]) < 1e-9
    sharp = [np.linalg.matrix_rank(planes[row, :-1], 1e-9) == points.shape[1] for row in on]
    return points[hull.vertices[sharp]], planes


def _in_order(rows: np.ndarray) -> np.ndarray:
    return rows[np.lexsort(rows.round(7).T)]


def reachable(c: Case) -> np.ndarray:
    """The states that positive arrival rates reach, with none of a service that nothing limits."""
    chain = c.need_chain()
    keep = ~chain.states[:, chain.endless].any(1)
    for count, table in zip(chain.states.T, c.fields.get("arrival_factor") or (), strict=False):
        if table is not None and not np.all(table):
            keep &= count <= np.argmin(table)
    return chain.states[keep]


def region_is_hull(c: Case) -> Iterator[Finding]:
    states = reachable(c)
    used = states.any(0)
    if not 0 < used.sum() <= _MOST_SERVICES or len(states) > _MOST_STATES:
        return
    corners, planes = _hull(states[:, used])
    region = loss.region(c.net)
    yield agree(
        f"the vertices of Y over μ in {c.name}",
        terms=1,
        closed_form=_in_order(region.vertices / c.mu),
        oracle=_in_order(corners @ np.eye(used.size)[used]),
    )
    lengths = np.linalg.norm(region.normals, axis=1)
    yield agree(f"the normals' lengths in {c.name}", closed_form=lengths, oracle=lengths**0)
    # A service that nothing limits adds the facet L_i ≥ 0, and one that never fits L_i ≤ 0 too.
    axes = np.eye(used.size + 1)
    sides = [-axes[:-1][~used], axes[:-1][~used & ~c.need_chain().endless]]
    facets = np.column_stack([region.normals * c.mu, region.offsets])
    facets = facets / np.linalg.norm(facets[:, :-1], axis=1, keepdims=True)
    yield agree(
        f"the facets of Y over μ in {c.name}",
        terms=states.max(),
        closed_form=_in_order(facets),
        oracle=_in_order(np.vstack([planes @ axes[np.append(used, True)], *sides])),
    )
    # The ray through the centre of the corners leaves the hull at the nearest facet.
    centre = corners.mean(0)
    outward = planes[planes[:, :-1] @ centre > 1e-9]
    edge = centre * (outward[:, -1] / (outward[:, :-1] @ centre)).min() @ np.eye(used.size)[used]
    found = [loss.achievable(c.net, scale * c.mu * edge) for scale in (0.9999, 1.0001)]
    what = f"points just inside and just outside Y in {c.name}"
    yield fact(what, found == [True, False], f"achievable gives {found}", "closed form", "oracle")


def _theorem_2(c: Case) -> Iterator[Finding]:
    c.need_linear()
    inside = loss.achievable(c.net, c.solved["throughput"])
    yield fact(f"L lies in Y in {c.name}", inside, f"achievable gives {inside}", "closed form")
    if c.chain is not None and not c.brief:
        yield from region_is_hull(c)


def vertices_are_limits(c: Case) -> Iterator[Finding]:
    corners = _hull(reachable(c))[0]
    directions = np.array(sorted(np.ndindex(*[8] * len(c.lam)), key=max))
    for corner in corners[corners.any(1)]:
        # The gentlest γ that favours this vertex alone, once the services that it lacks are off.
        rivals = corners[~corners[:, corner == 0].any(1) & (corners != corner).any(1)]
        gamma = directions[((corner - rivals) @ directions.T > 0).all(0).argmax()]
        far = c.at(arrival_rate=(corner > 0) * c.lam * FAR**gamma)
        yield agree(
            f"L as λ grows towards the vertex {corner.tolist()} in {c.name}",
            closed_form=c.mu * corner,
            oracle=far.exact["throughput"],
        )


CLAIMS = [
    Claim(
        "jordan-varaiya/lemma-2.1",
        "dL = M·dλ with M_ij = (μ_i/λ_j)·cov(x_i, x_j), and det M > 0 at every finite λ",
        _lemma_1,
        cases,
        LINEAR,
        erratum=Erratum("the bottom-left entry has the factor μ₁/λ_n.", _printed_matrix),
        erratum_kind=TYPO,
        note="The proof takes the matrix from (3), which has the right factor.",
    ),
    Claim(
        "jordan-varaiya/lemma-2.2",
        "As λ = α·t^γ grows, all probability goes to the states with the largest γ·x",
        _lemma_2,
        bounded_cases,
    ),
    Claim(
        "jordan-varaiya/lemma-2.3",
        "L then lies on the hyperplane through μx with the normal γ_i/μ_i",
        _lemma_3,
        bounded_cases,
        erratum=Erratum("the normal is μ_i·γ_i.", _printed_normal),
        erratum_kind=WRONG,
        note="Theorem 2 needs only that L lies on some hyperplane through μx, so it stands.",
    ),
    Claim(
        "jordan-varaiya/theorem-2",
        "Y, with its boundary at λ = ∞, is the convex hull of the points μx over the states x",
        _theorem_2,
        cases,
        LINEAR,
        note="Lemma 2.1 counts λ = ∞ as the boundary of Y. Finite rates only approach it: on "
        "x₁ + x₂ ≤ 1, L₁ misses the vertex μ₁ by μ₁·π(0). "
        f"Vertices and facets are compared for up to {_MOST_SERVICES} services and "
        f"{_MOST_STATES:,} states. The resources' own inequalities can give a larger region.",
    ),
    Claim(
        "jordan-varaiya/theorem-2-vertices",
        "Growing arrival rates bring L as near as one likes to a vertex μx*",
        vertices_are_limits,
        bounded_cases,
    ),
]
