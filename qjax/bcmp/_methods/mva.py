"""Mean value analysis (MVA), for networks of single servers and delays.

A customer who arrives at a station sees the network as it would be with that customer removed. So
the mean queue lengths at one population vector give the waits, the throughputs and the queue
lengths at the next, and the recursion climbs from the empty network to the full one. Open chains
need no recursion: they only slow each server down. Nothing is subtracted, so no digits are lost.

With M stations, L closed chains and V population vectors, the work is M·L·V.

References:
    Reiser and Lavenberg (1980), Mean-value analysis of closed multichain queuing networks,
    Journal of the ACM 27.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import take
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax._core.wording import plural
from qjax.bcmp import _chains
from qjax.bcmp._lattice import second_moments as recursion_of_pairs
from qjax.bcmp._lattice.mean_values import MeanValueRecursion
from qjax.bcmp._methods import convolution
from qjax.bcmp._methods.interface import COVARIANCE_REMEDY, Means, SecondMoments
from qjax.bcmp._model import Network

NAME = "mva"


def applies(net: Network) -> bool:
    """Whether no rate depends on the state."""
    return (
        all(servers in (1, math.inf) for servers in net.servers)
        and all(given is None for given in (*net.rates, *net.arrival_factor, *net.patience))
        and all(limit is None for limit in net.limit)
    )


def _populated(net: Network) -> list[tuple[int, int]]:
    """(population bound, chain) of each chain that the recursion runs over, the largest first."""
    chains = _chains.chains_of(net)
    return sorted(((c.population, k) for k, c in enumerate(chains) if c.population), reverse=True)


def cost(net: Network) -> Cost:
    """That of the recursion. An open network costs next to nothing."""
    population = [count for count, _ in _populated(net)]
    return MeanValueRecursion(len(net.servers), population).cost() if population else Cost()


def means(net: Network, load: jax.Array, think: jax.Array, checks: Checks) -> Means:
    """See `Algorithm.means`."""
    delay = _chains.pure_delays(net)[:, None]
    is_open = np.array([not chain.closed for chain in _chains.chains_of(net)])
    open_load = (load * is_open).sum(1, keepdims=True)
    # Closed customers see each server slowed by the share that the open ones take.
    slowdown = 1.0 / (1.0 - jnp.where(delay, 0.0, open_load))
    log_g = jnp.where(delay, open_load, jnp.log(slowdown)).sum()
    throughput_factor = jnp.asarray(is_open, float)
    # The closed customers that an arrival of each chain sees at each station, and the share of the
    # slowed server's time that they take.
    ahead, taken = jnp.zeros((2, *load.shape))
    if populated := _populated(net):
        order = np.array([k for _, k in populated])
        demand = take(jnp.where(delay, 0.0, load * slowdown), order, 1)
        population = take(_chains.counts_at_hand(net).population, order)
        # A chain with no customers may have no demands either, and its cycle must not be 0.
        away = take(think + (load * delay).sum(0), order) + (population == 0)
        bounds = [bound for bound, _ in populated]
        at_hand = None if _chains.plain_populations(net) else population
        recursion = MeanValueRecursion(len(load), bounds, at_hand)
        cycles, last = recursion.run((demand.T, away))
        queues, shares = recursion.on_arrival((demand.T, away), last)
        seen = 1 + queues.T
        throughput = population / ((demand * seen).sum(0) + away)
        log_g += recursion.log_g(cycles)
        # Where each chain is in the recursion. Any place will do for a chain that is not in it.
        own = np.arange(len(think))[:, None] == order
        inside, place = own.any(1), own.argmax(1)
        throughput_factor = jnp.where(inside, take(throughput, place), throughput_factor)
        # An open arrival sees the full population, and a closed one that of the step before.
        work = demand * throughput
        ahead = jnp.where(inside, take(queues.T, place, 1), (work * seen).sum(1, keepdims=True))
        taken = jnp.where(inside, take(shares.T, place, 1), work.sum(1, keepdims=True))
    waiting = throughput_factor * jnp.where(delay, 0.0, (ahead + open_load) * slowdown)
    return Means(
        log_g,
        throughput_factor,
        queue_per_load=throughput_factor + waiting,
        busy_per_load=jnp.broadcast_to(throughput_factor, load.shape),
        waiting_per_load=waiting,
        wait_probability=jnp.where(delay, 0.0, open_load + taken / slowdown),
    )


def second_moments_cost(net: Network) -> Cost | None:
    """The recursion for pairs of stations is a native CPU loop, over closed chains only."""
    sizes = [(chain.population or 0) + 1 for chain in _chains.chains_of(net)]
    vectors, square = math.prod(sizes), (len(net.servers) + 1) ** 2
    if min(sizes) == 1 or vectors >= 2**30 or jax.default_backend() != "cpu":
        return None
    return Cost(
        f"the covariances of {plural(len(net.servers), 'station')} over "
        f"{plural(vectors, 'population vector')}",
        COVARIANCE_REMEDY,
        numbers=4 * square * (vectors // max(sizes) + len(sizes) ** 2),
        work=vectors * square * len(sizes),
    )


@jax.custom_jvp
def second_moments(net: Network, load: jax.Array, think: jax.Array) -> SecondMoments:
    """See `ExactAlgorithm.second_moments`."""
    return SecondMoments(*recursion_of_pairs.moments(net, load, think))


# A native loop cannot be differentiated, so the derivatives come from the convolution.
second_moments.defjvp(lambda at, change: jax.jvp(convolution.second_moments, at, change))
