"""Where to truncate the unlimited open chains, and a bound on the probability cut off.

For the number X of their customers at some stations, P(X > c) ≤ E[z^X] / z^(c+1), and E[z^X] is
the ratio of two normalizing constants: that with their times there multiplied by z, and G itself.
"""

import math

import jax
import numpy as np

from qjax._core import validate
from qjax._core.arrays import Values, is_traced, known, namespace, untraced
from qjax._core.errors import ModelError
from qjax.bcmp import _chains, _traffic
from qjax.bcmp._model import Network
from qjax.bcmp._solve import solve_or_nan

# The probability that a cutoff chosen here may leave out.
_NEGLIGIBLE = 1e-17
# Values of log z to try, as shares of the largest that keeps every station stable.
_SHARES = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 7 / 8, 15 / 16, 63 / 64])


def unlimited_classes(net: Network) -> np.ndarray:
    """(R,) whether the class belongs to an open chain with no limit."""
    return np.array([chain.bound is None for chain in _chains.chains_of(net)])[list(net.chains)]


def _tilts(net: Network, stations: np.ndarray) -> tuple[Values, Values, Values]:
    """Some log z, log E[z^X] at each (infinite where unknown), and the solver's own cut."""
    xp = namespace(net)
    cells = stations[:, None] & unlimited_classes(net)
    factor = _chains.final_factor(net)[np.array(net.chains)]
    offered = (net.service_time * _traffic.traffic(net).flow * factor * cells).sum(1)
    shares = [
        offered[i] / _chains.total_rates(net, i, np.array(_chains.settled_at(net, i)))
        for i in np.flatnonzero(~_chains.pure_delays(net)).tolist()
    ]
    log_z = -_SHARES * xp.log(xp.asarray([1e-3, *shares]).max())
    # The weights of the states do not depend on the discipline, but the rules on FCFS stations do.
    tilted = net._unchecked(discipline=("ps",) * len(stations), wait_target=(None,) * len(factor))

    def solve(log: Values) -> Values:
        times = net.service_time * xp.exp(log * cells)
        solution = solve_or_nan(tilted._unchecked(service_time=times), "exact")
        return xp.asarray([solution.log_g, solution.cut])

    solved = jax.lax.map(solve, log_z) if is_traced(net) else np.array([*map(solve, log_z)])
    log_mean = solved[1:, 0] - solved[0, 0]
    return log_z[1:], xp.where(xp.isnan(log_mean), np.inf, log_mean), solved[0, 1]


def _known_tilts(net: Network, stations: np.ndarray) -> tuple[Values, Values, Values]:
    values = known(net)
    if values is None:
        return _tilts(jax.lax.stop_gradient(net), stations)
    with untraced(values):
        return _tilts(values, stations)


def choose(net: Network, stations: np.ndarray, cutoff: int | None) -> int:
    """How many customers of the unlimited chains to count at `stations` (M,)."""
    if cutoff is not None:
        cutoff = validate.count("cutoff", cutoff)
    if not unlimited_classes(net).any():
        return 0
    if cutoff is not None:
        return cutoff
    if known(net) is None:
        raise ModelError(
            "An open chain needs a cutoff, which cannot be chosen from traced values. Pass "
            "cutoff=, or declare Φ as a bcmp.Polynomial, which needs none."
        )
    log_z, log_mean, _ = _known_tilts(net, stations)
    needed = ((log_mean - math.log(_NEGLIGIBLE)) / log_z).min()
    if not math.isfinite(needed):
        raise ModelError("No cutoff could be found for the open chains. Pass cutoff=.")
    # Few distinct cutoffs mean few shapes to compile. The spare serves a Φ that grows.
    return 4 * math.ceil(needed / 4) + 4


def bound(net: Network, stations: np.ndarray, cutoff: int) -> Values:
    """A bound on the probability that `stations` (M,) hold more such customers than `cutoff`."""
    if not unlimited_classes(net).any():
        return np.zeros(())
    log_z, log_mean, altered = _known_tilts(net, stations)
    xp = namespace(log_mean)
    return xp.exp(xp.minimum((log_mean - (cutoff + 1) * log_z).min(), 0.0)) + altered
