"""A loss network, and the rules on its values."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qjax._core import validate
from qjax._core.arrays import ArrayLike, Values, host, is_traced
from qjax._core.errors import ModelError
from qjax._core.pytree import Model, static
from qjax._core.validate import Checks
from qjax.loss import _convex

Factors = tuple[Values | None, ...] | None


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
    """

    arrival_rate: Values
    service_rate: Values
    arrival_factor: Factors
    departure_factor: Factors
    shared_speed: Values | None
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
        capacities = validate.each("capacity", capacity, len(rows), "row of requirements")
        self._set(
            requirements=tuple(self._needs(k, row, size) for k, row in enumerate(rows)),
            capacity=tuple(
                validate.count_or_inf(f"capacity of {resource(self, k)}", units)
                for k, units in enumerate(capacities)
            ),
            sources=self._sources(sources, size),
        )
        check(self)
        self._set(states=_convex.read(states, size, self.requirements, self.capacity, self.sources))

    def _needs(self, k: int, row: Any, size: int) -> tuple[int, ...]:
        return tuple(
            validate.count(f"requirements of {service(self, i)} for {resource(self, k)}", units)
            for i, units in enumerate(validate.each(f"requirements[{k}]", row, size, "service"))
        )

    def _sources(self, sources: Any, size: int) -> tuple[float, ...] | None:
        counts = tuple(
            math.inf if n is None else validate.count_or_inf(f"sources of {service(self, i)}", n)
            for i, n in enumerate(validate.each("sources", sources, size, "service"))
        )
        return counts if min(counts) < math.inf else None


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
    with np.errstate(over="ignore"):
        checks.refuse(
            net.arrival_rate / net.service_rate == np.inf,
            lambda i: f"The load of {service(net, i)} overflows. Lower its arrival_rate.",
        )
    return checks


def concrete(net: Network, what: str) -> Network:
    """The network with NumPy leaves, for work that cannot be traced."""
    require_network(net)
    if is_traced(net):
        raise ModelError(f"{what} is a search, so it cannot be traced. Give plain numbers.")
    return host(net)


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
