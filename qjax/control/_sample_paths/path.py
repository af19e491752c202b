"""A recorded path of service completions."""

from typing import Any

import jax
import numpy as np

from qjax._core import pytree, validate
from qjax._core.arrays import ArrayLike, Values, is_traced
from qjax._core.errors import ModelError


class Path(pytree.Model):
    """L service completions of a closed network of M servers, from `simulate` or from a log.

    R replications put one more axis in front of each array.

    >>> from qjax import control
    >>> path = control.Path([2, 0], server=[0, 0, 1], destination=[1, 1, 0], duration=[1, 0.5, 2])
    >>> path.states.tolist(), path.end.tolist()
    ([[2, 0], [1, 1], [0, 2]], [1, 1])

    Attributes:
        start: (M,) the customers at each server before the first event.
        server: (L,) the server that completes a service, counted from 0.
        destination: (L,) the server to which that customer goes.
        duration: (L,) the time since the event before.
    """

    start: Values
    server: Values
    destination: Values
    duration: Values
    population: int = pytree.static()

    def __init__(
        self, start: ArrayLike, server: ArrayLike, destination: ArrayLike, duration: ArrayLike
    ) -> None:
        if is_traced(start, server, destination, duration):
            raise ModelError(
                "The path is traced, so its events cannot be checked. Build the Path outside the "
                "traced function, and pass it in."
            )
        duration = validate.floats("duration", duration)
        if duration.ndim not in (1, 2) or duration.size == 0:
            raise ModelError(
                f"duration has shape {duration.shape}. Give shape (events,) or (replications, "
                "events), with at least one event."
            )
        checks = validate.Checks()
        checks.nonnegative(duration, lambda *at: f"duration{list(at)}")
        checks.refuse(
            ~duration.any(-1),
            lambda *at: f"duration{list(at) or ''} is 0 throughout. Give the times between events.",
        )
        start = _start(start, duration.shape[:-1])
        server = _servers("server", server, duration.shape, start.shape[-1])
        destination = _servers("destination", destination, duration.shape, start.shape[-1])
        self._set(
            start=start,
            server=server,
            destination=destination,
            duration=duration,
            population=int(start.sum(-1).max()),
        )
        states = self.states
        checks.refuse(
            np.take_along_axis(states, server[..., None], -1)[..., 0] == 0,
            lambda *at: (
                f"server{list(at)} is {server[at]}, but that server is empty: the state is then "
                f"{tuple(states[at].tolist())}. Check start, and look for an event that is lost "
                "or out of order."
            ),
        )

    def replace(self, **changes: Any) -> "Path":
        """A copy with some fields changed, checked like a new path."""
        fields = {name: value for name, value in vars(self).items() if name != "population"}
        return Path(**fields | changes)

    def _moves(self) -> np.ndarray:
        one = np.eye(self.start.shape[-1], dtype=np.int8)
        return one[np.asarray(self.destination)] - one[np.asarray(self.server)]

    @property
    def states(self) -> np.ndarray:
        """(L, M) the state that each event ends."""
        moves = self._moves()
        return np.asarray(self.start)[..., None, :] + np.cumsum(moves, -2) - moves

    @property
    def end(self) -> np.ndarray:
        """(M,) the state after the last event."""
        return np.asarray(self.start) + self._moves().sum(-2)


def _whole(name: str, value: ArrayLike, limit: int, wanted: str) -> np.ndarray:
    array = validate.floats(name, value)
    validate.Checks().refuse(
        ~((array >= 0) & (array < limit) & (array == np.round(array))),
        lambda *at: f"{name}{list(at) or ''} is {array[at]:g}. Give {wanted}.",
    )
    return np.asarray(array, np.int32)


def _start(value: ArrayLike, lead: tuple[int, ...]) -> np.ndarray:
    start = _whole("start", value, 2**31, "a whole number of customers")
    if start.ndim == 0 or start.shape[:-1] not in ((), lead):
        raise ModelError(
            f"start has shape {start.shape}. Give the customers at each server, once or for each "
            "replication."
        )
    totals = np.unique(start.sum(-1))
    if totals[0] == 0 or len(totals) > 1:
        raise ModelError(
            f"start holds {' and '.join(map(str, totals[:2]))} customers. Give one population of "
            "1 or more."
        )
    return np.broadcast_to(start, (*lead, start.shape[-1]))


def _servers(name: str, value: ArrayLike, shape: tuple[int, ...], servers: int) -> np.ndarray:
    array = _whole(name, value, servers, f"a server's number, from 0 to {servers - 1}")
    if array.shape != shape:
        raise ModelError(
            f"{name} has shape {array.shape}, and duration has {shape}. Give one entry for each "
            "event."
        )
    return array


@jax.custom_jvp
def without_derivative(tree: Any) -> Any:
    """The same values, but differentiating them is refused."""
    return tree


@without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    # Autodiff would hold the order of events fixed, and so miss how the rates change it.
    raise ModelError(
        "A sample path has no useful derivative by autodiff. Differentiate control.solve, or use "
        "the realization factors of control.estimate."
    )
