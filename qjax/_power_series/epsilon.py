"""Wynn's ε-algorithm, with an estimate of its error.

It removes the geometric components of a sequence one by one. Column 0 of its table holds the
partial sums, and ε[k+1][m] = ε[k−1][m−1] + 1/(ε[k][m] − ε[k][m−1]). The even columns are the Padé
approximants of the series, which go on converging past its poles. M terms take M² steps.

References:
    Wynn (1956), On a device for computing the e_m(S_n) transformation, Mathematical Tables and
    Other Aids to Computation 10.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike
from qjax._core.errors import ModelError

# With fewer terms than this, agreement between estimates shows nothing.
_FEWEST = 6
# An entry that follows less than this share of the latest change has ignored it.
_IGNORED = 3e-3


class _Columns(NamedTuple):
    """The latest two columns, and for each row the best estimate so far and how much it moved."""

    odd: jax.Array
    even: jax.Array
    error_bound: jax.Array
    best: jax.Array
    least: jax.Array


def _earlier(x: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.full_like(x[:1], jnp.nan), x[:-1]])


def limit(sums: jax.Array, last: Any, window: Any = 0) -> tuple[jax.Array, jax.Array]:
    """The limit of sums[0..last] along the first axis, and its estimated error.

    Row m of a column uses the sums up to m. For each m the estimate is from the even column that
    moved least there. The error is a multiple of the distance from the final estimate to the
    farthest recent one. The factor and the window are set so that the true error is seldom larger.
    A caller that knows of longer plateaus in the sums gives a longer `window`.

    A series that starts as a rational one, like that of M/M/c, leaves a block of equal entries in
    the table, reaching past the terms that contradict them. Those keep it as an error bound.
    """

    def two_columns(_: Any, table: _Columns) -> _Columns:
        step = table.even - _earlier(table.even)
        moved = jnp.abs(step) + _earlier(jnp.abs(step)) + table.error_bound
        # A column broken by a zero difference gives NaN, which is never better.
        better = moved < table.least
        odd = _earlier(table.odd) + 1 / step
        jump, news = 1 / (odd - _earlier(odd)), jnp.maximum(jnp.abs(step), table.error_bound)
        error_bound = jnp.where(jnp.abs(jump) < _IGNORED * news, news, 0.0)
        best, least = jnp.where(better, table.even, table.best), jnp.fmin(moved, table.least)
        return _Columns(odd, _earlier(table.even) + jump, error_bound, best, least)

    zeros = jnp.zeros_like(sums)
    start = _Columns(zeros, sums, zeros, sums, jnp.full_like(sums, jnp.inf))
    *_, best, least = jax.lax.fori_loop(0, last // 2, two_columns, start)
    m = jnp.arange(len(sums)).reshape(-1, *[1] * (sums.ndim - 1))
    recent = (m <= last) & (m >= last - jnp.maximum(3 + last // 7, window))
    spread = jnp.where(recent, jnp.abs(best - best[last]), 0.0).max(0)
    rounding = 8 * np.finfo(float).eps * jnp.where(m <= last, jnp.abs(sums), 0.0).max(0)
    caution = 2 * jnp.maximum(1, 24 / last) ** 2
    error = caution * jnp.maximum(spread, least[last]) + rounding
    return best[last], jnp.where((last < _FEWEST) | jnp.isnan(error), jnp.inf, error)


@jax.jit
def _accelerate(sums: jax.Array) -> tuple[jax.Array, jax.Array]:
    return limit(sums, len(sums) - 1)


def accelerate(partial_sums: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The limit of partial sums (terms, ...) by the ε-algorithm, and its estimated error.

    Do not differentiate it: where a series is rational and its derivative is not, the result is
    wrong. Accelerate the differentiated series, as `expectation` does.

    >>> import numpy as np
    >>> value, error = accelerate(np.cumsum((-1.0) ** np.arange(24) / np.arange(1, 25)))
    >>> print(f"{value:.10f}", error < 1e-10)
    0.6931471806 True
    """
    sums = validate.floats("partial_sums", partial_sums)
    if sums.ndim == 0 or len(sums) == 0:
        raise ModelError("partial_sums is empty or one number. Give a sequence of sums.")
    return _accelerate(sums)
