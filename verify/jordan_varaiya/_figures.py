"""The examples of Figures 1, 2, 4 and 5. Where the text gives no numbers, small ones stand in."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qjax import loss

from .._claim import Claim
from .._findings import Finding, agree, as_printed, fact
from ._case import Case, listed_moments
from ._networks import network
from ._region import region_is_hull, vertices_are_limits


def _figure_1(_: None) -> Iterator[Finding]:
    c = Case(network([1, 1], [1, 2], [[1, 0], [1, 1], [0, 1]], [5, 6, 4]), "Figure 1")
    vertices = np.array(sorted(loss.region(c.net).vertices.round(12).tolist()))
    stated = [[0, 0], [0, 8], [2, 8], [5, 0], [5, 2]]
    yield agree("the vertices in Figure 1", closed_form=vertices, stated_value=stated)
    yield from region_is_hull(c)
    yield from vertices_are_limits(c)


def _covariances(c: Case) -> dict[str, np.ndarray]:
    """cov(x_i, x_j): from the product form, and by Theorem 1 from the chain's ∂L/∂λ."""
    slopes = c.exact_slope("throughput", "arrival_rate")
    return {"closed_form": listed_moments(c.net)[1], "oracle": slopes * c.lam / c.mu[:, None]}


def _signs(what: str, stated: Any, **routes: Any) -> Finding:
    detail = ", ".join(f"{name.replace('_', ' ')} {np.round(v, 9)}" for name, v in routes.items())
    names = [name.replace("_", " ") for name in routes]
    return fact(what, [np.sign(value) == stated for value in routes.values()], detail, *names)


def _three_services(capacity: tuple[float, ...], third: float = 1) -> Case:
    net = network([1, 1, third], [1, 1, 1], [[1, 0, 1], [1, 1, 0], [0, 1, 1]], capacity)
    return Case(net, f"Figure 2 with capacities {capacity}")


def _trend(c: Case, other: int) -> np.ndarray:
    """The steps of E(x_other | x₁) as x₁ grows."""
    states, law = c.need_chain().states, c.need_chain().law(c.fields)
    given = np.bincount(states[:, 0], law * states[:, other]) / np.bincount(states[:, 0], law)
    return np.diff(given)


def _figure_2(_: None) -> Iterator[Finding]:
    for capacity, stated, trend in (
        ((2, math.inf, 2), [0.041103, -0.116820], [1, 1]),
        ((2, 1, 2), [-0.094675, -0.035503], [-1]),
        ((2, 3, 2), [-0.002268, -0.104308], [1, -1]),
    ):
        c = _three_services(capacity)
        routes = {name: matrix[0, 1:] for name, matrix in _covariances(c).items()}
        yield as_printed(f"cov₁₂ and cov₁₃ in {c.name}", stated, 1e-6, **routes)
        yield _signs(f"the steps of E(x₂ | x₁) in {c.name}", trend, oracle=_trend(c, 1))
        yield _signs(f"the steps of E(x₃ | x₁) in {c.name}", -1, oracle=_trend(c, 2))
    for capacity, root in (((2, 3, 2), 1.053622), ((2, 2, 2), 2.561553)):
        for sign in (-1, 1):
            c = _three_services(capacity, root + sign * 5e-7)
            routes = {name: matrix[0, 1] for name, matrix in _covariances(c).items()}
            yield _signs(f"cov₁₂ at ρ₃ = {c.lam[2]:.7f} in {c.name}", sign, **routes)


def _dispersion(c: Case) -> dict[str, Any]:
    """var(x₁)/E(x₁): from the product form, and from the chain's ∂L₁/∂μ₁ = E(x₁) - var(x₁)."""
    mean, covariance = listed_moments(c.net)
    slope = c.exact_slope("throughput", "service_rate")[0, 0]
    return {"closed_form": covariance[0, 0] / mean[0], "oracle": 1 - slope / c.exact["mean"][0]}


def _advantage(c: Case, sign: int) -> Finding:
    routes = {name: 1 - ratio for name, ratio in _dispersion(c).items()}
    return _signs(f"1 - var/E at μ₁ = {c.mu[0]:g} in {c.name}", sign, **routes)


def _figure_4(_: None) -> Iterator[Finding]:
    for rate, stated in ((1e-6, 0), (0.1, 0.1058), (1, 0.7), (10, 0.9914), (1000, 1)):
        c = Case(network([1], [rate], [[1]], [2]), "Figure 4")
        yield as_printed(f"var/E at μ = {rate:g} in Figure 4", stated, 1e-4, **_dispersion(c))
        yield _advantage(c, 1)


def _exclusive(places: int, rate: float) -> Case:
    net = network([1, 4], [rate, 1], [[1, places]], [places])
    return Case(net, f"Figure 5 with N = {places}")


def _figure_5(_: None) -> Iterator[Finding]:
    peak = _exclusive(2, 0.5)
    mean, covariance = listed_moments(peak.net)
    yield agree(
        "E(x₁), var(x₁) and L₁ at μ₁ = 0.5 in Figure 5",
        stated_value=[2 / 3, 2 / 3, 1 / 3],
        closed_form=[mean[0], covariance[0, 0], peak.mu[0] * mean[0]],
        oracle=[peak.exact[name][0] for name in ("mean", "variance", "throughput")],
    )
    for rate in (0.01, 0.499, 0.501, 100):
        c = _exclusive(2, rate)
        yield _advantage(c, 1 if rate < 0.5 else -1)
        yield _advantage(_exclusive(1, rate), 1)
        routes = {name: matrix[0, 1] for name, matrix in _covariances(c).items()}
        yield _signs(f"cov₁₂ at μ₁ = {rate:g} in {c.name}", -1, **routes)
    for rate, limit in ((1e-6, 0), (1e6, 1)):
        routes = _dispersion(_exclusive(2, rate))
        yield as_printed(f"var/E at μ₁ = {rate:g} in Figure 5", limit, 1e-4, **routes)


CLAIMS = [
    Claim(
        "jordan-varaiya/figure-1",
        "With μ = (1, 2), Y has the vertices (0, 0), (5, 0), (5, 2), (2, 8) and (0, 8)",
        _figure_1,
    ),
    Claim(
        "jordan-varaiya/figure-2",
        "Services 1 and 3 are substitutes. 1 and 2 are complements, substitutes or either, by B",
        _figure_2,
        note='"All services are now substitutes" needs few B: at capacities (2, 2, 2) and '
        "ρ₁ = ρ₂ = 1, services 1 and 2 are complements above ρ₃ = 2.561553.",
    ),
    Claim(
        "jordan-varaiya/figure-4",
        "One service alone is self-advantageous: var/E rises with μ from 0 towards 1",
        _figure_4,
    ),
    Claim(
        "jordan-varaiya/figure-5",
        "Beside a service that needs the whole system, L₁ rises with μ₁ until E = var, then falls",
        _figure_5,
        assumes="N ≥ 2, since with N = 1 the service is always self-advantageous",
    ),
]
