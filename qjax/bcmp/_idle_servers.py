"""A station whose servers can never all be busy is solved as a delay, which needs no table."""

import math

import numpy as np

from qjax._core.arrays import host, known
from qjax.bcmp import _chains, _rules
from qjax.bcmp._model import Network

# Fewer servers cost little, and share their programs with the other counts of their size class.
_MANY = 4096


def never_full(net: Network) -> np.ndarray:
    """(M,) the stations at which even the chance of waiting is below the smallest float.

    Without waiting, the open customers at a station are at most Poisson, with its offered load a.
    By Bernstein's inequality they pass a + 39·√a + 500 with a probability below 1e-324. This needs
    the rates, so under `jit` only the size of the populations counts, as it does in the solvers.
    """
    servers = np.array(net.servers, float)
    many = (servers > _MANY) & (servers < math.inf) & [table is None for table in net.rates]
    plain = (
        known(net) if many.any() and net._counts is None and not _chains.impatient(net) else None
    )
    if plain is None:
        return np.zeros(len(servers), bool)
    chains, closed = _chains.chains_of(plain), _chains.closed_classes(plain)
    factors = np.array([1.0 if c.factor is None else c.factor.max() for c in chains])[
        list(net.chains)
    ]
    offered = (plain.service_time * host(_rules.check(plain)[1].flow) * factors * ~closed).sum(1)
    most = sum(chain.population or 0 for chain in chains) + offered + 39 * np.sqrt(offered) + 500
    return many & (servers > most)
