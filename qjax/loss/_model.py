"""A loss network, and the rules on its values."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, Values, constant, host, is_traced, known, namespace
from qjax._core.counts import Count
from qjax._core.errors import ModelError
from qjax._core.pytree import Model, static
from qjax._core.validate import Checks
from qjax.loss import _convex

Factors = tuple[Values | None, ...] | None
# For "capacity" or "sources", the `Count` behind each entry, or None behind a plain one.
Counts = dict[str, tuple[Count | None, ...]]
# The value of a `Count` is kept as a float, so that `grad` accepts the network.
_LARGEST_COUNT = 2**53


class Network(Model):
    """N services that share K resources. A request that does not fit at once is lost.

    Jordan and Varaiya (1991), sections II and V. The state x counts the requests in progress.

    Args:
        arrival_rate: (N,) λ. With `sources`, it is the rate of each idle source.
        service_rate: (N,) μ, one over the mean holding time.
        requirements: (K, N) whole units of each resource that one request holds.
        capacity: (K,) whole units of each resource, or `math.inf`.
        states: the allowed states, as a list or as a predicate on a NumPy vector. They must be
            coordinate convex. With `requirements`, a state must meet both.
        sources: (N,) whole numbers or `math.inf`. S sources arrive at rate λ·(S - x) (Engset).
        arrival_factor: for each service, None or f(0), f(1), ...: it arrives at rate λ·f(x).
        departure_factor: for each service, None or d(1), d(2), ...: it departs at rate μ·d(x)
            in place of μ·x.
        shared_speed: s(1), s(2), ...: multiplies every departure rate when that many requests
            are in progress in all.
        service_names: for messages and results.
        resource_names: likewise.

    The last entry of a table holds on. Rates and tables are pytree leaves; the rest is static.
    Even so, plain calls and `grad` share one compiled program among many capacities and sources.
    """

    arrival_rate: Values
    service_rate: Values
    arrival_factor: Factors
    departure_factor: Factors
    shared_speed: Values | None
    # Where a `Count` was given, `capacity` or `sources` holds only the top of its range.
    _counts: Counts | None = dataclasses.field(repr=False)
    requirements: tuple[tuple[int, ...], ...] = static()
    capacity: tuple[float, ...] = static()
    states: tuple[tuple[int, ...], ...] | None = static()
    sources: tuple[float, ...] | None = static()
    service_names: tuple[str, ...] | None = static()
    resource_names: tuple[str, ...] | None = static()

    def __init__(
        self,
        arrival_rate: ArrayLike,
        service_rate: ArrayLike,
        requirements: ArrayLike = None,
        capacity: ArrayLike = None,
        *,
        states: ArrayLike | Callable[[np.ndarray], Any] = None,
        sources: ArrayLike = None,
        arrival_factor: ArrayLike = None,
        departure_factor: ArrayLike = None,
        shared_speed: ArrayLike = None,
        service_names: Sequence[str] | None = None,
        resource_names: Sequence[str] | None = None,
        _counts: Counts | None = None,
    ) -> None:
        if (requirements is None) != (capacity is None) or (capacity is None and states is None):
            raise ModelError("Give requirements and capacity together, or the allowed states.")
        arrival_rate = validate.floats("arrival_rate", arrival_rate)
        service_rate = validate.floats("service_rate", service_rate)
        rows = [] if requirements is None else _rows(requirements)
        size = _services(arrival_rate, service_rate, rows, states)
        self._set(
            arrival_rate=validate.floats("arrival_rate", arrival_rate, (size,)),
            service_rate=validate.floats("service_rate", service_rate, (size,)),
            arrival_factor=_factors("arrival_factor", arrival_factor, size),
            departure_factor=_factors("departure_factor", departure_factor, size),
            shared_speed=_table("shared_speed", shared_speed),
            service_names=validate.names("service_names", service_names, size, "service"),
            resource_names=validate.names("resource_names", resource_names, len(rows), "resource"),
        )
        given = {
            "capacity": validate.each("capacity", capacity, len(rows), "row of requirements"),
            "sources": [
                math.inf if n is None else n
                for n in validate.each("sources", sources, size, "service")
            ],
        }
        self._set(requirements=tuple(self._needs(k, row, size) for k, row in enumerate(rows)))
        self._set_counts(given, _counts or {})
        check(self)
        self._set(states=_convex.read(states, size, self.requirements, self.capacity, self.sources))

    def _needs(self, k: int, row: Any, size: int) -> tuple[int, ...]:
        return tuple(
            validate.count(f"requirements of {service(self, i)} for {resource(self, k)}", units)
            for i, units in enumerate(validate.each(f"requirements[{k}]", row, size, "service"))
        )

    def _set_counts(self, given: dict[str, list[Any]], kept: Counts) -> None:
        """Read the capacities and the sources. `kept` is the `_counts` of a copied network."""
        bounds, counts = {}, {}
        for name, entries in given.items():
            for at, count in enumerate(kept.get(name, ())):
                entries[at] = count or entries[at]
            read = [_count(_place(self, name, at), entry) for at, entry in enumerate(entries)]
            bounds[name] = tuple(n.most if isinstance(n, Count) else n for n in read)
            if any(isinstance(n, Count) for n in read):
                counts[name] = tuple(n if isinstance(n, Count) else None for n in read)
        self._set(
            capacity=bounds["capacity"],
            sources=bounds["sources"] if min(bounds["sources"]) < math.inf else None,
            _counts=counts or None,
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new model."""
        kept = {name: each for name, each in (self._counts or {}).items() if name not in changes}
        return super().replace(_counts=kept, **changes)


def _place(net: Network, name: str, at: int) -> str:
    return f"{name} of {(resource if name == 'capacity' else service)(net, at)}"


def _count(place: str, given: Any) -> Count | float:
    if not isinstance(given, Count):
        return validate.count_or_inf(place, given)
    least = validate.count(f"The least {place}", given.least)
    most = validate.count(f"The greatest {place}", given.most, least)
    if most > _LARGEST_COUNT:
        raise ModelError(f"The greatest {place} is {most}. Give at most 2**53, or coarser units.")
    return Count(validate.floats(place, given.value, ()), least, most)


def _is_list(value: Any) -> bool:
    return not isinstance(value, str) and (
        isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0
    )


def _rows(requirements: Any) -> list[Any]:
    if not _is_list(requirements) or not all(_is_list(row) for row in _plain_rows(requirements)):
        raise ModelError(
            "requirements is not a matrix. Give a row for each resource and a column for each "
            "service: [[1, 2]] is one link with two services."
        )
    return list(_plain_rows(requirements))


def _plain_rows(rows: Any) -> Any:
    return rows if isinstance(rows, Sequence) or is_traced(rows) else np.asarray(rows)


def _services(arrival_rate: Values, service_rate: Values, rows: list[Any], states: Any) -> int:
    """The number of services, from the first argument that shows it."""
    listed = states[:1] if _is_list(states) else []
    shown = [len(x) for x in (*rows[:1], arrival_rate, service_rate, *listed) if _is_list(x)]
    if shown and not shown[0]:
        raise ModelError("The network has no services. Give at least one.")
    return shown[0] if shown else 1


def _table(name: str, value: Any) -> Values | None:
    if value is None:
        return None
    table = validate.floats(name, value)
    if table.ndim != 1 or not table.size:
        raise ModelError(f"{name} has shape {table.shape}. Give a list of one or more numbers.")
    return table


def _factors(name: str, value: Any, size: int) -> Factors:
    given = validate.each(name, value, size, "service")
    tables = tuple(_table(f"{name}[{i}]", table) for i, table in enumerate(given))
    return tables if any(table is not None for table in tables) else None


def service(net: Network, i: int) -> str:
    """A service, as a message names it."""
    return f"service {net.service_names[i] if net.service_names else i}"


def resource(net: Network, k: int) -> str:
    """A resource, as a message names it."""
    return f"resource {net.resource_names[k] if net.resource_names else k}"


def require_network(net: Any) -> None:
    """Refuse anything but a loss network, and 32-bit floats."""
    validate.require_x64()
    if not isinstance(net, Network):
        raise ModelError(f"Expected a loss.Network, but got {type(net).__name__}.")


def check(net: Network) -> Checks:
    """Apply the rules on rates and tables: concrete faults raise, traced ones are recorded."""
    checks = Checks()
    checks.nonnegative(net.arrival_rate, lambda i: f"arrival_rate of {service(net, i)}")
    checks.positive(net.service_rate, lambda i: f"service_rate of {service(net, i)}")
    for name, rule in ("arrival_factor", checks.nonnegative), ("departure_factor", checks.positive):
        for i, table in enumerate(getattr(net, name) or ()):
            if table is not None:
                rule(table, f"{name}[{i}][{{}}]".format)
    if net.shared_speed is not None:
        checks.positive(net.shared_speed, "shared_speed[{}]".format)
    for name, counts in (net._counts or {}).items():
        for at, count in enumerate(counts):
            if count is not None:
                _check_count(checks, _place(net, name, at), count)
    with np.errstate(over="ignore"):
        checks.refuse(
            net.arrival_rate / net.service_rate == np.inf,
            lambda i: f"The load of {service(net, i)} overflows. Lower its arrival_rate.",
        )
    return checks


def _check_count(checks: Checks, place: str, count: Count) -> None:
    checks.refuse(
        _nearest(count) != count.value,
        lambda: (
            f"{place} is {count.value:g}. Give a whole number from {count.least} to {count.most}."
        ),
    )


def _nearest(count: Count) -> Values:
    """The value, or in place of an invalid one, another that the tables have room for."""
    xp = namespace(count)
    return xp.fmin(xp.fmax(xp.floor(constant(count.value)), count.least), count.most)


def _entries(
    net: Network, name: str, bounds: Sequence[float], read: Callable[[Count], Any]
) -> list[Any]:
    counts = (net._counts or {}).get(name, (None,) * len(bounds))
    return [n if count is None else read(count) for n, count in zip(bounds, counts, strict=True)]


def _value(count: Count) -> Values:
    return _nearest(count).astype(np.int64)


def has_ranges(net: Network) -> bool:
    """Whether a capacity or a number of sources is a `Count`."""
    return net._counts is not None


def capacities(net: Network) -> list[Any]:
    """Each resource's capacity. That of a `Count` may be traced."""
    return _entries(net, "capacity", net.capacity, _value)


def least_capacities(net: Network) -> list[Any]:
    """The least that each capacity can be in this compiled program."""
    return _entries(net, "capacity", net.capacity, lambda count: count.least)


def source_counts(net: Network) -> list[Any]:
    """Each service's number of sources, or infinity. That of a `Count` may be traced."""
    return _entries(net, "sources", net.sources or (math.inf,) * net.arrival_rate.shape[-1], _value)


def with_plain_counts(net: Network, what: str) -> Network:
    """The network with the value of each `Count` in its place, for work that their size shapes."""
    require_network(net)
    if not has_ranges(net):
        return net
    counts = known(net._counts)
    if counts is None:
        raise ModelError(f"{what} cannot take a traced capacity or sources. Give plain integers.")
    net = net._unchecked(_counts=counts)
    check(host(net))
    return net.replace(capacity=capacities(net), sources=source_counts(net))


def concrete(net: Network, what: str) -> Network:
    """The network with NumPy leaves, for work that cannot be traced."""
    require_network(net)
    if is_traced(net):
        raise ModelError(f"{what} is a search, so it cannot be traced. Give plain numbers.")
    return host(with_plain_counts(net, what))


def explain_nan(net: Network, result: Values) -> None:
    """Raise the reason for a concrete result that is not finite."""
    if is_traced(result) or np.isfinite(np.asarray(result)).all():
        return
    check(host(net))
    raise ModelError(
        "The weights of this network's states span more than 64-bit floats can hold. Bring "
        "extreme rates and factors closer to 1."
    )


def arrivals_vary(net: Network) -> bool:
    """Whether an arrival rate depends on the state."""
    return net.sources is not None or net.arrival_factor is not None


def departures_vary(net: Network) -> bool:
    """Whether the rate at which one request ends depends on the state."""
    return net.departure_factor is not None or net.shared_speed is not None
