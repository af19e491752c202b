"""Solve πQ = 0 and the Poisson equations of a large chain by iteration.

Elimination fills in too much once a chain is wide in three variables or more. BiCGSTAB needs only a
few vectors, and a symmetric Gauss–Seidel preconditioner cuts its steps about tenfold. Q is
singular, so each system gets one more term, of rank one, that fixes the free constant.

In terms of the jump chain, a system is I − L − U + a·bᵀ, with L below the diagonal and U above it.
The preconditioner is (I − L)(I − U). Since I − L − U = (I − L) + (I − U) − I, one sweep through
each triangle applies the preconditioner and the matrix together. That is Eisenstat's trick.

An iteration proves nothing by stopping, so each result comes with a verdict on its true residual.
Unlike elimination, it gives small probabilities no relative accuracy.

References:
    van der Vorst (1992), Bi-CGSTAB, SIAM Journal on Scientific and Statistical Computing 13.
    Eisenstat (1981), Efficient implementation of a class of preconditioned conjugate gradient
    methods, SIAM Journal on Scientific and Statistical Computing 2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import Values
from qjax._ctmc.graph import Graph
from qjax._ctmc.sweeps import Triangle, Wavefronts, pick, sweep, times, wavefronts

# Residuals, as shares of the terms of the equations: the one aimed for, and the most accepted.
_AIM, _ACCEPTED = 2e-14, 1e-12
# The residual that the test of mixing must reach, and the error that an accepted result may have.
_PROBE, _MOST_ERROR = 1e-5, 1e-8
_RESTARTS, _MOST_STEPS = 6, 1500
# A run ends after this many steps with no new least residual.
_PATIENCE = 120
# The weight of the term of rank one. It moves the eigenvalue 0 to among the others.
_SHIFT = 0.1


class _Run(NamedTuple):
    """The state of BiCGSTAB."""

    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    rho: jax.Array
    size: jax.Array  # of the residual
    least: jax.Array  # of those sizes so far
    steps: jax.Array
    idle_steps: jax.Array


def _bicgstab(apply: Callable[[jax.Array], jax.Array], b: jax.Array, shrink: Values) -> jax.Array:
    """x with apply(x) ≈ b. It stops once the residual has shrunk by this factor, or stalls."""
    start = jnp.sqrt(b @ b)

    def unfinished(run: _Run) -> jax.Array:
        return (
            (run.size > shrink * start) & (run.steps < _MOST_STEPS) & (run.idle_steps < _PATIENCE)
        )

    def advance(run: _Run) -> _Run:
        v = apply(run.direction)
        alpha = run.rho / (b @ v)
        s = run.residual - alpha * v
        t = apply(s)
        omega = (t @ s) / jnp.maximum(t @ t, np.finfo(float).tiny)
        x, residual = run.x + alpha * run.direction + omega * s, s - omega * t
        rho, size = b @ residual, jnp.sqrt(residual @ residual)
        direction = residual + rho / run.rho * alpha / omega * (run.direction - omega * v)
        least, idle = jnp.minimum(size, run.least), (size >= run.least) * (run.idle_steps + 1)
        # After a breakdown, which divides by 0, the last iterate stands and the run ends.
        x = jnp.where(jnp.isfinite(size), x, run.x)
        return _Run(x, residual, direction, rho, size, least, run.steps + 1, idle)

    none = jnp.zeros((), int)
    first = _Run(jnp.zeros_like(b), b, b, b @ b, start, start, none, none)
    return jax.lax.while_loop(unfinished, advance, first).x


class _Refinement(NamedTuple):
    x: jax.Array
    residual: jax.Array
    miss: jax.Array  # the largest residual, as a share of the largest term
    last_miss: jax.Array
    restarts: jax.Array


@jax.jit
def _solve(
    triangles: tuple[Triangle, Triangle],
    jumps: jax.Array,
    rank_one: tuple[jax.Array, jax.Array],
    right: jax.Array,
    aim: float,
    growth: float = 1.0,
) -> _Refinement:
    """Solve (I − L − U + a·bᵀ)·x = `right`, where L and U hold the probabilities `jumps`.

    The terms are `right`, and x times `growth`. So with 0 a vast x excuses no residual.
    """
    lower, upper = (t._replace(entries=pick(jumps, t.entries)) for t in triangles)
    a, b = rank_one

    def apply(v: jax.Array) -> jax.Array:
        t = sweep(upper, v)
        return t + sweep(lower, v - t + a * (b @ t))

    def share(residual: jax.Array, x: jax.Array) -> jax.Array:
        terms = abs(right).max() + growth * abs(x).max()
        return jnp.where(terms == 0, 0.0, abs(residual).max() / terms)

    # The residual that BiCGSTAB updates drifts from the true one, so it restarts from the true one.
    def refine(now: _Refinement) -> _Refinement:
        size, shrink = abs(now.residual).max(), jnp.clip(0.3 * aim / now.miss, 1e-12, 0.1)
        x = now.x + size * sweep(upper, _bicgstab(apply, sweep(lower, now.residual / size), shrink))
        residual = right - x + times(lower, x) + times(upper, x) - a * (b @ x)
        return _Refinement(x, residual, share(residual, x), now.miss, now.restarts + 1)

    def unfinished(now: _Refinement) -> jax.Array:
        return (now.miss > aim) & (now.miss < now.last_miss / 2) & (now.restarts < _RESTARTS)

    zero = jnp.zeros_like(right)
    first = _Refinement(zero, right, share(right, zero), jnp.array(np.inf), jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, refine, first)


class Krylov(NamedTuple):
    """A chain with one closed class, concrete or traced. Nothing here has a derivative.

    Attributes:
        jumps: the probability of each transition, and then a 0.
        holding: the mean time in the state at each place of the layout.
        flow: the share of all jumps that leave it.
        distribution: (S,) π.
        converged: whether π balances, and the chain mixes well enough for that to make π right.
    """

    layout: Wavefronts
    jumps: jax.Array
    holding: jax.Array
    flow: jax.Array
    distribution: jax.Array
    converged: jax.Array

    @jax.jit
    def solve(self, r: Values, aim: float = _AIM) -> tuple[jax.Array, jax.Array]:
        """g with −Q·g = r − π·r, and whether it was found. `aim` is the residual to stop at."""
        right = self.holding * self._placed(r - self.distribution @ r)
        term = self.holding / (self.holding @ self.flow), _SHIFT * self.flow
        g, solved = self._iterate(self.layout.right, term, right, aim)
        return pick(g, self.layout.place), solved

    @jax.jit
    def solve_transposed(self, a: Values) -> tuple[jax.Array, jax.Array]:
        """x with −x·Q = a − (Σa)·π, and whether it was found."""
        right = self._placed(a - a.sum() * self.distribution)
        term = self.flow, _SHIFT * self._placed(jnp.ones_like(a))
        flow, solved = self._iterate(self.layout.left, term, right, _AIM)
        return pick(flow * self.holding, self.layout.place), solved

    def _iterate(
        self, triangles: Any, term: Any, right: jax.Array, aim: float
    ) -> tuple[jax.Array, jax.Array]:
        # If π was not found, a right side of 0 ends the iteration at once.
        end = _solve(triangles, self.jumps, term, jnp.where(self.converged, right, 0.0), aim)
        return end.x, self.converged & (end.miss <= _ACCEPTED)

    def _placed(self, by_state: Values) -> jax.Array:
        return pick(jnp.append(by_state, 0.0), self.layout.state)


def krylov(graph: Graph, rates: Values) -> Krylov:
    """Find the stationary distribution. A chain with an absorbing state does not converge."""
    return _stationary(wavefronts(graph), rates.ravel())


@jax.jit
def _stationary(layout: Wavefronts, rates: jax.Array) -> Krylov:
    # XLA would otherwise spend long on folding the layout of a large chain into constants.
    layout = jax.lax.optimization_barrier(layout)
    size = len(layout.place)
    holding = (1 / jnp.zeros(size + 1).at[layout.source].add(rates)).at[size].set(0.0)
    jumps = jnp.append(rates * pick(holding, layout.source), 0.0)
    holding, used = pick(holding, layout.state), 1.0 * (layout.state < size)
    even = used / size
    end = _solve(layout.left, jumps, (even, _SHIFT * used), _SHIFT * even, _AIM)
    flow = jnp.maximum(end.x, 0.0)
    flow /= flow.sum()

    # A small residual is not enough. If the chain seldom passes between two groups of states, any
    # split of the probability between them nearly balances. But then the potentials of a random
    # reward are vast, or cannot be found. They also turn the residual into that reward's error.
    reward = used * jax.random.uniform(jax.random.key(0), used.shape, minval=-1.0)
    probe = _solve(layout.right, jumps, (used, _SHIFT * flow), reward, _PROBE, 0.0)
    rounding = abs(end.residual) + np.finfo(float).eps * flow
    error = rounding @ abs(probe.x - flow @ probe.x) / jnp.sqrt(flow @ flow)
    converged = (end.miss <= _ACCEPTED) & (probe.miss <= _PROBE) & (error <= _MOST_ERROR)
    weights = pick(flow * holding, layout.place)
    return Krylov(layout, jumps, holding, flow, weights / weights.sum(), converged)
