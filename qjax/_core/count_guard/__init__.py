"""Call a user's function of a state, and never take a wrong value from its integers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import is_traced, known
from qjax._core.count_guard import concrete, traced
from qjax._core.errors import ModelError

# A message shows one state, but not a whole batch of them.
_MOST_SHOWN = 24


class _RangeError(ModelError, IndexError):
    """An index outside its table."""


def with_counts(
    function: Callable[..., Any], position: int = 0, name: str = "A function of the counts"
) -> Callable[..., Any]:
    """The same function, guarded, and given the counts at `position` as floats if it takes them.

    With integers, `2**-n` is garbage in JAX and `n**8` overflows, both silently, so floats come
    first. A function that raises on floats, as one does that indexes a table or shifts bits, is
    called again with 64-bit integers, and any error is that call's.

    The integer arithmetic and the indices are then checked at these very counts. If the result
    depends on an overflow or on an index out of range, a `ModelError` refuses the function by its
    `name`. Where the check is traced, as under `vmap`, the result is NaN instead, and `explain`
    gives the refusal.

    >>> print(with_counts(lambda n: 2 ** -n[0])(np.array([3])))
    0.125
    >>> with_counts(lambda n: "abcd"[n[0]])(np.array([3]))
    'd'
    >>> print(jax.vmap(with_counts(lambda n: 1 << n))(np.array([3, 70])))
    [ 8. nan]
    """

    @functools.wraps(function, updated=())
    def call(*arguments: Any, **options: Any) -> Any:
        def at(counts: Any) -> Any:
            return function(*arguments[:position], counts, *arguments[position + 1 :], **options)

        return _guarded(at, arguments[position], name)

    return call


def explain(function: Callable[..., Any], name: str, states: Any, *tables: Any) -> None:
    """Raise the refusal, if there is one, that made a guarded function NaN under `vmap`.

    The function is unguarded, and takes a row of `states` and then one of each table.
    """

    def code(given: Any, *rest: Any) -> Any:
        def at(counts: Any) -> Any:
            return function(counts, *rest)

        counts = _evaluate(at, given, name)[1]
        fault = traced.fault_of(lambda: at(counts), traced_counts=True)
        return 0 if fault is None else fault

    codes = known(jax.vmap(code)(states, *tables))
    if codes is not None and codes.any():
        row = np.flatnonzero(codes)[0]
        raise _refusal(codes[row], name, np.asarray(states)[row])


def _guarded(at: Callable[[Any], Any], given: Any, name: str) -> Any:
    if isinstance(given, np.ndarray | np.generic):
        # Tracing costs far more than a call in plain NumPy, which may be made in a million states.
        # A function that hands nothing to JAX needs no trace, and any other one raises here.
        try:
            with jax.transfer_guard_host_to_device("disallow_explicit"):
                value = _evaluate(at, given, name)[0]
            if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
                return value
        except jax.errors.JaxRuntimeError:
            pass
    value, counts = _evaluate(at, given, name)
    fault = traced.fault_of(lambda: at(counts), traced_counts=is_traced(counts))
    if fault is None:
        return value
    if (code := known(fault)) is None:
        # The product carries NaN into derivatives too. The sum is for a result of False, since
        # XLA turns a product with a boolean into a choice.
        mark = jnp.where(fault > 0, jnp.nan, 0.0)
        return jax.tree.map(lambda leaf: leaf * (1 + mark) + mark, value)
    if code:
        raise _refusal(code, name, given)
    return value


def _evaluate(at: Callable[[Any], Any], given: Any, name: str) -> tuple[Any, Any]:
    """The function's value, and the counts in the type that it accepted."""
    try:
        return at(counts := given.astype(float)), counts
    except jax.errors.JaxRuntimeError:
        raise
    except Exception:
        # Each library has an error of its own for a float where it needs an integer.
        counts = given.astype(int)
    if isinstance(counts, np.ndarray | np.generic) and concrete.overflows(at, counts):
        raise _overflow(name, given)
    try:
        return at(counts), counts
    except (TypeError, ValueError) as error:
        if "Integers" in str(error) and "negative" in str(error):
            raise _overflow(name, given) from error
        raise
    except IndexError as error:
        if is_traced(counts) or not ("out of" in str(error) and "index" in str(error)):
            raise
        raise _out_of_range(name, given, str(error)) from error


def _place(counts: Any) -> str:
    shown = not is_traced(counts) and counts.size <= _MOST_SHOWN
    return f" at the counts {np.asarray(counts, int).tolist()}" if shown else ""


def _refusal(code: Any, name: str, counts: Any) -> ModelError:
    if code == traced.OVERFLOW:
        return _overflow(name, counts)
    return _out_of_range(name, counts, "JAX would read another entry in its place")


def _overflow(name: str, counts: Any) -> ModelError:
    return ModelError(
        f"{name} computes with integers{_place(counts)}, and a result overflows or loses its "
        "fraction. Write that part with floats, as in 2.0**-n or n**8.0."
    )


def _out_of_range(name: str, counts: Any, detail: str) -> ModelError:
    return _RangeError(
        f"{name} indexes out of range{_place(counts)}: {detail}. Give the table an entry for "
        "every count, or bound the index, as in table[jnp.minimum(n, len(table) - 1)]."
    )
