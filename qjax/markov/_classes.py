"""Which of the listed states a chain really visits, once its rates are known.

The solvers need a chain with one closed class. A rate of 0 can leave listed states that the start
no longer leads to, with closed classes of their own. Each such *stray* state, which cannot reach
the class that the chain ends in, is given a transition back to the start. That changes no result.

A first passage is solved in the same way. The chain restarts wherever it meets its target, and
wherever it no longer can, so that its stationary distribution describes one passage.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values, constant, known, namespace
from qjax._core.errors import ModelError
from qjax._ctmc.graph import Graph
from qjax.markov._listing import Listing
from qjax.markov._model import Chain


class _Classes(NamedTuple):
    """What a search of the transitions with positive rates finds.

    Attributes:
        visited: (S,) the states that the start leads to.
        stray: (S,) the states that cannot reach the closed class, or the target of a passage.
        rivals: a state in each of two closed classes that are visited, or −1 twice.
    """

    visited: Any
    stray: Any
    rivals: Any


def _classify(listing: Listing, positive: np.ndarray) -> _Classes:
    from scipy import sparse
    from scipy.sparse import csgraph

    size, source, target = len(listing), listing.source[positive], listing.target[positive]
    links = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))

    def reached(graph: Any, seeds: Any) -> np.ndarray:
        return csgraph.dijkstra(graph, indices=seeds, unweighted=True, min_only=True) < np.inf

    rivals, everywhere = np.full(2, -1), np.ones(size, bool)
    if listing.stopped.size:
        ends = np.flatnonzero(listing.stopped[:, 0])
        stray = ~reached(links.T, ends) if len(ends) else everywhere
        return _Classes(reached(links, listing.start), stray, rivals)
    count, component = csgraph.connected_components(links, connection="strong")
    if count == 1:
        return _Classes(everywhere, ~everywhere, rivals)
    # A generator stands for all its states, and not only for those that its start leads to.
    visited = reached(links, listing.start) if listing.events else everywhere
    left = component[source[component[source] != component[target]]]
    closed = np.flatnonzero(visited & ~np.isin(component, left))
    others = closed[component[closed] != component[closed[0]]]
    if len(others):
        rivals = np.array([closed[0], others[0]])
    return _Classes(visited, ~reached(links.T, closed[0]), rivals)


@functools.lru_cache(maxsize=8)
def _with_every_rate(listing: Listing) -> _Classes:
    return _classify(listing, np.ones(len(listing.source), bool))


def _valid(rates: Values) -> Values:
    return (rates >= 0) & (rates < np.inf)


def _classes(listing: Listing, rates: Values) -> _Classes:
    """The search runs on the host, and only if some rate is not positive."""
    values = known(rates)
    rates = constant(rates) if values is None else values
    positive, usual = (rates > 0) & _valid(rates), _with_every_rate(listing)
    if values is not None:
        return usual if positive.all() else _classify(listing, np.asarray(positive))

    def search() -> _Classes:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), usual)
        on_host: Callable[[Any], _Classes] = lambda x: _classify(listing, np.asarray(x))  # noqa: E731
        return jax.pure_callback(on_host, shapes, positive, vmap_method="sequential")

    return jax.lax.cond(positive.all(), lambda: jax.tree.map(jnp.asarray, usual), search)


class Prepared(NamedTuple):
    """Rates that the solvers can take.

    Attributes:
        rates: (T,) with 0 in place of a bad rate in a state that is never visited.
        sound: whether every other rate is valid. Only a traced chain can fail this or the next.
        unique: whether the chain has one long run.
    """

    rates: Values
    visited: Values
    stray: Values
    sound: Any
    unique: Any


def prepare(chain: Chain, listing: Listing, rates: Values, long_run: bool = True) -> Prepared:
    """Check the rates, and refuse those that are known to be bad."""
    classes, values = _classes(listing, rates), known(rates)
    valid = _valid(constant(rates) if values is None else values)
    bad = ~valid & classes.visited[listing.source]
    if values is not None and bad.any():
        chain._refuse_rate(listing, int(bad.argmax()), values[bad.argmax()])
    if values is not None and long_run and classes.rivals[0] >= 0:
        first, second = map(listing.label, classes.rivals)
        raise ModelError(
            f"The chain has several closed classes, so it has no single long run: it never leaves "
            f"the class of {first}, nor that of {second}. Add an event between them, or ask "
            "markov.absorption where the chain ends."
        )
    # A bad rate that matters stays, so that the NaN of a traced result reaches its gradient.
    rates = namespace(rates).where(valid | bad, rates, 0.0)
    return Prepared(rates, classes.visited, classes.stray, ~bad.any(), classes.rivals[0] < 0)


def restarting_graph(listing: Listing, stray: Values, iterate: bool) -> Graph:
    """The listing's graph, with a transition to the start from each state that may need one.

    While the rates are unknown, that is every state. An iteration would pay for all those in each
    sweep, so it gets only the ones that the conditions alone make stray.
    """
    restarts = known(stray)
    if restarts is None:
        restarts = _with_every_rate(listing).stray | (not iterate)
    return listing.graph(restarts | listing.stopped.any(1))


def restarting_rates(listing: Listing, graph: Graph, prepared: Prepared) -> tuple[Values, Values]:
    """The rates of that graph's transitions, and the rate of a restart."""
    xp, extra = namespace(prepared), graph.source[len(listing.source) :]
    fastest = constant(xp.max(prepared.rates, initial=0.0))
    restart = xp.where(fastest > 0, fastest, 1.0)
    restarts = prepared.stray | listing.stopped.any(1)
    rates = xp.where(prepared.stray[listing.source], 0.0, prepared.rates)
    return xp.concatenate([rates, restart * restarts[extra]]), restart
