"""The mean of Π_i g_i(n_i), over the counts n that an arrival sees at all the queueing stations.

Closed or limited chains tie those counts together. On a path where nobody overtakes, the stays at
FCFS stations have the joint law that they would have if the customer found them all at once. So
with g = φ this mean is the transform of their sum.

It is a ratio of normalizing constants: weigh each station's factor by g, and convolve as usual. The
lattice has an axis for each closed or limited chain, and the open customers of a station are summed
out first. `ProductForm` scales every factor to a distribution, and only the absolute error of a
transform matters, so the convolutions can be FFTs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from qjax._core.arrays import constant, split_power, take
from qjax.bcmp import _chains
from qjax.bcmp._lattice import product_form
from qjax.bcmp._lattice.product_form import ProductForm
from qjax.bcmp._model import Network
from qjax.bcmp._times import arrivals
from qjax.bcmp._times.rules import fcfs

# The most cells of an FFT with several axes.
_MOST_CELLS = 2**17


def axes(net: Network) -> list[int]:
    """The length of each axis of the lattice, in its order."""
    return sorted(bound + 1 for bound in product_form.lattice_bounds(net) if bound)


def cells(net: Network) -> int:
    """The size of one FFT."""
    return math.prod(2 * length for length in axes(net))


def several_chains(net: Network) -> bool:
    """Whether more than one chain is closed or limited."""
    return sum(count is not None for count in _bounds(net)) > 1


def _bounds(net: Network) -> list[int | None]:
    return [chain.bound for chain in _chains.chains_of(net)]


def worthwhile(net: Network) -> bool:
    """Whether to convolve. With several chains it is dear, and kept for where it may be exact."""
    if not axes(net) or len(arrivals.queueing(net)) < 2:
        return False
    return not several_chains(net) or (fcfs(net).sum() > 1 and cells(net) <= _MOST_CELLS)


class Factors(NamedTuple):
    """The product form on a lattice, with J customers at most."""

    # (Q, K) the weight of j closed or limited customers at a station. With open chains it is
    # (Q, J + 1, K), the weight of j such customers among n in all.
    terms: jax.Array
    # (Q, lattice) how j customers split among the chains.
    splits: jax.Array
    # (L, lattice) the weight of the delays and the chains, as an arrival of each chain sees it.
    rest: jax.Array


def factors(form: ProductForm) -> Factors:
    """The factors of a network's queueing stations."""
    lattice, stations = form.lattice, arrivals.queueing(form.net)
    count, shape = arrivals.counted(form.net), axes(form.net)
    weights = take(form.load, stations) / take(form.norm, stations)[:, None]
    unbounded = np.array([bound is None for bound in _bounds(form.net)])
    # Any constant would do as `share`. This one makes `splits` multinomial probabilities.
    share = constant(jnp.maximum(weights @ ~unbounded, 1e-20))[:, None]
    held = np.indices(shape).reshape(len(shape), -1)
    factor, log = split_power((take(weights, lattice.axes, 1) / share)[..., None], held)
    log = (log - gammaln(held + 1.0)).sum(1) + gammaln(held.sum(0) + 1.0)
    splits = factor.prod(1) * jnp.exp(jnp.minimum(log, 600.0))
    log_terms, n = form.log_terms(stations, count), jnp.arange(count)
    terms = jnp.exp(log_terms + n * jnp.log(share))
    if unbounded.any():
        j = jnp.arange(arrivals.bounded_customers(form.net) + 1)[:, None]
        others = jnp.maximum(n - j, 0)
        factor, log = split_power((weights @ unbounded)[:, None, None], others)
        log_factorials = gammaln(n + 1.0)
        log += log_factorials - log_factorials[j] - log_factorials[others]
        log += log_terms[:, None] + j * jnp.log(share)[..., None]
        terms = (n >= j) * factor * jnp.exp(jnp.minimum(log, 600.0))
    rest = lattice.by_chain(lattice.ahead(form.after_delays()).T).T
    return Factors(terms, splits.reshape(-1, *shape), rest.reshape(-1, *shape))


def _fast_length(least: int) -> int:
    """The first length from `least` on that is 1, 3 or 5 times a power of 2."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5))


def mean(terms: jax.Array, splits: jax.Array, rest: jax.Array, g: jax.Array) -> jax.Array:
    """The mean for each column of g (K, Q, S), with one chain's row of `Factors.rest`."""
    shape = rest.shape
    lengths = [_fast_length(2 * length - 1) for length in shape]

    def fourier(x: jax.Array, transform: Callable[..., jax.Array] = jnp.fft.fft) -> jax.Array:
        # One axis at a time, because XLA's own transform takes at most three.
        for axis, length in enumerate(lengths, -len(lengths)):
            x = transform(x, length, axis)
        return x

    def add(held: jax.Array, station: jax.Array) -> tuple[jax.Array, None]:
        # Counts past the lattice are dropped before they can wrap around.
        return fourier(fourier(held, jnp.fft.ifft)[..., *map(slice, shape)]) * station, None

    # A column of ones gives the normalizing constant.
    g = jnp.pad(g, ((0, 0), (0, 0), (0, 1)), constant_values=1.0).transpose(1, 2, 0)
    if terms.ndim == 2:
        weighed = g * terms[:, None]
    else:
        weighed = jax.lax.complex(*(part @ terms.transpose(0, 2, 1) for part in (g.real, g.imag)))
    stations = take(weighed, np.indices(shape).sum(0).ravel(), 2).reshape(*g.shape[:2], *shape)
    spectra = fourier(stations * splits[:, None])
    held = jax.lax.scan(add, spectra[0] * spectra[1], spectra[2:])[0]
    sums = held.reshape(len(held), -1) @ fourier(rest, jnp.fft.ifft).ravel()
    total = sums[-1].real
    return jnp.where(total > 0, sums[:-1] / jnp.where(total > 0, total, 1.0), 1.0)
