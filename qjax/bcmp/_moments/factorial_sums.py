"""Unnormalized factorial moments: sums over the states, times falling factorials and indicators.

Weighting a station's series Σ_j p_j·S^j by k falling factors of its counts gives those
customers' loads times Σ_j (j+1)…(j+k)·p_(j+k)·S^j, with k customers already placed. The new
coefficients are written out: nothing is differentiated, and nothing is subtracted. One convolution
with those series then gives the sum.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from qjax._core.arrays import Values
from qjax._core.eager import quick_jit
from qjax.bcmp import _rules
from qjax.bcmp._lattice.product_form import ProductForm, Series, series_derivative
from qjax.bcmp._model import Network
from qjax.bcmp._traffic import chain_loads


class Weighting(NamedTuple):
    """What multiplies the weight of each state."""

    # (M,) how many falling factors of each station's counts.
    orders: Values
    # (M,) the indicator that the station holds at least this many.
    station_floor: Values
    # (L,) the same for each chain.
    chain_floor: Values
    # (M,) stations that are left out altogether.
    absent: Values


class Sizes(NamedTuple):
    """Static bounds on a weighting. Those within the same bounds share one compiled program."""

    order: int
    floor: int
    reach: tuple[int, ...]


class Sums(NamedTuple):
    """The unnormalized moments, and the scaled terms of the stations, which an absent one needs."""

    # One for each cell of the lattice: the sum with that many customers already placed.
    values: Values
    # (M, R) what each placed customer multiplies the sum by.
    unit: Values
    # (M,) a station's term p_j is norm^j / (α(1)…α(j)) / exp(log_sum).
    norm: Values
    log_sum: Values
    # (L,) see `Lattice`.
    unbounded: Values


@functools.partial(quick_jit, static_argnums=2)
def sums(net: Network, weighting: Weighting, sizes: Sizes) -> Sums:
    """Convolve the whole network under one weighting."""
    checks, traffic = _rules.check(net)
    form = ProductForm(net, *chain_loads(net, traffic), sizes.floor, sizes.reach)
    lattice = form.lattice

    def add(rest: jax.Array, inputs: tuple[Series, Values, Values, Values]) -> tuple[Values, None]:
        station, order, floor, absent = inputs
        added = series_derivative(lattice, station, sizes.order, order, rest, True, floor)
        return jnp.where(absent, rest, added), None

    indicators = [
        jnp.arange(bound + 1) >= weighting.chain_floor[k] for k, bound in enumerate(lattice.bounds)
    ]
    values = form.after_delays(weighting.absent, indicators)
    for members, width in form.groups([*form.widths]):
        series = form.series(members, max(width, sizes.floor) + sizes.order)
        own = weighting.orders[members], weighting.station_floor[members], weighting.absent[members]
        values, _ = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), values, (series, *own))
    mean = form.load.sum(1)
    norm = jnp.where(form.delays, jnp.maximum(stop_gradient(mean), 1e-20), form.norm)
    # A delay's series is exp(norm·S), so each falling factor only multiplies it by the norm.
    values *= jnp.where(form.delays, norm**weighting.orders, 1.0).prod()
    unit = net.service_time * traffic.flow * form.scale[np.array(net.chains)] / norm[:, None]
    log_sum = jnp.where(form.delays, mean, form.log_sums)
    return Sums(checks.guard(values), unit, norm, log_sum, lattice.unbounded)
