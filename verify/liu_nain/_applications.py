"""Sections 4.1 to 4.3: queue lengths, throughputs and a cost."""

import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from qjax import bcmp
from qjax.bcmp import formulas

from .._claim import Claim, NotApplicable
from .._findings import Finding, agree, has_sign
from .._modes import Modes
from ..oracles.differences import complex_step
from ._autodiff import rising
from ._case import Case, Direction
from ._cases import cases, second_order_cases
from ._theorems import class_times, rate_entries


def _group_by_time(c: Case) -> Iterator[Finding]:
    for i in c.one_time():
        closed_form = formulas.by_time(c.net, c.of_state("group"), i, cutoff=c.cutoff)
        yield c.compare(f"∂/∂τ at station {i}", closed_form, "group", c.along_time(i), c.time(i))


def _group_by_rate(c: Case) -> Iterator[Finding]:
    for i, j, alpha, direction in rate_entries(c):
        closed_form = formulas.by_rate(c.net, c.of_state("group"), i, j, cutoff=c.cutoff)
        yield c.compare(f"∂/∂α({j}) at station {i}", closed_form, "group", direction, alpha)


def _cell_by_time(c: Case) -> Iterator[Finding]:
    for at in class_times(c):
        direction, tau = c.along("service_time", at), c.net.service_time[at]
        if c.states is None:
            slopes = np.asarray(formulas.queue_length_by_class_time(c.net))[..., at[0], at[1]]
            pick = itemgetter(c.stations)
            yield c.compare(
                f"∂E[X]/∂τ{at}", pick(slopes), "queue_length", direction, tau, pick=pick
            )
            continue
        j = c.stations[-1]
        phi = bcmp.OfStation(bcmp.Batched(rising), j)
        closed_form = formulas.by_class_time(c.net, phi, *at, cutoff=c.cutoff)
        yield c.compare(f"∂/∂τ{at}", closed_form, "cells", direction, tau, pick=itemgetter(j))


def _lone_types(c: Case) -> list[tuple[int, int]]:
    """Pairs (station, class) that are a whole open chain."""
    return [
        (int(c.load[:, r].argmax()), r)
        for r in np.flatnonzero(c.net.arrival_rate > 0).tolist()
        if np.count_nonzero(c.load[:, c.chain == c.chain[r]]) == 1
    ][:2]


def _cell_by_rate(c: Case) -> Iterator[Finding]:
    if not _lone_types(c):
        raise NotApplicable("No open chain is a single class at a single station.")
    for at in _lone_types(c):
        closed_form = formulas.by_chain_rate(c.net, c.of_state("cells"), at[1], cutoff=c.cutoff)
        direction, rate = c.along("arrival_rate", at[1]), c.net.arrival_rate[at[1]]
        pick = itemgetter(at)
        yield c.compare(
            f"∂/∂λ{at}", pick(np.asarray(closed_form)), "cells", direction, rate, pick=pick
        )


def _ordering(
    c: Case, what: str, count: bcmp.Batched, formula: tuple, direction: Direction, size: float
) -> Finding:
    """Every tail P(count > k) rises with the parameter."""
    states = c.need_states()
    levels = np.unique(count.function(states.counts))[:12]
    tails = bcmp.Batched(lambda n: count.function(n)[:, None] > levels)
    values = tails.function(states.counts)

    def moved(step: np.ndarray) -> np.ndarray:
        return states.weights(c.moved(direction, step * size)) @ values

    return has_sign(
        f"{what} in {c.name}",
        1,
        terms=c.customers / size,
        closed_form=formula[0](c.net, tails, *formula[1:], cutoff=c.cutoff),
        oracle=complex_step(moved, 0.0) / size,
    )


def _monotone(c: Case) -> Iterator[Finding]:
    c.need_states()
    # With think time, the customers who are not at station i are not all at other stations.
    sealed = c.closed.all() and not c.net.think_time.any()

    def both(name: str, own: tuple, sign: int, *parameter: Any) -> Iterator[Finding]:
        def here(n: np.ndarray) -> np.ndarray:
            return n[(slice(None), *own)].reshape(len(n), -1).sum(1)

        counts = {f"the tails at {own}": bcmp.Batched(lambda n: sign * here(n))}
        if sealed:
            counts["the tails elsewhere"] = bcmp.Batched(lambda n: sign * (here(n) - n.sum((1, 2))))
        for what, count in counts.items():
            yield _ordering(c, f"{what} by {name}", count, *parameter)
        # Autodiff follows one of the tails.
        _, direction, size = parameter
        pick = itemgetter((*own, -1)[:2])
        _, autodiff, slope = c.routes("several", direction, size, pick=pick)
        what = f"the tail above 1 at {own} by {name} in {c.name}"
        yield has_sign(what, sign, terms=c.customers / size, autodiff=autodiff, oracle=slope)

    for i in _if_any(c.one_time):
        yield from both("τ", (i,), 1, (formulas.by_time, i), c.along_time(i), c.time(i))
    for i, j, alpha, direction in _if_any(lambda: rate_entries(c)):
        yield from both(f"α({j})", (i,), -1, (formulas.by_rate, i, j), direction, alpha)
    for at in _if_any(lambda: class_times(c))[:2]:
        direction, tau = c.along("service_time", at), c.net.service_time[at]
        yield from both("τ", at, 1, (formulas.by_class_time, *at), direction, tau)
    for at in _lone_types(c):
        direction, rate = c.along("arrival_rate", at[1]), c.net.arrival_rate[at[1]]
        yield from both("λ", at, 1, (formulas.by_chain_rate, at[1]), direction, rate)


def _if_any(targets: Callable[[], list[Any]]) -> list[Any]:
    try:
        return targets()
    except NotApplicable:
        return []


def _curvature(c: Case) -> Iterator[Finding]:
    for i in c.one_time()[:1]:
        closed_form = formulas.queue_length_by_time_twice(c.net, i)
        what, pick = f"∂²E|X|/∂τ² at station {i}", itemgetter(i)
        yield c.compare(what, closed_form, "queues", c.along_time(i), c.time(i), 2, pick=pick)


def _class_throughput(c: Case, delay: bool) -> Iterator[Finding]:
    net = c.net
    delays = [
        s == math.inf and table is None for s, table in zip(net.servers, net.rates, strict=True)
    ]
    stations = [
        i for i, kind in enumerate(net.discipline) if delays[i] == delay and (delay or kind == "ps")
    ]
    if not (own := c.cells(stations)):
        raise NotApplicable(f"No {'delay' if delay else 'processor-sharing'} station has a load.")
    for by in dict.fromkeys([own[0], *class_times(c)[-2:]]):
        if delay:
            closed_form = formulas.delay_throughput_by_class_time(net, own[0], by)
        else:
            closed_form = formulas.sharing_throughput_by_class_time(
                net, own[0], by, cutoff=c.cutoff
            )
        direction, tau, pick = c.along("service_time", by), net.service_time[by], itemgetter(own[0])
        yield c.compare(
            f"∂T{own[0]}/∂τ{by}", closed_form, "station_throughput", direction, tau, pick=pick
        )


def _throughput(c: Case, same: bool) -> Iterator[Finding]:
    stations = c.one_time()
    pairs = [(j, i) for j in stations for i in stations if (i == j) == same]
    if not pairs:
        raise NotApplicable("Fewer than two stations give all their classes one service time.")
    for j, i in pairs if c.solver else ():
        closed_form = formulas.throughput_by_time(c.net, j, i, cutoff=c.cutoff)

        def pick(throughput: np.ndarray, j: int = j) -> np.ndarray:
            return throughput[j] @ (c.load[j] > 0)

        what = f"∂T/∂τ of station {j} by station {i}"
        yield c.compare(
            what, closed_form, "station_throughput", c.along_time(i), c.time(i), pick=pick
        )


def _cost(c: Case) -> Iterator[Finding]:
    holding, speed = 2.0, 0.3
    for i in c.one_time():
        tau = c.time(i)
        length, autodiff, slope = c.routes("queues", c.along_time(i), tau, pick=itemgetter(i))
        service = complex_step(lambda x: speed / x, tau)
        yield agree(
            f"the slope of the cost at station {i} in {c.name}",
            terms=holding * length * c.customers / tau - service,
            closed_form=formulas.cost_by_time(c.net, i, holding, speed),
            autodiff=Modes(*(holding * np.array(autodiff) + service)),
            oracle=None if slope is None else holding * slope + service,
        )


CLAIMS = [
    Claim("liu-nain/4.1", "∂E[f(Σ|X_k|)]/∂τ_i = Cov(f(Σ|X_k|), |X_i|)/τ_i", _group_by_time, cases),
    Claim(
        "liu-nain/4.2",
        "∂E[f(Σ|X_k|)]/∂α_i(j) = -Cov(f(Σ|X_k|), 1(|X_i| ≥ j))/α_i(j)",
        _group_by_rate,
        cases,
    ),
    Claim("liu-nain/4.3", "∂E[f(X_js)]/∂τ_ir = Cov(f(X_js), X_ir)/τ_ir", _cell_by_time, cases),
    Claim(
        "liu-nain/4.4",
        "∂E[f(X_js)]/∂λ_js = Cov(f(X_js), X_js)/λ_js",
        _cell_by_rate,
        cases,
        "an open chain of one class at one station",
    ),
    Claim(
        "liu-nain/monotonicity",
        "A queue rises stochastically with its own τ and λ, and falls with its α(j); in a closed "
        "network the others together move the opposite way (section 4.1)",
        _monotone,
        cases,
    ),
    Claim(
        "liu-nain/4.5",
        "∂²E|X_i|/∂τ_i² = [Cov(|X_i|, |X_i|²) - (1 + 2·E|X_i|)·Var|X_i|]/τ_i²",
        _curvature,
        second_order_cases,
    ),
    Claim(
        "liu-nain/4.6",
        "∂T_js/∂τ_ir = Cov(X_js/|X_j|, X_ir)/(τ_ir·τ_js) - 1(ir = js)·T_js/τ_ir",
        lambda c: _class_throughput(c, False),
        cases,
        "processor sharing at station j",
    ),
    Claim(
        "liu-nain/4.7",
        "∂T_js/∂τ_ir = Cov(X_js, X_ir)/(τ_ir·τ_js) - 1(ir = js)·E[X_js]/τ_js²",
        lambda c: _class_throughput(c, True),
        cases,
        "that station j is a delay",
    ),
    Claim(
        "liu-nain/4.8",
        "∂T_j/∂τ_i = Cov(α_j(|X_j|), |X_i|)/(τ_i·τ_j), for i ≠ j",
        lambda c: _throughput(c, False),
        cases,
    ),
    Claim(
        "liu-nain/4.9",
        "τ_i²·∂T_i/∂τ_i = Cov(α_i(|X_i|), |X_i|) - E[α_i(|X_i|)]",
        lambda c: _throughput(c, True),
        cases,
    ),
    Claim("liu-nain/4.10", "∂E[a·|X_i| + b/τ_i]/∂τ_i = a·Var|X_i|/τ_i - b/τ_i²", _cost, cases),
]
