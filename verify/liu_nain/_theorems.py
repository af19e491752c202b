"""Section 3: the derivative of any mean is a covariance."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qjax import bcmp
from qjax.bcmp import formulas

from .._claim import TYPO, Claim, Erratum, NotApplicable
from .._findings import Finding, agree
from ..oracles import networks as oracle
from ._case import Case, Direction
from ._cases import cases, second_order_cases


def _time(c: Case) -> Iterator[Finding]:
    for i in c.one_time():
        formula = partial(formulas.by_time, c.net, station=i)
        yield from c.theorem(f"∂/∂τ at station {i}", formula, c.along_time(i), c.time(i))


def rate_entries(c: Case) -> list[tuple[int, int, float, Direction]]:
    """Some (station, j, α(j), its direction). A table's last entry stands for many j."""
    found = []
    for i, table in enumerate(c.net.rates):
        for j in range(1, 0 if table is None or not c.load[i].any() else min(len(table), 3)):
            busy = min(j, c.net.servers[i])
            found.append((i, j, busy * table[j - 1], c.along("rates", (i, j - 1), 1 / busy)))
    if not found:
        raise NotApplicable("No station has a table of rates α(j) to vary.")
    return found[:3]


def _rate(c: Case) -> Iterator[Finding]:
    for i, j, alpha, direction in rate_entries(c):
        formula = partial(formulas.by_rate, c.net, station=i, present=j)
        yield from c.theorem(f"∂/∂α({j}) at station {i}", formula, direction, alpha)
        if j == 2 and len(set(c.net.service_time[i][c.load[i] > 0])) == 1:
            tau = c.time(i)
            direction = c.along("rates", (i, j - 1), tau / min(j, c.net.servers[i]))
            formula = partial(formula, per_time=True)
            yield from c.theorem(f"∂/∂(α({j})/τ) at station {i}", formula, direction, alpha / tau)


def class_times(c: Case) -> list[tuple[int, int]]:
    """Some (station, class) whose own time may vary."""
    stations = [i for i, kind in enumerate(c.net.discipline) if kind != "fcfs" and c.load[i].any()]
    if not stations:
        raise NotApplicable("Every station is FCFS, where one class's time cannot vary alone.")
    return c.cells(sorted(stations, key=lambda i: -c.load[i].sum())[:2])


def _class_time(c: Case) -> Iterator[Finding]:
    for at in class_times(c):
        formula = partial(formulas.by_class_time, c.net, station=at[0], class_=at[1])
        direction = c.along("service_time", at)
        yield from c.theorem(f"∂/∂τ{at}", formula, direction, c.net.service_time[at])


def _constant(c: Case) -> Iterator[Finding]:
    for i in c.one_time() if c.solver else ():
        closed_form = formulas.log_constant_by_time(c.net, i)
        _, autodiff, slope = c.routes("log_g", c.along_time(i), c.time(i))
        yield agree(
            f"∂log C/∂τ at station {i} in {c.name}",
            terms=c.customers / c.time(i),
            closed_form=closed_form,
            autodiff=autodiff.map(np.negative),
            oracle=None if slope is None else -slope,
        )


def _open_classes(c: Case) -> list[int]:
    found = np.flatnonzero(c.net.arrival_rate > 0).tolist()
    if not found:
        raise NotApplicable("No class has arrivals.")
    return found[:2]


def _sources(c: Case) -> Iterator[tuple[int, int, float, Direction]]:
    """Some (station, class, λ_ir, its direction)."""
    for number, r in enumerate(_open_classes(c)):
        direction, rate = c.along("arrival_rate", r), float(c.net.arrival_rate[r])
        if c.net.entry is None:
            yield 0, r, rate, direction
            continue
        entry = c.net.entry[:, r]
        i = int(np.flatnonzero(entry)[-number])
        change = ((np.arange(len(entry)) == i) - entry) / rate
        yield i, r, rate * entry[i], direction | c.along("entry", (slice(None), r), change)


def _arrival_rate(c: Case) -> Iterator[Finding]:
    for i, r, rate, direction in _sources(c):
        formula = partial(formulas.by_arrival_rate, c.net, station=i, class_=r)
        yield from c.theorem(f"∂/∂λ{i, r}", formula, direction, rate)


def _chain_rate(c: Case) -> Iterator[Finding]:
    for r in {c.chain[r]: r for r in _open_classes(c)}.values():
        rates = c.net.arrival_rate * (c.chain == c.chain[r])
        formula = partial(formulas.by_chain_rate, c.net, class_=r)
        direction = {"arrival_rate": rates / rates.sum()}
        yield from c.theorem(f"∂/∂Λ of class {r}", formula, direction, rates.sum())


def _arrival_factor(c: Case) -> Iterator[Finding]:
    entries = [
        (r, j)
        for r, table in enumerate(c.net.arrival_factor)
        for j in range(0 if table is None else min(len(table) - 1, 2))
        if table[j] > 0
    ]
    if not entries:
        raise NotApplicable("No class has a table of arrival factors γ(j) to vary.")
    for r, j in entries[:3]:
        formula = partial(formulas.by_arrival_factor, c.net, class_=r, held=j)
        direction, gamma = c.along("arrival_factor", (r, j)), c.net.arrival_factor[r][j]
        yield from c.theorem(f"∂/∂γ({j}) of class {r}", formula, direction, gamma)


def _one_place() -> Case:
    return Case.built(
        lambda make: make.open([[1.0]], [1.0], limit=[1], arrival_factor=[[1.0, 1.0]]),
        "M/M/1/1",
        solver=False,
    )


def _printed_factor() -> Iterator[Finding]:
    c = _one_place()
    phi = bcmp.Batched(lambda n: np.column_stack([n[:, 0] * (n[:, 0] >= 0), n[:, 0], n[:, 0] >= 0]))
    both, mean, indicator = np.asarray(bcmp.expectation(c.net, phi).value)
    _, autodiff, slope = c.routes("queues", c.along("arrival_factor", (0, 0)), 1.0, pick=np.sum)
    yield agree(
        "∂E[X]/∂γ(0) in M/M/1/1 with unit rates",
        printed=both - mean * indicator,
        autodiff=autodiff,
        oracle=slope,
    )


def _constant_by_rate(c: Case) -> Iterator[Finding]:
    for i, r, rate, direction in _sources(c):
        mates = c.chain == c.chain[r]
        slopes = np.asarray(formulas.visits_by_arrival_rate(c.net, i, r))
        factor = mates / (c.net.arrival_rate @ mates) + slopes / np.where(c.visits > 0, c.visits, 1)
        phi = bcmp.Polynomial(bcmp.Batched(lambda n, factor=factor: (n * factor).sum((1, 2))), 1)
        if c.solver:
            _, autodiff, slope = c.routes("log_g", direction, rate)
        else:
            autodiff, slope = None, c.slope(c.need_states().log_g, direction, rate, 1)
        yield agree(
            f"-∂log C/∂λ{i, r} in {c.name}",
            terms=c.customers / rate,
            closed_form=bcmp.expectation(c.net, phi).value,
            autodiff=autodiff,
            oracle=slope,
        )


def _printed_constant() -> Iterator[Finding]:
    c = _one_place()
    states = c.need_states()
    slope = c.slope(states.log_g, c.along("arrival_rate", 0), 1.0, 1)
    for held in (0, 1):
        yield agree(f"-∂log C/∂λ in M/M/1/1 in the state {held}", printed=held, oracle=slope)


def _visits_by_rate(c: Case) -> Iterator[Finding]:
    if c.net.routing is None and c.net.arrival_rate.any():
        raise NotApplicable("The model gives visits or demands, not routing.")
    for i, r, rate, direction in _sources(c):
        closed_form = formulas.visits_by_arrival_rate(c.net, i, r)
        yield c.compare(f"∂θ/∂λ{i, r}", closed_form, "visits", direction, rate)


def _visits(c: Case) -> Iterator[Finding]:
    for at in c.cells(c.stations)[::3]:
        formula = partial(formulas.by_demand, c.net, station=at[0], class_=at[1])
        direction = c.along("service_time", at, 1 / c.visits[at])
        yield from c.theorem(f"∂/∂ρ{at}", formula, direction, c.load[at])
        if c.net.visits is not None:
            formula = partial(formulas.by_visits, c.net, station=at[0], class_=at[1])
            yield from c.theorem(f"∂/∂θ{at}", formula, c.along("visits", at), c.visits[at])


def _construction(c: Case) -> Iterator[Finding]:
    if c.net.routing is None:
        raise NotApplicable("The model gives visits or demands, not routing.")
    # A closed chain's θ is scaled to 1 at its entry.
    for at in [at for at in c.cells(c.stations) if not (c.closed[at[1]] and c.net.entry[at])][-2:]:
        theta = c.visits[at]
        routing = np.asarray(formulas.routing_for_visits(c.net, *at, theta))
        yield agree(
            f"θ after doubling θ{at} in {c.name}",
            terms=c.visits.max(),
            closed_form=c.visits + c.along("service_time", at, theta)["service_time"],
            oracle=oracle.visit_ratios(c.fields | {"routing": routing}),
        )
        if c.net.routing.ndim == 4:
            # The routing is linear in h/(θ + h), which is 1/2 here and has the slope 1/θ at 0.
            direction = {"routing": 2 * (routing - c.net.routing) / theta}
            formula = partial(formulas.by_visits, c.net, station=at[0], class_=at[1])
            yield from c.theorem(f"∂/∂θ{at} through the routing", formula, direction, theta)


def _twice(c: Case) -> Iterator[Finding]:
    for i in c.one_time()[:1]:
        formula = partial(formulas.by_time_twice, c.net, station=i)
        yield from c.theorem(f"∂²/∂τ² at station {i}", formula, c.along_time(i), c.time(i), 2)


CLAIMS = [
    Claim(
        "liu-nain/3.1",
        "∂E[Φ]/∂τ_i = E[∂Φ/∂τ_i] + Cov(Φ, |X_i|)/τ_i",
        _time,
        cases,
        "that the station's classes share one time",
    ),
    Claim(
        "liu-nain/3.2",
        "∂E[Φ]/∂x = E[∂Φ/∂x] - Cov(Φ, 1(|X_i| ≥ j))/x, for x = α_i(j) or α_i(j)/τ_i",
        _rate,
        cases,
    ),
    Claim(
        "liu-nain/3.3",
        "∂E[Φ]/∂τ_ir = E[∂Φ/∂τ_ir] + Cov(Φ, X_ir)/τ_ir",
        _class_time,
        cases,
        "a PS, IS or LCFS station",
    ),
    Claim("liu-nain/3.7", "∂C/∂τ_i = -C·E|X_i|/τ_i", _constant, cases),
    Claim(
        "liu-nain/3.8",
        "∂E[Φ]/∂λ_ir = E[∂Φ/∂λ_ir] + Cov(Φ, M_l/Λ_l + Σ X_js·(∂θ_js/∂λ_ir)/θ_js)",
        _arrival_rate,
        cases,
    ),
    Claim(
        "liu-nain/3.9",
        "∂E[Φ]/∂Λ_l = E[∂Φ/∂Λ_l] + Cov(Φ, M_l)/Λ_l",
        _chain_rate,
        cases,
        "a chain with one source, or with sources that grow in proportion",
    ),
    Claim(
        "liu-nain/3.10",
        "∂E[Φ]/∂γ_l(j) = E[∂Φ/∂γ_l(j)] + Cov(Φ, 1(M_l > j))/γ_l(j)",
        _arrival_factor,
        cases,
        erratum=Erratum("the indicator is 1(M_l ≥ j).", _printed_factor),
        note="The product in (2.3) ends at γ_l(M_l - 1), so it holds γ_l(j) only where M_l > j.",
        erratum_kind=TYPO,
    ),
    Claim(
        "liu-nain/3.14",
        "∂C/∂λ_ir = -C·(E[M_l]/Λ_l + Σ E[X_js]·(∂θ_js/∂λ_ir)/θ_js)",
        _constant_by_rate,
        cases,
        erratum=Erratum("M_l(S) stands there without its mean.", _printed_constant),
        note="The result that it leads to, (3.8), is right as printed.",
        erratum_kind=TYPO,
    ),
    Claim("liu-nain/3.15", "∂θ/∂λ_ir = ∂q/∂λ_ir + (∂θ/∂λ_ir)·P", _visits_by_rate, cases),
    Claim(
        "liu-nain/3.16",
        "∂E[Φ]/∂x = E[∂Φ/∂x] + Cov(Φ, X_ir)/x, for x = θ_ir or ρ_ir",
        _visits,
        cases,
    ),
    Claim(
        "liu-nain/3.16-routing",
        "A self-loop at (i, r) raises θ_ir and leaves every other θ as it was",
        _construction,
        cases,
    ),
    Claim(
        "liu-nain/3.17",
        "∂²E[Φ]/∂τ_i² = E[Φ″] + 2·Cov(Φ′, |X_i|)/τ_i "
        "+ [Cov(Φ, |X_i|²) - (1 + 2·E|X_i|)·Cov(Φ, |X_i|)]/τ_i²",
        _twice,
        second_order_cases,
    ),
]
