"""The rates of a process and their derivatives as NumPy tables, found without autodiff."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.count_guard import with_counts
from qjax._core.errors import ModelError
from qjax._power_series.process import Process

# States a call. One size for all means that more terms do not recompile.
_BATCH = 64
_COMPLEX_STEP = 1e-20
_REAL_STEP = 1e-6


class Rates(NamedTuple):
    """Axis 0 is the kind of state. Axis 1 is r: the rates at 0, and then their derivatives."""

    arrival: np.ndarray  # (kinds, R + 1, s, P, P)
    departure: np.ndarray  # (kinds, R + 1, s, P, P)
    phase_change: np.ndarray  # (kinds, R + 1, P, P)


def in_batches(f: Callable[[np.ndarray], Any], states: np.ndarray, size: int = _BATCH) -> Any:
    """f of all these states, from calls on `size` of them at a time."""
    padded = np.resize(states, (-(-len(states) // size), size, states.shape[1]))
    parts = [jax.tree.map(np.asarray, f(batch)) for batch in padded]
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(states)], *parts)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(functions: tuple[Any, ...], parameters: Any, states: jax.Array) -> list[Any]:
    def one(n: jax.Array) -> list[Any]:
        return [
            None if f is None else jnp.asarray(with_counts(f, 1)(parameters, n)) for f in functions
        ]

    return jax.vmap(one)(states)


def _shaped(process: Process, tables: Any, leading: tuple[int, ...]) -> list[np.ndarray]:
    s, phases = process.queues, process.phases
    shapes = [(s, phases, phases), (s, phases, phases), (phases, phases)]
    shaped = []
    for name, table, shape in zip(Rates._fields, tables, shapes, strict=True):
        table = np.zeros(leading + shape) if table is None else np.asarray(table)
        if table.shape == leading + shape[:-2]:
            table = table[..., None, None] * np.eye(phases)
        if table.shape != leading + shape:
            raise ModelError(
                f"{name} has shape {table.shape[1:]} in one state. Give {leading[1:] + shape}."
            )
        shaped.append(table)
    return shaped


def _rates_at(process: Process, parameters: Any, seen: np.ndarray) -> list[np.ndarray]:
    functions = (process.arrival, process.departure, process.phase_change)
    tables = in_batches(lambda batch: _evaluate(functions, parameters, batch), seen)
    return _shaped(process, tables, (len(seen),))


def _by_complex_step(process: Process, seen: np.ndarray) -> list[np.ndarray]:
    """The rates and Im rates(x + ih) / h, for each entry x of the parameters."""
    leaves, structure = jax.tree.flatten(process.parameters)
    x = np.concatenate([np.zeros(0, complex), *map(np.ravel, leaves)])
    ends = np.cumsum([np.size(leaf) for leaf in leaves], dtype=int)

    def rates(flat: np.ndarray) -> list[np.ndarray]:
        parts = [p.reshape(np.shape(v)) for p, v in zip(np.split(flat, ends), leaves, strict=False)]
        return _rates_at(process, jax.tree.unflatten(structure, parts), seen)

    way_out = "Write them with analytic operations, or give rate_derivatives."
    try:
        centre = [table.real for table in rates(x)]
    except (TypeError, np.exceptions.ComplexWarning) as error:
        raise ModelError(f"The rates do not take complex parameters. {way_out}") from error
    found = [centre]
    for entry, unit in enumerate(np.diag(np.where(x == 0, 1.0, abs(x)))):
        derivatives = [t.imag / _COMPLEX_STEP for t in rates(x + 1j * _COMPLEX_STEP * unit)]
        # abs and real drop the imaginary part without a word, which a real step reveals.
        sides = [(h, rates(x + h * unit)) for h in (_REAL_STEP, -_REAL_STEP)]
        for i, (derivative, value) in enumerate(zip(derivatives, centre, strict=True)):
            up, down = ((moved[i].real - value) / h for h, moved in sides)
            error_bound = abs(up - down) + 1e-6 * (abs(value) + abs(derivative))
            if (abs(derivative - (up + down) / 2) > error_bound).any():
                raise ModelError(
                    f"The rates are not analytic in entry {entry} of the parameters. {way_out}"
                )
        found.append([derivative / unit[entry] for derivative in derivatives])
    return [np.stack(tables, 1) for tables in zip(*found, strict=True)]


def _as_given(process: Process, seen: np.ndarray, rate_derivatives: Any) -> list[np.ndarray]:
    given = [rate_derivatives(process.parameters, n) for n in seen]
    if not isinstance(given[0], tuple | list) or len(given[0]) != 3:
        raise ModelError(
            "rate_derivatives must return (arrival, departure, phase_change), each None or an "
            "array with one more axis in front than the rates."
        )
    tables = [
        None if each[0] is None else np.array(each, float) for each in zip(*given, strict=True)
    ]
    count = max((t.shape[1] for t in tables if t is not None and t.ndim > 1), default=0)
    derivatives = _shaped(process, tables, (len(seen), count))
    rates = _rates_at(process, process.parameters, seen)
    return [np.concatenate([r[:, None], d], 1) for r, d in zip(rates, derivatives, strict=True)]


def tabulate(process: Process, seen: np.ndarray, busy: np.ndarray, rate_derivatives: Any) -> Rates:
    """The a, d and u of section 1, where the rates see `seen` and the queues `busy` are in use."""
    with np.errstate(all="ignore"):
        arrival, departure, phase_change = (
            _by_complex_step(process, seen)
            if rate_derivatives is None
            else _as_given(process, seen, rate_derivatives)
        )
    return Rates(
        arrival / (float(process.load) or 1.0),
        np.where(busy[:, None, :, None, None], departure, 0.0),
        np.where(np.eye(process.phases, dtype=bool), 0.0, phase_change),
    )
