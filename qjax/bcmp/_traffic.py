"""The traffic equations: from routing to visit ratios and loads.

The visit ratios θ solve θ = q + θP, equation (2.7) of Liu and Nain (1991), where P is the routing
over the pairs (station, class) and q says where jobs enter. A closed chain has no q, so its routing
is cut open at its entry, and θ counts the visits of one cycle.
"""

from typing import NamedTuple

import jax
import numpy as np

from qjax._core import size_limits, validate
from qjax._core.arrays import ArrayLike, Values, constant, known, namespace, ratio
from qjax._core.errors import ModelError
from qjax._ctmc.gth import expected_visits
from qjax._ctmc.reachability import reachable
from qjax.bcmp._chains import closed_classes, leads, membership
from qjax.bcmp._fields import NetworkFields

# What a row of probabilities can lack of 1 from the rounding of 64-bit floats alone.
_NOISE = 1e-14


class Traffic(NamedTuple):
    """How often each class visits each station, up to its chain's throughput."""

    # (M, R) the paper's θ: visits for each cycle of a closed chain or arrival to an open one.
    visits: Values
    # (R,) jobs of each class that start, on the same scale.
    starts: Values
    # (M, R) θ, times the arrival rate Λ in an open chain. Linear in the rates, also at 0.
    flow: Values
    # (R,) `starts` on the scale of `flow`.
    start_flow: Values


def find_chains(routing: ArrayLike) -> tuple[int, ...]:
    """The chain of each class, from a concrete routing matrix of shape (M, R, M, R)."""
    matrix = known(validate.floats("routing", routing))
    if matrix is None:
        raise ModelError(
            "routing is traced, so its chains cannot be read from it. Find them outside the "
            "traced function with bcmp.find_chains(routing), and pass them as chains=."
        )
    if matrix.ndim != 4 or matrix.shape[:2] != matrix.shape[2:]:
        raise ModelError(f"routing has shape {matrix.shape}. Give shape (M, R, M, R).")
    switches = (matrix != 0).any((0, 2))
    joined = switches | switches.T
    first = [int(reachable(joined, seed).argmax()) for seed in np.eye(len(joined), dtype=bool)]
    return tuple(sorted(set(first)).index(label) for label in first)


def routing_matrix(net: NetworkFields) -> Values:
    """The routing as a square matrix over the pairs (station, class)."""
    stations, classes = net.service_time.shape
    size_limits.require_room(
        f"a routing matrix over {stations * classes:,} pairs of station and class",
        "State the model by visits or demands.",
        6 * (stations * classes) ** 2,
    )
    routing = net.routing
    assert routing is not None
    if routing.ndim < 4:
        xp = namespace(routing)
        by_class = xp.broadcast_to(routing, (classes, stations, stations))
        routing = by_class.transpose(1, 0, 2)[..., None] * np.eye(classes)[:, None, :]
    return routing.reshape(stations * classes, stations * classes)


class AbsorbingChain(NamedTuple):
    """The routing cut open so that every job ends, over the pairs (station, class)."""

    # Moves within a job: those that end a closed chain's cycle are removed.
    moves: Values
    # The probability that the job ends after each pair.
    exits: Values
    # (M, R) where a closed chain's cycle starts, and where an open class's arrivals enter.
    sources: Values
    # Pairs from which a job never ends.
    trapped: Values


def absorbing_chain(net: NetworkFields) -> AbsorbingChain:
    """Turn each closed chain into an open one that ends on returning to its entry."""
    matrix = routing_matrix(net)
    xp = namespace(matrix, net.entry, net._counts)
    stations = len(net.service_time)
    closed = closed_classes(net)
    chain = np.tile(net.chains, stations)
    matrix = matrix * (chain[:, None] == chain)
    sums = matrix.sum(1, keepdims=True)
    in_closed = np.tile(closed, stations)
    # Scaling a closed row to 1 removes its rounding, and gives the gradient a meaning off the
    # simplex that does not depend on where the cycle is cut.
    matrix = xp.where(in_closed[:, None], ratio(matrix, sums), matrix)
    entry = net.entry
    assert entry is not None
    sources = xp.where(closed, leads(net) & (entry > 0.5), entry)
    cut = in_closed & (sources.ravel() > 0)
    moves = xp.where(cut, 0.0, matrix)
    lack = 1 - sums[:, 0]
    # Rounding is no way out: it would swamp a real exit that is rarely reached.
    leaves = lack - constant(xp.where(lack < _NOISE, lack, 0.0))
    returns = xp.where(cut, matrix, 0.0).sum(1) + (sums[:, 0] == 0)
    exits = xp.where(in_closed, returns, leaves)
    ends = exits > np.where(in_closed, 0.0, validate.ROUNDING)
    return AbsorbingChain(moves, exits, sources, ~reachable(moves.T > 0, ends))


def visits_from(paths: AbsorbingChain, sources: Values) -> Values:
    """Solve θ = q + θP for each q in `sources` (..., M, R)."""
    xp = namespace(paths, sources)
    # No job reaches a trap in a valid model, but its rows would make the system singular.
    moves = xp.where(paths.trapped[:, None], 0.0, paths.moves)
    exits = xp.where(paths.trapped, 1.0, paths.exits)
    return expected_visits(moves, exits, sources.reshape(-1, len(moves))).reshape(sources.shape)


def traffic(net: NetworkFields) -> Traffic:
    """Solve the traffic equations."""
    xp = namespace(net)
    closed = closed_classes(net)
    rate = xp.where(closed, 1.0, net.arrival_rate)
    if net.visits is not None:
        return Traffic(net.visits, np.ones(len(closed)), net.visits * rate, rate)
    paths = absorbing_chain(net)
    mates = membership(net) @ membership(net).T
    # A chain with no arrivals is described by a lone customer, of its first class.
    first = leads(net)
    share = xp.where(closed, 1.0, xp.where(mates @ rate > 0, ratio(rate, mates @ rate), first))
    sources = paths.sources * xp.stack([share, rate])[:, None, :]
    flows = visits_from(paths, sources)
    own = np.tile(np.arange(len(closed)), len(net.service_time))
    switched = flows.reshape(2, -1) @ (paths.moves * (own[:, None] != own))
    starts = sources.sum(1) + xp.where(closed & first, 0.0, switched.reshape(flows.shape).sum(1))
    return Traffic(flows[0], starts[0], flows[1], starts[1])


def chain_loads(net: NetworkFields, traffic: Traffic) -> tuple[jax.Array, jax.Array]:
    """The loads (M, L) and think times (L,) of the chains."""
    member = membership(net)
    think = net.think_time * traffic.start_flow * closed_classes(net)
    return (net.service_time * traffic.flow) @ member, think @ member
