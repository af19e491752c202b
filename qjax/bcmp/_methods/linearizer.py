"""The Linearizer: Schweitzer's approximation, corrected for how queues move when a customer leaves.

Schweitzer takes the share F_is of chain s at station i to be the same with one customer fewer. The
Linearizer takes the *change* in F to be the same instead. It estimates that change by solving
Schweitzer's equations at the full population and with one customer fewer in each chain, feeds it
back as a correction, and does so three times.

With L chains, that is 4·(L + 1) solves of Schweitzer's equations.

References:
    Chandy and Neuse (1982), Linearizer: a heuristic algorithm for queueing network models of
    computing systems, Communications of the ACM 25.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax.bcmp import _chains
from qjax.bcmp._methods import schweitzer
from qjax.bcmp._methods.interface import Means
from qjax.bcmp._methods.schweitzer import Inputs
from qjax.bcmp._model import Network

NAME = "linearizer"
_PASSES = 3


class _Pass(NamedTuple):
    """What one pass hands to the next, for each of the K populations: both (K, M, L)."""

    correction: jax.Array
    seen: jax.Array


def applies(net: Network) -> bool:
    """Always: `cost` refuses what cannot be approximated, and says why."""
    return True


def cost(net: Network) -> Cost:
    """That of Schweitzer's equations at every population of a pass."""
    return schweitzer.cost_of(net, NAME, copies=max(net.chains) + 2)


def means(net: Network, load: jax.Array, think: jax.Array, checks: Checks) -> Means:
    """See `Algorithm.means`."""
    populated = np.flatnonzero([chain.population or 0 for chain in _chains.chains_of(net)])
    if not len(populated):
        return schweitzer.means(net, load, think, checks)
    x = schweitzer.set_up(net, load, think)
    return schweitzer.means_at(net, x, *_refined(x, populated))


def _refined(x: Inputs, populated: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The queue lengths seen on arrival after the last pass, and the largest residual of any."""
    # Schweitzer's solution starts every search, which then takes few steps.
    start, _ = schweitzer.search(jax.lax.stop_gradient(x), jnp.zeros(x.load.shape))
    # Row 0 is the full population, and each other row lacks one customer of a chain that has any.
    lacking = np.eye(len(x.think) + 1, len(x.think), -1)[[0, *(populated + 1)]] * (x.population > 0)
    populations = jnp.asarray(x.population - lacking)

    def at(population: Any, last: _Pass) -> tuple[Any, ...]:
        inputs = x._replace(population=population, correction=last.correction)
        seen, residual = schweitzer.search(inputs, last.seen)
        return seen, residual, schweitzer.shares(seen, inputs)[2]

    def refine(last: _Pass, _: None) -> tuple[_Pass, jax.Array]:
        seen, residual, share = jax.vmap(at)(populations, last)
        # moves[r, i, s] = F_is(N − e_r) − F_is(N)
        moves = jnp.einsum("kr,kis->ris", lacking[1:], share[1:] - share[0])
        correction = jnp.einsum("ks,ris->kir", populations, moves) - jnp.einsum("rir->ir", moves)
        return _Pass(correction, seen), residual.max()

    starts = jnp.broadcast_to(start, (len(populations), *start.shape))
    last, residuals = jax.lax.scan(refine, _Pass(0 * starts, starts), length=_PASSES + 1)
    return last.seen[0], residuals.max()
