"""The recursion (7) to (11) with the conformal map, as one native loop.

With θ = (1+G)χ/(1+Gχ) and p(n) = θ^|n| Σ θ^k u(k; n), the equations keep their shape in
w(k) = (1+G)·u(k) − G·u(k−1). Each order m = k + |n| sweeps the states from |n| = m down to 0 and
overwrites u in place, so the memory is that of (26). Only the last levels of w are kept.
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
from qjax.psa._rates import Blocks, Pattern, first

# Sums of more products than this are loops: written out, they would compile slowly.
_UNROLLED = 16


class Work(NamedTuple):
    """What the loop reads besides the blocks.

    Attributes:
        links, ends: as in `Grid`.
        stuck: (C, P), the phases that must not be reached.
        plain, phased: the functions g, as (S, L) and (S, P, L'). The first is the constant 1.
        terms: how many orders to compute. The rest of the series stays 0.
        scale, conformal: χ and G.
    """

    links: Any
    ends: Any
    stuck: jax.Array
    plain: jax.Array
    phased: jax.Array | None
    terms: jax.Array
    scale: jax.Array
    conformal: jax.Array


@jax.tree_util.register_pytree_node_class
class _Jet:
    """An array, and its derivatives along an axis after the first, if it has any."""

    def __init__(self, value: Any, slopes: Any) -> None:
        self.value, self.slopes = value, slopes

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self.value, self.slopes), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, Any]) -> "_Jet":
        return cls(*children)


def _lift(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[_Jet, ...]:
    """Apply a function to rows of jets. Batching the whole loop would turn updates to scatters."""
    structure: Any
    jets, structure = jax.tree.flatten(arguments, is_leaf=lambda x: isinstance(x, _Jet))
    moving = [k for k, jet in enumerate(jets) if jet.slopes is not None]

    def of_moving(*values: Any) -> tuple[Any, ...]:
        given = dict(zip(moving, values, strict=True))
        return function(*structure.unflatten(given.get(k, j.value) for k, j in enumerate(jets)))

    if not moving:
        return tuple(_Jet(value, None) for value in of_moving())
    push = functools.partial(jax.jvp, of_moving, [jets[k].value for k in moving])
    values, slopes = jax.vmap(push, out_axes=(None, 0))([jets[k].slopes for k in moving])
    return tuple(map(_Jet, values, slopes))


def _at(table: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: row(part, index), table)


def _with(table: Any, index: Any, value: Any) -> Any:
    return jax.tree.map(lambda part, new: put(part, index, new), table, value)


def _times(vector: jax.Array, matrix: jax.Array, sources: tuple[int, ...]) -> Any:
    if len(sources) <= _UNROLLED:
        return sum(vector[source] * matrix[k] for k, source in enumerate(sources))
    pairs = vector if len(sources) == len(vector) else vector[np.array(sources)], matrix
    return jax.lax.scan(
        lambda y, pair: (y + pair[0] * pair[1], None), 0 * matrix[0], pairs, unroll=4
    )[0]


def _flow(pattern: Pattern, vectors: list[Any], rates: list[Any]) -> Any:
    total: Any = 0.0
    for (keeping, sources), vector, rows in zip(pattern, vectors, rates, strict=True):
        total += _times(vector, rows[keeping:], sources) + (vector * rows[0] if keeping else 0.0)
    return total


def _sweeps(layout: list[Pattern], blocks: Any, work: Work) -> tuple[_Jet, jax.Array]:
    (size, phases), s = (len(work.links), work.stuck.shape[1]), len(layout[0])
    width = [len(x.slopes[0]) for x in [blocks.empty] if x.slopes is not None]
    most = len(work.ends) - 2
    # Adding e_j keeps the order, so n + e_j is at most one level's length ahead of n.
    ring = 1 << math.comb(most + s - 1, s - 1).bit_length()
    spare, gain = len(work.stuck), work.conformal
    columns = work.plain.shape[1] + (0 if work.phased is None else work.phased.shape[2])
    per_scale, per_gain = 1 / work.scale, 1 / (1 + gain)

    def zeros(rows: tuple[int, ...], last: int) -> _Jet:
        slopes = jnp.zeros((*rows, *width, last)) if width else None
        return _Jet(jnp.zeros((*rows, last)), slopes)

    def measured(u: jax.Array, i: Any) -> jax.Array:
        plain = row(work.plain, i) * native_loops.total(u)
        if work.phased is None:
            return plain
        return jnp.concatenate([plain, _times(u, row(work.phased, i), tuple(range(phases)))])

    def visit(top: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        last, us, ws, flows, u, w, sums = carry
        us, ws, i = _with(us, last, u), _with(ws, last & (ring - 1), w), last - 1
        link, old = row(work.links, i), _at(us, i)

        def gather(old: Any, total: Any, below: Any, a: Any, above: Any, d: Any) -> Any:
            arrived = (_flow(layout[0], below, a) - total * old) * per_scale
            return (arrived + _flow(layout[1], above, d),)

        def solve(old: Any, inflow: Any, inverse: Any, sums: Any) -> Any:
            w = _times(inflow, inverse, tuple(range(phases)))
            u = (w + gain * old) * per_gain
            return u, w, sums + measured(u, i)

        regimes = [jnp.where(i < top, link[3 * s + j], spare) for j in range(s)]
        (inflow,) = _lift(
            gather,
            old,
            _at(blocks.total, link[-1]),
            [_at(us, link[j]) for j in range(s)],
            [_at(blocks.arrivals[j], link[2 * s + j]) for j in range(s)],
            [_at(ws, link[s + j] & (ring - 1)) for j in range(s)],
            [_at(blocks.departures[j], regimes[j]) for j in range(s)],
        )
        # Through a table, or XLA would compute the inflow again for each phase that it feeds.
        flows = _with(flows, i & 1, inflow)
        fresh = _lift(solve, old, _at(flows, (last + 1) & 1), _at(blocks.inverse, link[-1]), sums)
        return i, us, ws, flows, *fresh

    def order(m: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        us, ws, series = carry
        blank = zeros((2,), phases), zeros((), phases), zeros((), phases), zeros((), columns)
        _, us, ws, _, u, _, sums = jax.lax.while_loop(
            lambda state: state[0] > 0,
            functools.partial(visit, row(work.ends, m)),
            (row(work.ends, m + 1), us, ws, *blank),
        )

        def normalize(u: Any, sums: Any, empty: Any) -> Any:
            # (10) and (11) give the multiple of the 0-process's distribution that (9) leaves open.
            missing = ((m == 0) - sums[0]) * empty
            return u + missing, sums + measured(missing, 0)

        u, sums = _lift(normalize, u, sums, _at(blocks.empty, 0))
        return _with(us, 0, u), ws, _with(series, m, sums)

    start = zeros((size + 1,), phases), zeros((ring,), phases), zeros((most + 1,), columns)
    us, _, series = jax.lax.fori_loop(0, work.terms + 1, order, start)
    return series, us.value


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
    layout: list[Pattern], blocks: Blocks, slopes: Blocks | None, work: Work
) -> tuple[jax.Array, jax.Array | None, jax.Array]:
    """The series (M + 1, L + L') in θ; its derivatives (R, M + 1, L + L'); and `Faults.stuck`.

    `slopes` holds the derivatives of the blocks along R directions, on a first axis. It has None
    for a block that does not move, except for `empty`.
    """

    def jet(value: jax.Array, slope: jax.Array | None) -> _Jet:
        if value.ndim == 1:
            return _Jet(value[None], None if slope is None else slope[None])
        return _Jet(value, None if slope is None else jnp.moveaxis(slope, 0, 1))

    structure: Any
    values, structure = jax.tree.flatten(blocks)
    moving = [None] * len(values) if slopes is None else structure.flatten_up_to(slopes)
    jets = structure.unflatten(map(jet, values, moving))
    series, last = _forward_differentiable(functools.partial(_sweeps, layout))(jets, work)
    stuck = first((jnp.abs(last[:-1]) > 0) & work.stuck[work.links[:, -1]])
    return series.value, None if slopes is None else jnp.moveaxis(series.slopes, 1, 0), stuck
