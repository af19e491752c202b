"""The traffic equations: from routing to visit ratios and loads.

The visit ratios θ solve θ = q + θP, equation (2.7) of Liu and Nain (1991), where P is the routing
over the pairs (station, class) and q says where jobs enter. A closed chain has no q, so its routing
is cut open at its entry, and θ counts the visits of one cycle.
"""

import math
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


class Blocks(NamedTuple):
    """The pairs (station, class), in B blocks of P that no customer moves between.

    Without class switching each class is a block. Otherwise all pairs are one.
    """

    stations: int
    classes: int
    switching: bool

    def split(self, table: Values) -> Values:
        """From (..., M, R), or (R,) for every station, to (..., B, P)."""
        lead = table.shape[:-2]
        table = namespace(table).broadcast_to(table, (*lead, self.stations, self.classes))
        return table.reshape(*lead, 1, -1) if self.switching else table.swapaxes(-1, -2)

    def join(self, table: Values) -> Values:
        """From (..., B, P) to (..., M, R)."""
        shape = (*table.shape[:-2], self.stations, self.classes)
        return table.reshape(shape) if self.switching else table.swapaxes(-1, -2)

    def pair(self, block: int, place: int) -> tuple[int, int]:
        """The station and the class."""
        return divmod(place, self.classes) if self.switching else (place, block)


def blocks_of(net: NetworkFields) -> Blocks:
    """The blocks of a routed network."""
    stations, classes = net.service_time.shape
    return Blocks(stations, classes, net.routing is not None and net.routing.ndim == 4)


def routing_blocks(net: NetworkFields) -> Values:
    """(B, P, P) the routing within each block."""
    (stations, classes, switching), routing = blocks_of(net), net.routing
    assert routing is not None
    shape = (1, *[stations * classes] * 2) if switching else (classes, stations, stations)
    size_limits.require_room(
        f"the routing of {stations * classes:,} pairs of station and class",
        "State the model by visits or demands.",
        12 * math.prod(shape),
    )
    return routing.reshape(shape) if switching else namespace(routing).broadcast_to(routing, shape)


class AbsorbingChain(NamedTuple):
    """The routing cut open so that every job ends."""

    # (B, P, P) moves within a job: those that end a closed chain's cycle are removed.
    moves: Values
    # (B, P) the probability that the job ends after each pair.
    exits: Values
    # (M, R) where a closed chain's cycle starts, and where an open class's arrivals enter.
    sources: Values
    # (B, P) pairs from which a job never ends.
    trapped: Values


def absorbing_chain(net: NetworkFields) -> AbsorbingChain:
    """Turn each closed chain into an open one that ends on returning to its entry."""
    matrix, blocks, closed = routing_blocks(net), blocks_of(net), closed_classes(net)
    xp = namespace(matrix, net.entry, net._counts)
    chain, in_closed = blocks.split(np.array(net.chains)), blocks.split(closed)
    if blocks.switching:
        matrix = matrix * (chain[..., None] == chain[:, None])
    sums = matrix.sum(-1)
    # Scaling a closed row to 1 removes its rounding, and gives the gradient a meaning off the
    # simplex that does not depend on where the cycle is cut.
    matrix = xp.where(in_closed[..., None], ratio(matrix, sums[..., None]), matrix)
    entry = net.entry
    assert entry is not None
    sources = xp.where(closed, leads(net) & (entry > 0.5), entry)
    cut = (in_closed & (blocks.split(sources) > 0))[:, None]
    moves = xp.where(cut, 0.0, matrix)
    lack = 1 - sums
    # Rounding is no way out: it would swamp a real exit that is rarely reached.
    leaves = lack - constant(xp.where(lack < _NOISE, lack, 0.0))
    returns = xp.where(cut, matrix, 0.0).sum(-1) + (sums == 0)
    exits = xp.where(in_closed, returns, leaves)
    ends = exits > np.where(in_closed, 0.0, validate.ROUNDING)
    return AbsorbingChain(moves, exits, sources, ~reachable(moves.swapaxes(1, 2) > 0, ends))


def visits_from(paths: AbsorbingChain, sources: Values) -> Values:
    """Solve θ = q + θP for each q in `sources` (..., M, R)."""
    xp, (stations, classes) = namespace(paths, sources), paths.sources.shape
    blocks = Blocks(stations, classes, switching=len(paths.moves) == 1)
    # No job reaches a trap in a valid model, but its rows would make the system singular.
    moves = xp.where(paths.trapped[..., None], 0.0, paths.moves)
    exits = xp.where(paths.trapped, 1.0, paths.exits)
    starts = blocks.split(sources.reshape(-1, stations, classes)).swapaxes(0, 1)
    if xp is np or blocks.switching:
        visits = xp.stack([*map(expected_visits, moves, exits, starts)])
    else:
        visits = jax.vmap(expected_visits)(moves, exits, starts)
    return blocks.join(visits.swapaxes(0, 1)).reshape(sources.shape)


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
    starts = sources.sum(1)
    if blocks_of(net).switching:
        own = np.tile(np.arange(len(closed)), len(net.service_time))
        switched = flows.reshape(2, -1) @ (paths.moves[0] * (own[:, None] != own))
        starts += xp.where(closed & first, 0.0, switched.reshape(flows.shape).sum(1))
    return Traffic(flows[0], starts[0], flows[1], starts[1])


def chain_loads(net: NetworkFields, traffic: Traffic) -> tuple[jax.Array, jax.Array]:
    """The loads (M, L) and think times (L,) of the chains."""
    member = membership(net)
    think = net.think_time * traffic.start_flow * closed_classes(net)
    return (net.service_time * traffic.flow) @ member, think @ member
