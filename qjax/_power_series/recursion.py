"""The coefficients of the power series, by one native loop over the states.

Let χ be the load, n the vector of queue lengths and |n| its total. Since n customers need |n|
arrivals, their probability is of order χ^|n|, and so p(n) = χ^|n| Σ_k χ^k u(k; n), a vector over
the phases. Put that into the balance equations, and compare equal powers of χ. That is (7):

    u(k; n)·(departures and phase changes out of n)
        = Σ_j u(k; n − e_j)·(arrivals at j) − u(k − 1; n)·(all arrivals)
          + Σ_j u(k − 1; n + e_j)·(departures from j).

Call m = k + |n| the order. The right side has only coefficients of order m − 1, and those of order
m with one customer more. So the loop takes one order at a time, and sweeps its states from |n| = m
down to 0. Each u(k; n) overwrites u(k − 1; n), which the rest of the sweep no longer needs, and the
terms of each wanted mean are summed on the way. At n = 0 the equations leave a multiple of one
vector open, which the total probability of 1 settles.

The series in χ often diverges before the load of interest. The conformal map θ = (1+G)χ/(1+Gχ)
moves its singularities away. In powers of θ the equations keep their shape, with the departures and
phase changes acting on w(k) = (1+G)·u(k) − G·u(k−1) in place of u(k). Only departures read w, from
the level above, so a ring of about one level holds it.

With s queues, P phases and M terms, the work is about P²·M^(s+1)/(s+1)!, and the memory P·M^s/s!.
Each derivative is carried through the same loop, and costs about two values.

References:
    Blanc and van der Mei (1996), (7) to (11), and (26) for the memory.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import native_loops
from qjax._core.native_loops import kernel, put, row
from qjax._power_series.rate_blocks import Blocks, Pattern, first

# Sums of more products than this are loops: written out, they would compile slowly.
_UNROLLED = 16


class Work(NamedTuple):
    """What the loop reads besides the blocks.

    Attributes:
        links, ends: as in `Grid`.
        stuck: (C, P), the phases that must not be reached.
        by_state, by_phase: the functions g, as (S, L) and (S, P, L'). The first is the constant 1.
        terms: how many orders to compute. The rest of the series stays 0.
        scale, conformal: χ and G.
    """

    links: Any
    ends: Any
    stuck: jax.Array
    by_state: jax.Array
    by_phase: jax.Array | None
    terms: jax.Array
    scale: jax.Array
    conformal: jax.Array


@jax.tree_util.register_pytree_node_class
class _Jet:
    """An array, and its derivatives along an axis after the first, if it has any."""

    def __init__(self, value: Any, tangents: Any) -> None:
        self.value, self.tangents = value, tangents

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self.value, self.tangents), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, Any]) -> "_Jet":
        return cls(*children)


def _lift(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[_Jet, ...]:
    """Apply a function to rows of jets. Batching the whole loop would turn updates to scatters."""
    structure: Any
    jets, structure = jax.tree.flatten(arguments, is_leaf=lambda x: isinstance(x, _Jet))
    moving = [k for k, jet in enumerate(jets) if jet.tangents is not None]

    def of_moving(*values: Any) -> tuple[Any, ...]:
        given = dict(zip(moving, values, strict=True))
        return function(*structure.unflatten(given.get(k, j.value) for k, j in enumerate(jets)))

    if not moving:
        return tuple(_Jet(value, None) for value in of_moving())
    push = functools.partial(jax.jvp, of_moving, [jets[k].value for k in moving])
    values, tangents = jax.vmap(push, out_axes=(None, 0))([jets[k].tangents for k in moving])
    return tuple(map(_Jet, values, tangents))


def _at(table: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: row(part, index), table)


def _with(table: Any, index: Any, value: Any) -> Any:
    return jax.tree.map(lambda part, new: put(part, index, new), table, value)


def _times(vector: jax.Array, matrix: jax.Array, sources: tuple[int, ...]) -> Any:
    """vector[sources] @ matrix, in a form that a native loop accepts."""
    if len(sources) <= _UNROLLED:
        return sum(vector[source] * matrix[k] for k, source in enumerate(sources))
    pairs = vector if len(sources) == len(vector) else vector[np.array(sources)], matrix
    return jax.lax.scan(
        lambda y, pair: (y + pair[0] * pair[1], None), 0 * matrix[0], pairs, unroll=4
    )[0]


def _flow(pattern: Pattern, vectors: list[Any], rates: list[Any]) -> Any:
    """Σ_j vectors[j] @ rates[j], with the rates in their sparse layout."""
    total: Any = 0.0
    for (keeping, sources), vector, rows in zip(pattern, vectors, rates, strict=True):
        total += _times(vector, rows[keeping:], sources) + (vector * rows[0] if keeping else 0.0)
    return total


class _Tables(NamedTuple):
    """What one order hands to the next: u of each state, the ring of w, and the series so far."""

    u: _Jet
    w: _Jet
    series: _Jet


class _Sweep(NamedTuple):
    """The state of a sweep down the rows of the grid.

    A native loop must write to a table before it reads it, or XLA copies the table at each step. So
    a step leaves its results pending, and the next one begins by storing them.

    Attributes:
        row: the row that was solved last.
        inflows: two slots for the right side of (7), used in turn.
        pending_u, pending_w: u and w of `row`.
        sums: this order's term of each series, over the rows so far.
    """

    row: jax.Array
    u: _Jet
    w: _Jet
    inflows: _Jet
    pending_u: _Jet
    pending_w: _Jet
    sums: _Jet


def _sweeps(layout: list[Pattern], blocks: Any, work: Work) -> tuple[_Jet, jax.Array]:
    """The series of every g, and the last coefficient of every state. `blocks` holds jets."""
    (size, phases), s = (len(work.links), work.stuck.shape[1]), len(layout[0])
    width = [len(x.tangents[0]) for x in [blocks.empty] if x.tangents is not None]
    most = len(work.ends) - 2
    # Adding e_j keeps the order, so n + e_j is at most one level's length ahead of n.
    ring = 1 << math.comb(most + s - 1, s - 1).bit_length()
    spare, gain = len(work.stuck), work.conformal
    columns = work.by_state.shape[1] + (0 if work.by_phase is None else work.by_phase.shape[2])
    per_scale, per_gain = 1 / work.scale, 1 / (1 + gain)

    def zeros(rows: tuple[int, ...], last: int) -> _Jet:
        tangents = jnp.zeros((*rows, *width, last)) if width else None
        return _Jet(jnp.zeros((*rows, last)), tangents)

    def measured(u: jax.Array, i: Any) -> jax.Array:
        """What the coefficients u of row i add to each series."""
        terms = row(work.by_state, i) * native_loops.total(u)
        if work.by_phase is None:
            return terms
        return jnp.concatenate([terms, _times(u, row(work.by_phase, i), tuple(range(phases)))])

    def visit(top: Any, at: _Sweep) -> _Sweep:
        """Solve (7) for the next row down. The rows from `top` on are this order's new level."""
        us, ws = _with(at.u, at.row, at.pending_u), _with(at.w, at.row & (ring - 1), at.pending_w)
        i = at.row - 1
        link, old = row(work.links, i), _at(us, i)

        def right_side(old: Any, total: Any, below: Any, a: Any, above: Any, d: Any) -> Any:
            arrived = (_flow(layout[0], below, a) - total * old) * per_scale
            return (arrived + _flow(layout[1], above, d),)

        def solve(old: Any, inflow: Any, inverse: Any, sums: Any) -> Any:
            w = _times(inflow, inverse, tuple(range(phases)))
            u = (w + gain * old) * per_gain
            return u, w, sums + measured(u, i)

        # Nothing has reached the level above the new one, so the spare regime's zeros stand in.
        regimes = [jnp.where(i < top, link[3 * s + j], spare) for j in range(s)]
        (inflow,) = _lift(
            right_side,
            old,
            _at(blocks.total, link[-1]),
            [_at(us, link[j]) for j in range(s)],
            [_at(blocks.arrivals[j], link[2 * s + j]) for j in range(s)],
            [_at(ws, link[s + j] & (ring - 1)) for j in range(s)],
            [_at(blocks.departures[j], regimes[j]) for j in range(s)],
        )
        # Through a table, or XLA would compute the inflow again for each phase that it feeds.
        inflows = _with(at.inflows, i & 1, inflow)
        inflow, inverse = _at(inflows, (at.row + 1) & 1), _at(blocks.inverse, link[-1])
        return _Sweep(i, us, ws, inflows, *_lift(solve, old, inflow, inverse, at.sums))

    def order(m: Any, tables: _Tables) -> _Tables:
        blank = zeros((2,), phases), zeros((), phases), zeros((), phases), zeros((), columns)
        end = jax.lax.while_loop(
            lambda at: at.row > 0,
            functools.partial(visit, row(work.ends, m)),
            _Sweep(row(work.ends, m + 1), tables.u, tables.w, *blank),
        )

        def normalize(u: Any, sums: Any, empty: Any) -> Any:
            # The first series is that of g = 1, so its terms must be 1, 0, 0, ...
            missing = ((m == 0) - sums[0]) * empty
            return u + missing, sums + measured(missing, 0)

        u, sums = _lift(normalize, end.pending_u, end.sums, _at(blocks.empty, 0))
        return _Tables(_with(end.u, 0, u), end.w, _with(tables.series, m, sums))

    start = zeros((size + 1,), phases), zeros((ring,), phases), zeros((most + 1,), columns)
    tables = jax.lax.fori_loop(0, work.terms + 1, order, _Tables(*start))
    return tables.series, tables.u.value


def _forward_differentiable(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A kernel of (x, constants) whose forward derivatives in x, of any order, are kernels."""
    call = jax.custom_jvp(kernel(function))

    @call.defjvp
    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
        def pushed(both: tuple[Any, Any], constants: Any) -> Any:
            return jax.jvp(lambda x: function(x, constants), both[:1], both[1:])[1]

        change = _forward_differentiable(pushed)((primals[0], tangents[0]), primals[1])
        return call(*primals), change

    return call


def coefficients(
    layout: list[Pattern], blocks: Blocks, tangents: Blocks | None, work: Work
) -> tuple[jax.Array, jax.Array | None, jax.Array]:
    """The series (M + 1, L + L') in θ; its derivatives (R, M + 1, L + L'); and `Faults.stuck`.

    `tangents` holds the derivatives of the blocks along R directions, on a first axis. It has None
    for a block that does not move, except for `empty`.
    """

    def jet(value: jax.Array, tangent: jax.Array | None) -> _Jet:
        if value.ndim == 1:
            return _Jet(value[None], None if tangent is None else tangent[None])
        return _Jet(value, None if tangent is None else jnp.moveaxis(tangent, 0, 1))

    structure: Any
    values, structure = jax.tree.flatten(blocks)
    moving = [None] * len(values) if tangents is None else structure.flatten_up_to(tangents)
    jets = structure.unflatten(map(jet, values, moving))
    series, last = _forward_differentiable(functools.partial(_sweeps, layout))(jets, work)
    stuck = first((jnp.abs(last[:-1]) > 0) & work.stuck[work.links[:, -1]])
    return series.value, None if tangents is None else jnp.moveaxis(series.tangents, 1, 0), stuck
