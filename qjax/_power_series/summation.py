"""Sum a series at the load asked for, adding terms until it is accurate enough.

The partial sums go to the ε-algorithm, which gives a limit and an error from how well its latest
estimates agree. Agreement can mislead, so `_judge` sets the error to infinity wherever it proves
nothing: before the terms have met every change in the rates, beyond a branch cut, or at a value
that is impossible. `summed` repeats the recursion, with more terms or a stronger conformal map,
until the error is small or the terms run out. All tries together cost about 1.5 times the last.

References:
    Blanc and van der Mei (1996), sections 2 and 5.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._power_series.branch_cuts import crosses_a_cut
from qjax._power_series.epsilon import limit
from qjax._power_series.look_ahead import Outlook, terms_needed
from qjax._power_series.partial_sums import Point, Rows, Sequence, Setting
from qjax._power_series.rate_blocks import Faults, first

# Terms that grow by more than this factor cost digits, and call for a stronger conformal map.
_GROWTH = 1e3
_MOST_REMAPS = 4
# A sum shows instability only when it is this many errors below 0.
_SURE = 1e3
# The relative error of a mean, for each customer and each unit of the coefficients that cancel in
# it. It is about the most that was seen in M/M/c queues of up to 165 servers.
_LOST = 128 * np.finfo(float).eps


class Options(NamedTuple):
    """How to sum. All of it is traced, so no option recompiles.

    Attributes:
        terms: the first number of terms to try.
        gain, remaps: the first G, and how often it may be raised.
        shallowest: (L,) or (1,), the least |n| at which each g is not 0.
        stable: whether the process is known to be stable.
        bounds: the least and the greatest value that each result can have, (L,) or (1,).
        ahead: what lies beyond the grid, or None if nothing there can surprise the series.
            With it, the last column of the series is that of the parity (−1)^|n|.
    """

    terms: Any
    tolerance: Any
    absolute: Any
    aim: Any
    gain: Any
    remaps: Any = _MOST_REMAPS
    shallowest: Any = None
    stable: Any = False
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    ahead: Outlook | None = None


class Report(NamedTuple):
    """`miss` is the worst error as a multiple of the one allowed."""

    miss: Any
    terms: Any
    faults: Faults


def terms_at(series: jax.Array, load: Any, gain: Any) -> jax.Array:
    """The terms (M + 1, F, columns) of a series in θ, at F values of χ."""
    theta = jnp.ravel((1 + gain) * load / (1 + gain * load))
    powers = jnp.cumprod(jnp.where(np.arange(len(series))[:, None] > 0, theta, 1.0), 0)
    return powers[..., None] * series[:, None]


def spoil(values: jax.Array, faults: Faults) -> jax.Array:
    """The values, or NaN if the process breaks a rule."""
    return jnp.where(jnp.stack(faults[:-1]).max() >= 0, jnp.nan, values)


def _stronger_map(terms: jax.Array, last: Any, theta: Any, gain: Any) -> tuple[Any, Any]:
    """Whether the terms grow, and the G that would put the singularity behind it out of reach."""
    size, m = jnp.abs(terms).max((1, 2)), np.arange(len(terms))
    late = jnp.nan_to_num(jnp.where(m <= last, size, 0.0).max(), nan=1e300, posinf=1e300)
    growth = late / jnp.where(m <= last // 2, size, 0.0).max()
    radius = theta * jnp.nan_to_num(growth, nan=1e300) ** (-1 / jnp.maximum(last - last // 2, 1))
    wanted = (1 + gain + gain * radius) / (2 * radius)
    return late > _GROWTH, jnp.clip(wanted, 1.5 * gain, 30 * gain + 1)


class _Verdict(NamedTuple):
    """The limits (L, K) and their errors.

    Attributes:
        crossed: whether a branch cut lies on the way to one of the loads.
        incurable: whether that is also what makes the terms grow fastest.
        rounding: the relative error from cancellation, which a stronger map lowers.
    """

    value: jax.Array
    error: jax.Array
    report: Report
    crossed: Any = False
    incurable: Any = False
    rounding: Any = 0.0


def _horizon(
    sequence: Sequence, sums: jax.Array, last: Any, options: Options, delay: Any
) -> tuple[Any, Any]:
    """`terms_needed`, for the partial sums (M + 1, F, columns) of n = 0, each n_j, g and parity."""
    if options.ahead is None:
        return np.zeros(1), 0
    queues = sequence.process.queues
    means = jnp.nan_to_num(limit(sums[..., 1:-1], last)[0])
    allowed = options.tolerance * jnp.abs(means[:, queues:]).min(0) + options.absolute
    birth_death = queues == sequence.process.phases == 1
    customers = None if birth_death else jnp.abs(means[:, :queues]).sum(1).max()
    return terms_needed(options.ahead, allowed, customers, delay)


def _cancellation(terms: jax.Array, last: Any, options: Options) -> jax.Array:
    """(F,) the relative error, for each customer, that rounding in the recursion may have left.

    With many servers, p(n) is about e^−a·a^n/n!. Its coefficients are huge and alternate in sign
    with n, and nearly all their digits cancel in a mean. The error enters each order once and stays
    in every later sum, so the sums settle on a wrong value, and their agreement cannot show it. The
    series of (−1)^|n| adds the same coefficients with equal signs, and so gives their size. If
    they are still growing at the end, so is the error, and the latest estimates show it themselves.
    """
    if options.ahead is None:
        return jnp.zeros(terms.shape[1])
    sizes = jnp.abs(terms[..., -1])
    return jnp.where(sizes.argmax(0) < last - 3, _LOST * sizes.sum(0), 0.0)


def _judge(
    sequence: Sequence,
    branches: bool,
    rows: Rows,
    load: Any,
    last: Any,
    gain: Any,
    options: Options,
) -> _Verdict:
    """Sum the rows. An error is infinite wherever agreement between estimates proves nothing."""
    count, shape = rows.values[0].size, rows.values.shape[1:]
    terms = terms_at(rows.series[:, 1:], load, gain)
    sums = jnp.cumsum(terms, 0)
    needed, window = _horizon(sequence, sums, last, options, (gain * load).max())
    # P(n = 0) and each E[n_j] are summed beside what was asked for, as witnesses.
    witnesses = sums[..., : 1 + sequence.process.queues]
    both = [x.reshape(len(x), -1) for x in (rows.values, witnesses)]
    limits, errors = limit(jnp.concatenate(both, 1), last, window)
    # A stronger map moves θ towards 1, where the terms die out this much more slowly.
    errors *= jnp.maximum(((1 + gain * load) / (1 + load)).max(), 1.0)
    value, error = limits[:count].reshape(shape), errors[:count].reshape(shape)
    witness, slack = (x[count:].reshape(witnesses.shape[1:]) for x in (limits, errors))
    rounding = _cancellation(terms, last, options) * (1 + jnp.abs(witness[:, 1:]).sum(1))
    slack += rounding[:, None] * (1 + jnp.abs(witness))

    def negative(margin: float) -> jax.Array:
        return (witness + margin * slack < -1e-9).any(1)

    def by_load(flags: jax.Array) -> jax.Array:
        return jnp.repeat(flags, len(value) // len(flags))

    def by_measure(numbers: jax.Array) -> jax.Array:
        return jnp.resize(numbers, (len(value),))

    error += by_load(rounding)[:, None] * jnp.abs(value)
    # The ε-algorithm continues a series beyond the edge of stability, where it turns negative.
    # So can a sum that is merely far from its limit, or that has yet to meet a finite capacity.
    unstable = negative(_SURE) & ~jnp.asarray(options.stable) & (needed.max() <= last)
    crossed = incurable = jnp.zeros(len(unstable), bool)
    if branches:
        total = terms[..., 1 : 1 + sequence.process.queues].sum(2)
        crossed, incurable = jax.vmap(crosses_a_cut, (1, None))(total, last)
    # A series that has hardly begun looks settled.
    needed = needed if len(needed) == len(options.shallowest) else needed.max()
    begun = by_measure(jnp.maximum(options.shallowest + 3, needed) <= last)
    # A value beyond its bounds is no answer, unless the tolerance covers the difference.
    nearest = jnp.clip(value[:, 0], *map(by_measure, options.bounds))
    possible = ~(
        jnp.abs(value[:, 0] - nearest) > options.tolerance * jnp.abs(nearest) + options.absolute
    )
    value = jnp.concatenate([nearest[:, None], value[:, 1:]], 1)
    value = jnp.where((possible & ~by_load(unstable))[:, None], value, jnp.nan)
    trusted = begun & possible & ~by_load(negative(3) | crossed)
    error = jnp.where(trusted[:, None], error, jnp.inf)

    size = (jnp.abs(value) * rows.units).max(1, keepdims=True)
    allowed = options.tolerance * size + options.absolute
    miss = jnp.where(error == 0, 0.0, error * rows.units / allowed)
    # Where one of a quantity's series has not settled, none of its derivatives is trusted more.
    unsettled = (miss > 1).any(1, keepdims=True) & (np.arange(shape[1]) > 0)
    error = jnp.where(unsettled, (error * rows.units).max(1, keepdims=True) / rows.units, error)
    faults = rows.faults._replace(unstable=first(unstable))
    miss = spoil(jnp.where(jnp.isnan(miss + value), jnp.inf, miss).max(initial=0.0), faults)
    found = spoil(value, faults), spoil(error, faults), Report(miss, last * 1.0, faults)
    return _Verdict(*found, crossed.any(), incurable.any(), rounding.max())


class _Search(NamedTuple):
    """Whether to try again, the terms and the G of that try, and the best verdict so far."""

    more: Any
    last: Any
    gain: Any
    remaps: Any
    best: _Verdict


def summed(
    branches: bool, sequence: Sequence, point: Point, setting: Setting
) -> tuple[Any, Any, Report]:
    """The limits (L, K) of a sequence of partial sums, and their errors.

    Each try runs the recursion afresh. If it falls short, the next has a stronger map where the
    terms grew, and otherwise more terms. Rounding can make a later try worse, so the best is kept.
    `branches` says whether to watch for a limit on the wrong branch.
    """
    options, most = setting.options, len(setting.grid.ends) - 2
    queues, load = sequence.process.queues, setting.scale * point.factor
    size = jax.eval_shape(sequence.read, _series_like(setting), point, setting, 1.0).shape[1]
    leaves = jax.tree.leaves(point)
    width = np.prod(
        [1 + sum(leaves[k].size for k in order) for order in sequence.orders], dtype=int
    )
    # Derivatives multiply the work of a term, so a mere aim is given up sooner with many of them.
    cheap = most * min(1.0, 2 / width) ** (1 / (queues + 1))
    # Each try takes about three times the work of the last.
    stride = min(1.5, 3 ** (1 / (queues + 1)))

    def attempt(search: _Search) -> _Search:
        _, last, gain, remaps, best = search
        rows = sequence(point, setting, last, gain)
        found = _judge(sequence, branches, rows, load, last, gain, options)
        report = found.report
        terms = terms_at(rows.series[:, 1 : 2 + queues], load, gain)
        theta = ((1 + gain) * load / (1 + gain * load)).max()
        growing, stronger = _stronger_map(terms, last, theta, gain)
        growing |= found.rounding > options.aim / 2
        # No map moves a cut out of the way. A stronger one would only make it harder to see.
        remap = growing & (remaps > 0) & ~found.incurable
        longer = jnp.minimum(jnp.ceil(stride * last).astype(last.dtype), most)
        aim = jnp.where(longer <= cheap, jnp.minimum(options.aim / options.tolerance, 1.0), 1.0)
        short = report.miss > aim
        more = short & (report.faults.unstable < 0) & (remap | (last < most))
        # An earlier try keeps its small error only while no later one shows it to be false.
        refuted = (jnp.abs(found.value - best.value) > 3 * (found.error + best.error)).any()
        refuted |= found.crossed | (report.faults.unstable >= 0)
        keep = (report.miss > best.report.miss) & ~refuted
        best = jax.tree.map(lambda old, new: jnp.where(keep, old, new), best, found)
        following = jnp.where(remap, last, longer), jnp.where(remap, stronger, gain)
        return _Search(more, *following, remaps - remap, best)

    blank = jnp.zeros((size, width))
    nothing = _Verdict(blank, blank, Report(jnp.inf, 0.0, Faults(-1.0, -1.0, -1.0)))
    start = _Search(True, options.terms, options.gain, options.remaps, nothing)
    return jax.lax.while_loop(lambda search: search.more, attempt, start).best[:3]


def _series_like(setting: Setting) -> jax.ShapeDtypeStruct:
    columns = sum(x.shape[-1] for x in (setting.by_state, setting.by_phase) if x is not None)
    return jax.ShapeDtypeStruct((len(setting.grid.ends) - 1, columns), float)
