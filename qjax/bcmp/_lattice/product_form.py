"""The product form of a network, scaled so that each factor is a probability distribution.

A state with n_il customers of chain l at station i, and j of them in all, has the weight

    Π_i [ j! · Π_l (load_il^n_il / n_il!) / (α_i(1)…α_i(j)) ] · Π_l γ_l(0)…γ_l(m_l − 1)

where α_i(j) is the station's total speed with j present, and γ_l(m) multiplies the arrivals of an
open chain that holds m. This is (2.2) of Liu and Nain (1991). Summing over the ways to split j
among the chains turns a station's factor into a power series Σ_j p_j·S^j, in the operator
S = Σ_l load_l·z_l of `Lattice`. Once all servers are busy α stops changing, so the series has a few
explicit terms, its `width`, and then a geometric tail.

As they stand, these weights can overflow with a few hundred customers. Two scalings prevent that,
and neither changes any probability:

1. The loads of each chain are multiplied by a `scale`, chosen by `saddle_point` so that independent
   stations would hold about that chain's population.
2. Each station's series is divided by its own sum, which makes it the distribution of a lone queue.

Convolving the stations then gives the probability that independent queues hold exactly the
population. That is of ordinary size, and `log_scale` turns it back into log G. The scales are
constants to autodiff, since the results do not depend on them.

The lattice and the series may be longer than the counts at hand need. A chain's weight is then 0
past its bound, and a station's further terms are those of its geometric tail. The scales stay as
they would be without the padding.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from qjax._core import size_limits
from qjax._core.arrays import Flags, Values, constant, is_traced, namespace, split_power, take
from qjax._core.validate import Checks, no_message
from qjax._core.wording import plural
from qjax.bcmp import _chains
from qjax.bcmp._lattice import saddle_point
from qjax.bcmp._lattice.operators import SMALL_TABLE, Lattice
from qjax.bcmp._model import Network

# Terms underflow near 1e-308, so a sum of them is accurate only well above that.
SMALLEST_SUM = 1e-270
# It takes about this many rates, of any likely size, for their product to leave that range.
LONG_TABLE = 100


class Series(NamedTuple):
    """Stations as power series Σ_j p_j·S^j, where p_j = p_J·ratio^(j - J) from the last term on."""

    # (M, L) the weights of S.
    weights: jax.Array
    # (M, J + 1)
    terms: jax.Array
    # (M,)
    ratio: jax.Array
    # (M,) the J of each station, if loops are to stop there. Otherwise they take all the terms.
    width: jax.Array | None = None


def lattice_bounds(net: Network, reach: tuple[int, ...] = ()) -> list[int]:
    """The last cell of each chain's axis. That of an unlimited chain is at least its `reach`."""
    chains = _chains.chains_of(net)
    return [
        chain.bound
        if chain.bound is not None
        else max(least, 0 if chain.factor is None else len(chain.factor))
        for chain, least in zip(chains, reach or [0] * len(chains), strict=True)
    ]


def _widths(net: Network, servers: Values, most: Values | float) -> Values:
    """(M,) the explicit terms after the first in each series, with at most `most` customers.

    A geometric tail keeps the scale below the last rate, which suits a table that falls only if
    the station jams. So a long table is written out to the last customer, where that is cheap.
    """
    xp = namespace(servers, most)
    lengths = np.array([1 if table is None else len(table) for table in net.rates])
    filled = net.delay_cutoff if _chains.most_customers(net) == math.inf else most
    settled = xp.maximum(xp.where(np.isinf(net.servers), filled, servers), lengths)
    width = xp.minimum(settled - 1, most)
    if (long := lengths >= LONG_TABLE).any():
        width = xp.where(long & (most <= 4 * lengths), most, width)
    return xp.where(_chains.pure_delays(net), 0, width)


def widths(net: Network) -> dict[int, int]:
    """The width of each station that is not a plain delay, or its envelope."""
    servers, most = np.array(net.servers, float), float(_chains.most_customers(net))
    found = _widths(net, servers, most).tolist()
    for i, table in enumerate(net.rates if net._counts and most < math.inf else ()):
        # With fewer customers than the envelope, a long table may be written out after all.
        if table is not None and len(table) >= LONG_TABLE:
            found[i] = max(found[i], min(most, 4 * len(table)))
    return {i: int(found[i]) for i in np.flatnonzero(~_chains.pure_delays(net)).tolist()}


def cost(net: Network, width: int = 0, reach: tuple[int, ...] = ()) -> size_limits.Cost:
    """What it takes to convolve the stations of the `ProductForm` with these arguments."""
    bounds, terms = lattice_bounds(net, reach), widths(net).values()
    cells, axes = math.prod(bound + 1 for bound in bounds), sum(bound > 0 for bound in bounds)
    stations, width = len(net.servers), max([width, *terms])
    limited = [b for b, c in zip(bounds, _chains.chains_of(net), strict=True) if not c.closed]
    through_delays = sum(bound**2 for bound in limited) if len(terms) < stations else 0
    return size_limits.Cost(
        f"its {plural(cells, 'population vector')}"
        + f", with up to {size_limits.figure(width + 1)} servers or rates at a station,"
        * (width > 0),
        _chains.remedy(net),
        cells * (5 * stations + 2 * width + 8 * axes) + 30 * stations * width,
        work=(cells * (axes + 1) + 100) * 3 * (sum(terms) + stations * axes) + through_delays,
    )


def running_product(factors: Values) -> Values:
    """`cumprod` as a loop, whose derivatives are far smaller programs than those of JAX's own."""
    if not is_traced(factors):
        return np.cumprod(factors)
    return jax.lax.scan(lambda x, y: (x * y, x * y), jnp.ones(()), factors)[1]


def chain_weights(chain: _chains.Chain, bound: int, limit: Values) -> tuple[jax.Array, jax.Array]:
    """γ(0)…γ(m - 1) for m up to `bound`, as (factor, log). The factor holds the zeros."""
    admitted = (
        jnp.ones(bound + 1) if chain.limit is None else 1.0 * (jnp.arange(bound + 1) <= limit)
    )
    if chain.factor is None:
        return admitted, jnp.zeros(bound + 1)
    table = chain.factor[np.minimum(np.arange(bound), len(chain.factor) - 1)]
    table = jnp.append(1.0, table)
    factor = running_product(jnp.where(table > 0, 1.0, table))
    return admitted * factor, jnp.cumsum(jnp.log(jnp.where(table > 0, table, 1.0)))


def poisson(mean: jax.Array, count: int) -> Values:
    """The first `count` Poisson probabilities."""
    counts: Values
    log_factorials: Values
    if count <= SMALL_TABLE:
        counts = np.arange(count)
        log_factorials = np.array([math.lgamma(k + 1) for k in range(count)])
    else:
        counts = jnp.arange(count)
        log_factorials = jax.lax.lgamma(counts + 1.0)
    factor, log = split_power(mean, counts)
    return factor * jnp.exp(log - mean - log_factorials)


class ProductForm:
    """A network's stations as series over a lattice.

    The probability of a state is the product of one term from each station, a Poisson term for
    the delays, and each chain's weight, divided by the sum of those products.

    Args:
        load, think: (M, L) and (L,) loads of the chains.
        width: every series gets at least this many explicit terms after the first.
        reach: see `lattice_bounds`.
    """

    def __init__(
        self,
        net: Network,
        load: jax.Array,
        think: jax.Array,
        width: int = 0,
        reach: tuple[int, ...] = (),
    ) -> None:
        self.net = net
        self.chains = _chains.chains_of(net)
        self.delays = _chains.pure_delays(net)
        self.widths = widths(net)
        self.counts = counts = _chains.counts_at_hand(net)
        # (M,) each station's width with the counts at hand.
        self.own_widths = _widths(net, counts.servers, counts.customers).astype(int)
        bounds = lattice_bounds(net, reach)
        self.width = max([width, *self.widths.values()])
        size_limits.require_room(*cost(net, width, reach))
        final = _chains.final_factor(net)
        bounded = [k for k, chain in enumerate(self.chains) if chain.bound is not None]
        self.lattice = Lattice(bounds, jnp.asarray(final > 0), bounded)
        weights = [
            None if chain.closed else chain_weights(chain, bounds[k], counts.bound[k])
            for k, chain in enumerate(self.chains)
        ]
        self.rates = self._settled_rates()
        xp = namespace(self.rates)
        # −log α(1)…α(j), for j from 0.
        log_terms = -xp.cumsum(xp.log(self.rates), 1)
        log_terms = xp.pad(log_terms[:, :-1], ((0, 0), (1, 0)))
        queue_load = load * ~self.delays[:, None]
        delay_load = think + (load * self.delays[:, None]).sum(0)
        final_rates = jnp.asarray(self.rates[:, -1])
        constants = stop_gradient((queue_load, delay_load, log_terms, final_rates))
        # The first scaling, of the chains.
        scale = final
        # A chain with no bound and no table of factors has the scale 1.
        if bounded or any(chain.factor is not None for chain in self.chains):
            scale = saddle_point.saddle_point(
                *constants,
                *self._log_weights(stop_gradient(weights)),
                stop_gradient(jnp.asarray(final)),
            )
        # (L,) a constant for a bounded chain, and γ(∞) for an unbounded one.
        self.scale = jnp.where(final > 0, final, scale)
        self.load, self.think = load * self.scale, think * self.scale
        total = stop_gradient(queue_load @ self.scale)
        # The second scaling, of the stations.
        # (M,) the size of S at each station. Any positive constant would do at a load of 0.
        self.norm = jnp.maximum(total, 1e-20 * stop_gradient(self.rates).min(1))
        self.log_sums = saddle_point.station_moments(total, *constants[2:]).log_total
        self.weights, log_peaks = self._scaled_weights(weights)
        self.log_scale = self.log_sums.sum() + (delay_load * self.scale).sum() + log_peaks

    def _settled_rates(self) -> Values:
        """(M, width + 1) α(1), α(2), ..., held constant where the station has settled."""
        own = self.own_widths[:, None]
        present = namespace(own).minimum(np.arange(self.width + 1), own) + 1
        rates = _chains.rate_table(self.net, present)
        tabled = np.array([[table is not None] for table in self.net.rates])
        if not tabled.any():
            return rates
        # No state has the rate past the last customer. A low one would hold the scale down, for
        # the sake of a tail that cannot occur.
        unreachable = tabled & (present > self.counts.customers)
        return namespace(rates).where(unreachable, constant(rates).max(1, keepdims=True), rates)

    def _log_weights(
        self, weights: list[tuple[jax.Array, jax.Array] | None]
    ) -> tuple[jax.Array, jax.Array]:
        """Each chain's log weights and its possible counts, padded to one length."""
        length = max(1 if pair is None else len(pair[0]) for pair in weights)
        logs = []
        for pair in weights:
            log = jnp.zeros(1) if pair is None else jnp.where(pair[0] > 0, pair[1], -jnp.inf)
            logs.append(jnp.pad(log, (0, length - len(log)), constant_values=-jnp.inf))
        xp = namespace(self.counts.bound)
        unbounded = np.array([chain.bound is None for chain in self.chains])
        last = xp.where(unbounded, self.lattice.bounds, self.counts.bound)[:, None]
        closed = np.array([[chain.closed] for chain in self.chains])
        counts = xp.where(closed, last, xp.minimum(np.arange(length), last))
        return jnp.stack(logs), jnp.asarray(counts)

    def _scaled_weights(
        self, weights: list[tuple[jax.Array, jax.Array] | None]
    ) -> tuple[list[jax.Array], jax.Array]:
        """Each chain's weights with a peak of 1, and the log of what they were divided by."""
        scaled, log_peaks = [], jnp.zeros(())
        for pair, bound, population, log_scale in zip(
            weights, self.lattice.bounds, self.counts.population, jnp.log(self.scale), strict=True
        ):
            counts = (np if bound < SMALL_TABLE else jnp).arange(bound + 1)
            if pair is None:
                scaled.append(jnp.asarray(counts == population, float))
                log_peaks -= population * log_scale
                continue
            log = pair[1] - counts * log_scale
            peak = stop_gradient(jnp.where(pair[0] > 0, log, -jnp.inf).max())
            # Weights past a zero factor matter only to derivatives, and must stay finite.
            scaled.append(pair[0] * jnp.exp(jnp.minimum(log - peak, 600.0)))
            log_peaks += peak
        return scaled, log_peaks

    def log_terms(self, stations: np.ndarray, count: int) -> jax.Array:
        """log p_j for j below `count`, at queueing stations: (stations, count)."""
        rates = take(take(self.rates, stations), np.minimum(np.arange(count - 1), self.width), 1)
        steps = jnp.log(take(self.norm, stations)[:, None] / rates)
        return jnp.cumsum(jnp.column_stack([-take(self.log_sums, stations), steps]), 1)

    def series(self, stations: np.ndarray, width: int) -> Series:
        """Queueing stations, all of which have settled within `width` terms."""
        norm = take(self.norm, stations)
        return Series(
            take(self.load, stations) / norm[:, None],
            jnp.exp(self.log_terms(stations, width + 1)),
            norm / take(self.rates, stations)[:, -1],
        )

    def groups(self, stations: list[int]) -> list[tuple[np.ndarray, int]]:
        """Queueing stations in groups that share a width.

        Padding a short series wastes work, and each group costs compile time.
        """
        groups: list[tuple[list[int], int]] = []
        for station in sorted(stations, key=lambda i: -self.widths[i]):
            spare = max(4 * self.widths[station], 10**5 // self.lattice.size, 2)
            if not groups or groups[-1][1] > spare:
                groups.append(([], self.widths[station]))
            groups[-1][0].append(station)
        return [(np.array(members), width) for members, width in groups]

    def after_delays(
        self, absent: Flags = np.False_, indicators: list[jax.Array] | None = None
    ) -> jax.Array:
        """The weight of the delays and chains, for each count that the other stations hold.

        `indicators` multiply the chains' weights, and `absent` (M,) leaves stations out.
        """
        delays = self.delays & ~absent
        means = self.think + (self.load * delays[:, None]).sum(0)
        factors = []
        for k, chain in enumerate(self.chains):
            weights = self.weights[k] if indicators is None else self.weights[k] * indicators[k]
            if chain.closed:
                weights = _in_delays(weights, means[k], self.counts.population[k].astype(int))
            elif self.delays.any():
                weights = _through_delay(weights, means[k], self.lattice.unbounded[k])
            factors.append(weights)
        return self.lattice.outer(factors)


def _in_delays(weights: jax.Array, mean: jax.Array, population: Values) -> jax.Array:
    """Poisson(N − m)·weights(N): the delays hold all of a closed chain that the others do not."""
    cells = len(weights)
    terms = jnp.pad(poisson(mean, cells)[::-1], (0, cells))
    return weights[population] * jax.lax.dynamic_slice(terms, [cells - 1 - population], [cells])


def _through_delay(weights: jax.Array, mean: jax.Array, unbounded: jax.Array) -> jax.Array:
    """Σ_k Poisson(k)·weights(m + k), where an unbounded chain's last weight holds on."""
    bound = len(weights) - 1
    if bound == 0:
        return weights * jnp.where(unbounded, 1.0, jnp.exp(-mean))
    # With a mean below the bound, the terms past this many are below 1e-20 of any tail.
    terms = poisson(mean, bound + 40 + 12 * math.isqrt(bound))
    inside = jnp.convolve(weights[::-1], terms[: bound + 1])[: bound + 1]
    tails = jnp.where(
        mean <= bound + 1,
        jnp.cumsum(terms[::-1])[::-1][1 : bound + 2],
        1 - jnp.cumsum(terms[: bound + 1]),
    )
    return (inside + unbounded * weights[-1] * tails)[::-1]


def series_derivative(
    lattice: Lattice,
    station: Series,
    most: int,
    order: Values | int,
    x: jax.Array,
    transpose: bool,
    floor: Values | int = 0,
) -> jax.Array:
    """Apply Σ_j (j+1)…(j+order)·p_(j+order)·S^j, over the j + order of at least `floor`.

    `station` has `most` terms beyond its width J, and `order` is at most that. From J on, the sum
    is a positive combination of powers of the geometric series.
    """
    width = len(station.terms) - 1 - most
    orders = range(most + 1)
    rising = np.cumprod([np.ones(width), *(np.arange(width) + k for k in orders[1:])], 0)
    mixture = [
        [math.perm(k, m) * math.prod(range(width, width + k - m)) for m in orders] for k in orders
    ]
    present = np.arange(width) + order
    head = jnp.asarray(rising)[order] * station.terms[present] * (present >= floor)
    shares = jnp.asarray(np.array(mixture, float))[order] * station.terms[width + order]

    def power(y: jax.Array, share: jax.Array) -> jax.Array:
        return lattice.geometric(station.ratio * station.weights, y + share * x, transpose)

    def step(y: jax.Array, m: jax.Array) -> tuple[jax.Array, None]:
        return jax.lax.cond(m <= order, power, lambda y, _: y, y, shares[m]), None

    tail, _ = jax.lax.scan(step, jnp.zeros_like(x), jnp.arange(most + 1), reverse=True)
    return lattice.horner(station.weights, head, tail, x, transpose)


def normalize(parts: Values, total: Values) -> jax.Array:
    """parts / total. Dividing by a constant first keeps derivatives of a tiny total in range."""
    unit = stop_gradient(total)
    return jnp.divide(parts / unit, total / unit)


def require_range(checks: Checks, total: jax.Array) -> None:
    """Give no number where underflow may have eaten into the normalizing sum."""
    checks.refuse(~(total > SMALLEST_SUM), no_message)
