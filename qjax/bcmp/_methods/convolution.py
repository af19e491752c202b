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
from qjax._core.arrays import namespace, take
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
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
    """Always."""
    return True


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


def _forward(
    lattice: Lattice, series: Series, rests: tuple[jax.Array, jax.Array], earlier: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """Convolve stations onto `earlier`, pairing each with the stations on both sides of it.

    For each station it returns, per unit of weight and chain, the mass of the states with
    1, ..., J and more than J customers there, each customer counted as 1/j of the state; and the
    mass of the last group with each customer counted in full.
    """

    def add(
        earlier: jax.Array, inputs: tuple[Series, tuple[jax.Array, jax.Array]]
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        station, (rest, rest_tail) = inputs
        weights, terms, ratio, count = station
        later = lattice.ahead(rest)

        def one_more(so_far: _Powers, term: jax.Array) -> tuple[_Powers, jax.Array]:
            x = so_far.power
            return _Powers(lattice.step(weights, x, False), so_far.total + term * x), later @ x

        empty = _Powers(earlier, jnp.zeros_like(earlier))
        (x, total), head = checkpointed_scan.first(count, one_more, empty, terms[:-1])
        tail = terms[_width(station)] * lattice.geometric(ratio * weights, x, False)
        beyond = ratio * (later @ tail)
        customers = _width(station) * beyond + ratio * (lattice.ahead(rest_tail) @ tail)
        shares = jnp.vstack([terms[1:, None] * head, beyond])
        return total + tail, (lattice.by_chain(shares), lattice.by_chain(customers))

    return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), earlier, (series, rests))


def means(net: Network, load: jax.Array, think: jax.Array, checks: Checks) -> Means:
    """See `Algorithm.means`."""
    form = ProductForm(net, load, think)
    lattice = form.lattice
    groups = [
        (members, form.series(members, width)) for members, width in form.groups([*form.widths])
    ]
    if net._counts is not None and not net._counts.differentiable:
        own = jnp.asarray(form.own_widths)
        groups = [
            (members, series._replace(width=take(own, members))) for members, series in groups
        ]
    whole, rests = form.after_delays(), []
    for _, series in reversed(groups):
        whole, rest = _backward(lattice, series, whole)
        rests.append(rest)
    total = whole[0]
    require_range(checks, total)
    # The throughput is G(N − e_l)/G(N), and `whole` is indexed by the customers taken away.
    throughput_factor = form.scale * normalize(
        lattice.read(whole, jnp.eye(len(think), dtype=int)), total
    )
    # The rows of the plain delays come first, and then those of each group.
    order = [np.flatnonzero(form.delays), *(members for members, _ in groups)]
    queues = [jnp.broadcast_to(throughput_factor, (len(order[0]), len(think)))]
    busy = list(queues)
    cut = jnp.zeros(())
    earlier = jnp.zeros(lattice.size).at[0].set(1.0)
    for members, series in groups:
        earlier, (shares, in_tail) = _forward(lattice, series, rests.pop(), earlier)
        unit = form.scale / take(form.norm, members)[:, None]
        shares = normalize(shares, total) * unit[:, None]
        present = np.arange(1, shares.shape[1] + 1)
        customers = (shares[:, :-1] * present[:-1, None]).sum(1) + normalize(in_tail, total) * unit
        servers = take(form.counts.servers, members)[:, None]
        delay = np.isinf(net.servers)[members, None]
        working = (shares * namespace(servers).minimum(present / servers, 1.0)[..., None]).sum(1)
        queues.append(customers)
        busy.append(jnp.where(delay, customers, working))
        if delay.any() and _chains.most_customers(net) == math.inf:
            full = delay & (present > np.array([[form.widths[i]] for i in members]))
            cut += (shares * load[members, None] * full[..., None]).sum()
    rows = np.argsort(np.concatenate(order))
    return Means(
        jnp.log(total) + form.log_scale,
        throughput_factor,
        take(jnp.concatenate(queues), rows),
        take(jnp.concatenate(busy), rows),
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
        f"the covariances of {stations:,} stations over {vectors:,} population vectors",
        COVARIANCE_REMEDY,
        (8 * stations + (axes + 1) ** 2) * vectors,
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
