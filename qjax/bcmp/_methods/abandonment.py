"""One open class at one FCFS station, whose waiting customers lose patience: Erlang's A model.

The number present is a birth-death process. With c servers of mean time τ, and a patience of 1/θ,
it falls at the rate min(n, c)/τ + (n − c)⁺·θ, so any load is stable. Write x = θτ. An arrival that
must see k departures before its turn is served with probability c / (c + kx), and waits
kτ / (c + kx) on average. Every mean is a sum of such positive terms, and nothing cancels.

The work is the number of states: the limit, or the servers and `longest_impatient_queue`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import size_limits, validate
from qjax._core.arrays import constant, device, host, known, ratio, split_power
from qjax._core.eager import quick_jit
from qjax._core.size_limits import Cost
from qjax._core.validate import Checks
from qjax.bcmp import _chains, _rules
from qjax.bcmp._lattice.product_form import chain_weights
from qjax.bcmp._methods.interface import Impatience, Means
from qjax.bcmp._model import Network

NAME = "birth-death"


def applies(net: Network) -> bool:
    """Whether customers abandon."""
    return _chains.impatient(net)


def _most(net: Network) -> int:
    limit = net.limit[0]
    return int(net.servers[0]) + _chains.longest_impatient_queue(net) if limit is None else limit


def cost(net: Network) -> Cost:
    """A few vectors over the states."""
    states = _most(net) + 1
    size = f"its {size_limits.figure(states)} queue lengths"
    return Cost(size, "Lower the limit, the servers or delay_cutoff.", 30 * states, 100 * states)


class Queue(NamedTuple):
    """The process, with an entry for each number present from 0 on."""

    log_g: jax.Array
    probability: jax.Array
    # The rates of the arrivals that are admitted there, and of all that are turned away, for each
    # unit of the arrival rate.
    admitted: jax.Array
    lost: jax.Array
    # k: the departures that an arrival must wait for.
    ahead: jax.Array
    # c + kx: how fast those who are ahead of a customer, and it too, leave, in units of 1/τ.
    speed: jax.Array
    # The probability that an arrival is served.
    served: jax.Array


def queue(net: Network) -> Queue:
    """The stationary process."""
    size_limits.require_room(*cost(net))
    (chain,), counts = _chains.chains_of(net), _chains.counts_at_hand(net)
    servers, time, present = counts.servers[0], net.service_time[0, 0], jnp.arange(_most(net) + 1)
    ahead = jnp.maximum(present - servers + 1, 0.0)
    speed = servers + ahead * time / _chains.patience(net)
    falls = jnp.log(jnp.where(ahead > 0, speed, present + 1))
    power, log_power = split_power(net.arrival_rate[0] * time, present)
    weight, log_weight = chain_weights(chain, _most(net), counts.bound[0])
    logs = log_power + log_weight - jnp.append(0.0, jnp.cumsum(falls[:-1]))
    factor = power * weight
    peak = constant(jnp.where(factor > 0, logs, -jnp.inf).max())
    terms = factor * jnp.exp(jnp.minimum(logs - peak, 600.0))
    probability = arriving = terms / terms.sum()
    if chain.factor is not None:
        arriving *= chain.factor[jnp.minimum(present, len(chain.factor) - 1)]
    full = (chain.limit is not None) & (present >= counts.bound[0])
    log_g = peak + jnp.log(terms.sum())
    lost = (arriving * full).sum()
    return Queue(log_g, probability, arriving * ~full, lost, ahead, speed, servers / speed)


def means(net: Network, load: jax.Array, think: jax.Array, checks: Checks) -> Means:
    """See `Algorithm.means`."""
    q, time = queue(net), net.service_time[0, 0]
    offered, served = q.admitted.sum() + q.lost, q.admitted @ q.served
    waiting = q.admitted @ (q.ahead / q.speed)
    # A customer who is served has outlasted each of its k departures, at the speeds up to c + kx.
    served_waits = (q.admitted * q.served) @ jnp.cumsum((q.ahead > 0) / q.speed)
    waiting_time = time * ratio(waiting, offered)[None]
    cell = jnp.ones((1, 1))
    return Means(
        q.log_g,
        served[None],
        queue_per_load=cell * (served + waiting),
        busy_per_load=cell * served / _chains.counts_at_hand(net).servers[0],
        waiting_per_load=cell * waiting,
        wait_probability=cell * ratio(q.admitted @ (q.ahead > 0), q.admitted.sum()),
        blocking=ratio(q.lost, offered)[None],
        impatience=Impatience(
            cell * time * ratio(served + served_waits, served),
            waiting_time,
            waiting_time / _chains.patience(net),
        ),
    )


@quick_jit
def _probabilities(net: Network) -> jax.Array:
    return _rules.check(net)[0].guard(queue(net).probability)


def marginal(net: Network, cutoff: int | None) -> tuple[np.ndarray, jax.Array, jax.Array]:
    """The fields of `bcmp.Marginal`."""
    probability = host(_probabilities(net))
    listed = len(probability)
    if cutoff is not None:
        cutoff = validate.count("cutoff", cutoff)
    if net.limit[0] is None and cutoff is not None:
        listed = min(cutoff + 1, listed)
    elif net.limit[0] is None and (values := known(probability)) is not None:
        listed = int((np.cumsum(values[::-1]) > 1e-17).sum())
    return np.arange(listed), device(probability[:listed]), device(probability[listed:].sum())
