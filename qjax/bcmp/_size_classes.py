"""Round a network's counts up to a size class, so that new counts seldom need a new program.

A network's counts are static, so `jit` would compile for each. An eager call therefore hands its
program a copy whose static counts are the envelopes of a size class, and whose own counts are
values, as if each had been given as a `Count`. No result has a shape that depends on them.

Padding wastes work at every call. The classes are tried from the widest to the narrowest, and the
first is taken whose waste is small beside a compilation. A model too large for any keeps its own
counts. So does one under the caller's `jit` or `vmap`: its counts are constants of a program that
will run many times.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from qjax._core import eager, size_limits
from qjax._core.arrays import device
from qjax.bcmp import _chains, _methods
from qjax.bcmp._fields import Counts
from qjax.bcmp._lattice import product_form
from qjax.bcmp._methods import convolution, mva, slowdown
from qjax.bcmp._model import Network

# The work that padding may add: about 1% of a compilation, or this share of the model's own.
_FREE_WORK, _FREE_SHARE = 3 * 10**7, 0.25
# The cells of the smallest lattice with one axis, and with several. The loops of mean value
# analysis stop at the populations, so its lattice can be the larger.
_ONE_AXIS, _SEVERAL_AXES, _SEVERAL_AXES_OF_MVA = 2**10, 2**12, 2**16
# The fewest servers of the widest class, with a lattice and without one.
_SERVERS, _OPEN_SERVERS = 64, 256
# No table of an approximation grows with a count, so one class holds them all.
_ANY_COUNT = 2**63 - 1

# The fields to replace in a network.
_Changes = dict[str, Any]


def for_means(net: Network, method: str) -> Network:
    """The network to hand to the program of `solve`."""
    return _padded(net, _exact_means if method == "exact" else _approximate_means)


def for_second_moments(net: Network) -> Network:
    """The network to hand to a program that finds every covariance."""
    return _padded(net, _second_moments)


def for_convolution(net: Network, width: int, reach: tuple[int, ...]) -> Network:
    """The network to hand to a program that convolves the `ProductForm` with these arguments."""
    return _padded(net, _one_convolution, width, reach)


def for_times(net: Network, cost: Callable[..., size_limits.Cost], *options: Any) -> Network:
    """The network to hand to a program on waits or response times, at `cost(net, *options)`."""
    return _padded(net, _times, cost, *options)


def _padded(net: Network, choose: Callable[..., _Changes], *options: Any) -> Network:
    """The copy that `choose(net, whether the call is plain, *options)` asks for, if it is eager."""
    if net._counts is not None or not eager.is_eager(net):
        return net
    leaves, structure = jax.tree.flatten(net)
    shapes = tuple(leaf.shape for leaf in leaves)
    arguments = eager.is_plain_call(), *options
    changes = _remembered(choose, structure, shapes, arguments, size_limits.memory_limit())
    return net._unchecked(**changes)


@functools.lru_cache(maxsize=64)
def _remembered(
    choose: Callable[..., _Changes],
    structure: Any,
    shapes: tuple[tuple[int, ...], ...],
    arguments: tuple[Any, ...],
    _memory_limit: int,
) -> _Changes:
    """Choosing takes longer than a small solve. It reads no rate, so a skeleton will do."""
    changes = choose(structure.unflatten(np.broadcast_to(1.0, s) for s in shapes), *arguments)
    return changes and changes | {"_counts": device(changes["_counts"])}


def _exact_means(net: Network, plain_call: bool) -> _Changes:
    algorithm = _methods.for_means(net, "exact")
    if algorithm is mva:
        return _widest(net, mva.cost, _SEVERAL_AXES_OF_MVA)
    if algorithm is not convolution:
        return _widest(net, algorithm.cost)
    if not plain_call:
        # A derivative takes several passes, each over the whole of the padding.
        return _widest(net, convolution.cost, free_work=_FREE_WORK // 4)

    def cost(padded: Network) -> size_limits.Cost:
        # With no derivative to take, the loops over a station's terms stop at its own servers.
        work = convolution.cost(padded._unchecked(servers=net.servers)).work
        return convolution.cost(padded)._replace(work=work)

    changes = _widest(net, cost)
    return changes and changes | {
        "_counts": dataclasses.replace(changes["_counts"], differentiable=False)
    }


def _second_moments(net: Network, plain_call: bool) -> _Changes:
    algorithm = _methods.for_second_moments(net)
    if not plain_call:
        # Whichever algorithm finds the values, their derivatives come from the convolution.
        return _widest(net, convolution.second_moments_cost, free_work=_FREE_WORK // 4)

    def cost(padded: Network) -> size_limits.Cost:
        found = algorithm.second_moments_cost(padded)
        return size_limits.Cost(work=_ANY_COUNT) if found is None else found

    return _widest(net, cost, _SEVERAL_AXES_OF_MVA if algorithm is mva else _SEVERAL_AXES)


def _one_convolution(net: Network, _: bool, width: int, reach: tuple[int, ...]) -> _Changes:
    cost = functools.partial(product_form.cost, width=width, reach=reach)
    # One moment or formula may run this program many times.
    return _widest(net, cost, free_work=_FREE_WORK // 4)


def _times(net: Network, _: bool, cost: Callable[..., size_limits.Cost], *options: Any) -> _Changes:
    # These programs take several times as long to compile as that of the means.
    return _widest(net, lambda padded: cost(padded, *options), free_work=8 * _FREE_WORK)


def _approximate_means(net: Network, _: bool) -> _Changes:
    servers = np.array(net.servers)
    bounds = [_ANY_COUNT] * len(_bounds(net))
    if not _has_several_servers(net):
        return _changes(net, bounds, net.servers)
    changes = _changes(net, bounds, tuple(c if c == math.inf else _ANY_COUNT for c in net.servers))
    splines = slowdown.splines_for(servers[servers < _chains.most_customers(net)], len(servers))
    return changes | {"_counts": dataclasses.replace(changes["_counts"], splines=splines)}


def _widest(
    net: Network,
    cost: Callable[[Network], size_limits.Cost],
    several_axes: int = _SEVERAL_AXES,
    free_work: int = _FREE_WORK,
) -> _Changes:
    """The widest size class that fits and wastes little, or no change if there is none."""
    work = cost(net).work
    allowed = work + max(free_work, _FREE_SHARE * work)
    for bounds, servers in itertools.product(_lattices(net, several_axes), _servers(net)):
        changes = _changes(net, bounds, servers)
        padded = cost(net._unchecked(**changes))
        if padded.work <= allowed and size_limits.fits(padded.numbers, padded.work):
            return changes
    return {}


def _bounds(net: Network) -> list[int]:
    """The population or limit of each chain that has one."""
    return [chain.bound for chain in _chains.chains_of(net) if chain.bound is not None]


def _has_several_servers(net: Network) -> bool:
    return any(1 < count < math.inf for count in net.servers)


def _round_up(count: int, least: int, factor: int) -> int:
    """The first of least, least·factor, least·factor², ... that reaches `count`."""
    while least < count:
        least *= factor
    return least


def _lattices(net: Network, several_axes: int) -> Iterator[list[int]]:
    """Envelopes of `_bounds`, the widest first."""
    lengths = [bound + 1 for bound in _bounds(net)]
    powers = [_round_up(length, 2, 2) for length in lengths]
    # The widest classes are as near to cubes as may be, with four times the cells of the last.
    cells = _round_up(math.prod(powers), _ONE_AXIS if len(powers) == 1 else several_axes, 4)
    wide = list(powers)
    while wide and math.prod(wide) < cells:
        wide[wide.index(min(wide))] *= 2
    steps = [max(power // 8, 1) for power in powers]
    narrow = [-(-length // step) * step for length, step in zip(lengths, steps, strict=True)]
    for each in (wide, powers, narrow):
        yield [length - 1 for length in each]


def _servers(net: Network) -> Iterator[tuple[float, ...]]:
    """Envelopes of the servers, the widest first. Single servers alone keep their own algorithm."""
    if _has_several_servers(net):
        most = max(int(count) for count in net.servers if count < math.inf)
        for least in (_SERVERS if _bounds(net) else _OPEN_SERVERS, _SERVERS // 4):
            shared = _round_up(most, least, 4)
            yield tuple(count if count == math.inf else shared for count in net.servers)
    yield tuple(c if c == math.inf else _round_up(int(c), 1, 2) for c in net.servers)


def _changes(net: Network, bounds: list[int], servers: tuple[float, ...]) -> _Changes:
    """The fields of a copy with these envelopes, which takes the network's counts as values."""
    population = [None if count is None else 0 for count in net.population]
    limit = list(net.limit)
    chains = [chain for chain in _chains.chains_of(net) if chain.bound is not None]
    for chain, bound in zip(chains, bounds, strict=True):
        # Only a chain's total shapes a table, so one class holds the whole envelope.
        field = population if chain.closed else limit
        field[next(r for r in chain.classes if field[r] is not None)] = bound

    def values(counts: tuple[float | None, ...], blank: int) -> np.ndarray | None:
        if all(count in (None, math.inf) for count in counts):
            return None
        return np.array([blank if count in (None, math.inf) else count for count in counts], float)

    counts = Counts(
        values(net.population, 0),
        values(net.servers, 1) if _has_several_servers(net) else None,
        values(net.limit, 0),
    )
    return {
        "population": tuple(population),
        "limit": tuple(limit),
        "servers": servers,
        "_counts": counts,
    }
