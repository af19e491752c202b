"""Buzen's convolution, which solves every product-form network.

The probability of a state is a product of one factor for each station, so the normalizing constant
G is a convolution of the stations over the lattice of population vectors. A station's own
distribution needs the convolution of all the others. Dividing the station out of G would subtract,
and lose every digit with many servers. So a backward pass keeps the convolution of the stations
after each one, a forward pass builds that of the stations before it, and the station is put between
the two. Every term is positive, and `ProductForm` scales them to the size of probabilities.

With V population vectors and L chains, the work is V·L times the sum of the stations' servers.
Second moments take about as much again for each station.

References:
    Buzen (1973), Computational algorithms for closed queueing networks with exponential servers,
    Communications of the ACM 16.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import checkpointed_scan, size_limits
from qjax._core.arrays import Values, namespace, ratio, take
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax._core.wording import plural
from qjax.bcmp import _chains
from qjax.bcmp._lattice import product_form
from qjax.bcmp._lattice.operators import Lattice
from qjax.bcmp._lattice.product_form import (
    ProductForm,
    Series,
    normalize,
    require_range,
    series_derivative,
)
from qjax.bcmp._methods.interface import COVARIANCE_REMEDY, Means, SecondMoments
from qjax.bcmp._model import Network

NAME = "convolution"


def applies(net: Network) -> bool:
    """Whether every customer waits until served."""
    return not _chains.impatient(net)


def cost(net: Network) -> Cost:
    """That of a pass in each direction."""
    return product_form.cost(net)


def _width(station: Series) -> jax.Array | int:
    """J, the term at which the geometric tail takes over."""
    return len(station.terms) - 1 if station.width is None else station.width


def _backward(
    lattice: Lattice, series: Series, rest: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """Add stations, last first, to `rest`: a weight for each count that the others hold.

    Also returns what each station was added to, and that times the station's geometric tail.
    """

    def add(rest: jax.Array, station: Series) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        tail = lattice.geometric(station.ratio * station.weights, rest, True)
        head, last = station.terms[:-1], station.terms[_width(station)]
        added = lattice.horner(station.weights, head, last * tail, rest, True, station.width)
        return added, (rest, tail)

    return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), rest, series, reverse=True)


class _Powers(NamedTuple):
    """A station's series applied term by term to the stations before it."""

    # S^j applied to them: the weights with exactly j customers at this station.
    power: jax.Array
    # The sum of p_k·S^k over the k below j.
    total: jax.Array


class Occupancy(NamedTuple):
    """How the customers of L chains spread over the counts at some stations, for each unit of load.

    A state with j customers at the station counts each of them as 1/j. Times the station's speed
    α(j), that is the rate at which the chain's customers arrive to find j − 1 others.
    """

    # (stations, J, L) the states with 1, ..., J customers there.
    head: jax.Array
    # (stations, L) those with J + 1, and those with more.
    edge: jax.Array
    beyond: jax.Array
    # (stations, L) `beyond`, with each state weighed by its customers past J + 1.
    excess: jax.Array


def _forward(
    lattice: Lattice, series: Series, rests: tuple[jax.Array, jax.Array], earlier: jax.Array
) -> tuple[jax.Array, Occupancy]:
    """Convolve stations onto `earlier`, pairing each with the stations on both sides of it."""

    def add(
        earlier: jax.Array, inputs: tuple[Series, tuple[jax.Array, jax.Array]]
    ) -> tuple[jax.Array, Occupancy]:
        station, (rest, rest_tail) = inputs
        weights, terms, decay, count = station
        later = lattice.ahead(rest)

        def one_more(so_far: _Powers, term: jax.Array) -> tuple[_Powers, jax.Array]:
            x = so_far.power
            return _Powers(lattice.step(weights, x, False), so_far.total + term * x), later @ x

        empty = _Powers(earlier, jnp.zeros_like(earlier))
        (x, total), head = checkpointed_scan.first(count, one_more, empty, terms[:-1])
        last = terms[_width(station)] * x
        further = lattice.geometric(
            decay * weights, lattice.step(decay * weights, last, False), False
        )
        tails = later @ last, later @ further, lattice.ahead(rest_tail) @ further
        found = Occupancy(terms[1:, None] * head, *(decay * tail for tail in tails))
        return total + last + further, jax.tree.map(lattice.by_chain, found)

    return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), earlier, (series, rests))


class Convolved(NamedTuple):
    """What the two passes find. `total` is the scaled G, and the rest are as in `Means`."""

    total: jax.Array
    throughput_factor: jax.Array
    blocking: jax.Array
    # One for each group of stations.
    occupancy: list[Occupancy]


def convolve(
    form: ProductForm, groups: list[tuple[np.ndarray, Series]], checks: Checks
) -> Convolved:
    """Run both passes over these groups, which between them hold every queueing station."""
    lattice = form.lattice
    whole, rests = form.after_delays(), []
    for _, series in reversed(groups):
        whole, rest = _backward(lattice, series, whole)
        rests.append(rest)
    total = whole[0]
    require_range(checks, total)
    # The throughput is G(N − e_l)/G(N), and `whole` is indexed by the customers taken away.
    throughput_factor = form.scale * normalize(
        lattice.read(whole, jnp.eye(len(form.chains), dtype=int)), total
    )
    earlier, occupancy = jnp.zeros(lattice.size).at[0].set(1.0), []
    for members, series in groups:
        earlier, masses = _forward(lattice, series, rests.pop(), earlier)
        unit = form.scale / take(form.norm, members)[:, None]
        head, *tails = (normalize(mass, total) for mass in masses)
        occupancy.append(Occupancy(head * unit[:, None], *(tail * unit for tail in tails)))
    blocking = [
        0.0 if chain.limit is None else _blocking(form, k, earlier, total, throughput_factor[k])
        for k, chain in enumerate(form.chains)
    ]
    return Convolved(total, throughput_factor, jnp.asarray(blocking), occupancy)


def _blocking(
    form: ProductForm, chain: int, queues: jax.Array, total: jax.Array, admitted: jax.Array
) -> jax.Array:
    """Sum the states in which the chain is full, since 1 − `admitted` would lose a small share."""
    limit, factor = form.counts.bound[chain], form.chains[chain].factor
    full = [
        jnp.where(k == chain, jnp.arange(len(weights)) == limit, 1.0)
        for k, weights in enumerate(form.weights)
    ]
    lost = normalize(form.after_delays(indicators=full) @ queues, total)
    if factor is not None:
        lost *= factor[jnp.minimum(limit, len(factor) - 1).astype(int)]
    return ratio(lost, lost + admitted)


class _Rows(NamedTuple):
    """Some stations' rows of `Means`. `delayed` is the rate of arrivals that find no server."""

    queue: jax.Array
    busy: jax.Array
    waiting: jax.Array
    delayed: jax.Array


def _rows(form: ProductForm, members: np.ndarray, series: Series, found: Occupancy) -> _Rows:
    """Weigh each count of customers by what it adds to each mean."""
    width = found.head.shape[1]
    own = np.full(len(members), width) if series.width is None else series.width
    servers = take(form.counts.servers, members)[:, None]
    xp = namespace(own, servers)
    present = xp.column_stack([np.tile(np.arange(1, width + 1), (len(own), 1)), own + 1, own + 1])
    masses = jnp.concatenate([found.head, found.edge[:, None], found.beyond[:, None]], 1)
    speeds = take(take(form.rates, members), np.r_[:width, form.width, form.width], 1)
    no_server = (present > servers) | (np.arange(width + 2) > width)

    def mean(values: Values) -> jax.Array:
        return (masses * values[..., None]).sum(1)

    delay = np.isinf(form.net.servers)[members, None]
    queue = mean(present) + found.excess
    return _Rows(
        queue,
        busy=jnp.where(delay, queue, mean(xp.minimum(present / servers, 1.0))),
        waiting=(mean(xp.maximum(present - servers, 0)) + found.excess) * ~delay,
        delayed=mean(speeds * no_server) * ~delay,
    )


def means(net: Network, load: jax.Array, think: jax.Array, checks: Checks) -> Means:
    """See `Algorithm.means`."""
    form = ProductForm(net, load, think)
    groups = [
        (members, form.series(members, width)) for members, width in form.groups([*form.widths])
    ]
    if net._counts is not None and not net._counts.differentiable:
        own = jnp.asarray(form.own_widths)
        groups = [
            (members, series._replace(width=take(own, members))) for members, series in groups
        ]
    total, throughput_factor, blocking, occupancy = convolve(form, groups, checks)
    # The rows of the plain delays come first, and then those of each group.
    order = [np.flatnonzero(form.delays), *(members for members, _ in groups)]
    in_delays = jnp.broadcast_to(throughput_factor, (len(order[0]), len(think)))
    parts = [_Rows(in_delays, in_delays, 0 * in_delays, 0 * in_delays)]
    cut = jnp.zeros(())
    for (members, series), found in zip(groups, occupancy, strict=True):
        parts.append(_rows(form, members, series, found))
        delay = np.isinf(net.servers)[members, None]
        if delay.any() and _chains.most_customers(net) == math.inf:
            past = np.arange(found.head.shape[1]) >= np.array([[form.widths[i]] for i in members])
            altered = (found.head * past[..., None]).sum(1) + found.edge + found.beyond
            cut += (altered * load[members] * delay).sum()
    places = np.argsort(np.concatenate(order))
    rows = _Rows(*(take(jnp.concatenate(part), places) for part in zip(*parts, strict=True)))
    return Means(
        jnp.log(total) + form.log_scale,
        throughput_factor,
        rows.queue,
        rows.busy,
        rows.waiting,
        ratio(rows.delayed, throughput_factor),
        blocking,
        cut,
    )


def _placed(lattice: Lattice, later: jax.Array, earlier: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Sum earlier (K, size) against `later` with one customer placed (K, L), and two (K, L, L)."""
    sums = jnp.einsum("abx,kx->kab", jax.vmap(lattice.ahead)(lattice.ahead(later)), earlier)
    once = lattice.by_chain(sums)
    return once[:, 0], lattice.by_chain(once.transpose(0, 2, 1))


def _factorial_moments(form: ProductForm, checks: Checks) -> tuple[jax.Array, jax.Array]:
    """The first (Q + 1, L) and second (Q + 1, L, Q + 1, L) factorial moments for unit weights.

    The rows are the Q queueing stations in the order of their groups, and then any delay.
    """
    lattice, count = form.lattice, len(form.widths)
    groups = form.groups([*form.widths])
    whole, rests = form.after_delays(), []
    for members, width in reversed(groups):
        whole, (rest, _) = _backward(lattice, form.series(members, width), whole)
        rests.append(rest)
    require_range(checks, whole[0])

    def add(
        earlier: jax.Array, inputs: tuple[jax.Array, Series, jax.Array]
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        # Row i of `earlier` weights each state by its count at station i. The last row is plain.
        row, station, rest = inputs
        once, twice = jax.lax.map(
            lambda k: series_derivative(lattice, station, 2, k, rest, True), np.arange(1, 3)
        )
        first, second = _placed(lattice, once, earlier)
        second = second.at[row].set(_placed(lattice, twice, earlier[-1:])[1][0] / 2)
        plain = station._replace(terms=station.terms[:-2])
        added = jax.vmap(lambda x: series_derivative(lattice, plain, 0, 0, x, False))(earlier)
        counted = series_derivative(lattice, station, 2, 1, earlier[-1], False)
        return added.at[row].set(counted), (first[-1], second)

    earlier = jnp.zeros((count + 1, lattice.size)).at[-1, 0].set(1.0)
    first, second = _placed(lattice, whole, earlier)
    firsts, seconds, done = [], [], 0
    for members, width in groups:
        inputs = done + np.arange(len(members)), form.series(members, width + 2), rests.pop()
        earlier, parts = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), earlier, inputs)
        firsts.append(parts[0])
        seconds.append(parts[1])
        done += len(members)
    half = jnp.concatenate([*seconds, second[None] / 2]).transpose(0, 2, 1, 3)
    return (
        normalize(jnp.concatenate([*firsts, first[-1:]]), whole[0]),
        normalize(half + half.transpose(2, 3, 0, 1), whole[0]),
    )


def second_moments_cost(net: Network) -> Cost:
    """Each station's count is carried through the convolution of all the later ones."""
    bounds, stations = product_form.lattice_bounds(net), len(net.servers)
    vectors, axes = math.prod(bound + 1 for bound in bounds), sum(bound > 0 for bound in bounds)
    terms = sum(product_form.widths(net).values())
    return Cost(
        f"the covariances of {plural(stations, 'station')} over "
        f"{plural(vectors, 'population vector')}",
        COVARIANCE_REMEDY,
        (16 * stations + 2 * (axes + 1) ** 2) * vectors,
        work=(stations + 6) * (terms + 4 * stations) * 4 * vectors,
    )


def second_moments(net: Network, load: jax.Array, think: jax.Array) -> SecondMoments:
    """See `ExactAlgorithm.second_moments`."""
    form, stations, checks = ProductForm(net, load, think), len(load), Checks()
    # Another algorithm may call this one for its derivatives, without having asked its cost.
    size_limits.require_room(*second_moments_cost(net))
    first, second = _factorial_moments(form, checks)
    row = np.full(stations + 1, len(form.widths))
    for position, i in enumerate(i for members, _ in form.groups([*form.widths]) for i in members):
        row[i] = position
    unit = form.scale / jnp.append(jnp.where(form.delays, 1.0, form.norm), 1.0)[:, None]
    second = second[row][:, :, row] * unit * unit[..., None, None]
    return checks.guard(SecondMoments(first[row] * unit, second))
