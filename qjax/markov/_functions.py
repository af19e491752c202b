"""Evaluate a user's function of one state in many states at once."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import validate
from qjax._core.arrays import Values, device, host, is_traced, namespace
from qjax._core.count_guard import explain, with_counts
from qjax._core.elementwise import Elementwise
from qjax._core.errors import ModelError, suggest

# f(s, p), or condition(s).
Function = Callable[..., Any]

# Branches on a value, NumPy or `math` functions, and lists indexed by a variable.
_UNTRACEABLE = (TypeError, jax.errors.NonConcreteBooleanIndexError)
# The most states in which such a function is called one by one, with plain or traced parameters.
_MOST_CALLS, _MOST_TRACED_CALLS = 10**6, 2500


class _UnknownVariableError(ModelError, KeyError):
    __str__ = ValueError.__str__


class _State(Mapping[str, Any]):
    """The `s` that a function is given."""

    def __init__(self, name: str, variables: Sequence[str], values: Any) -> None:
        self._name, self._variables, self._values = name, variables, values

    def __getitem__(self, variable: str) -> Any:
        if variable not in self._variables:
            raise _UnknownVariableError(
                f"{self._name} reads {variable!r}, which is not a variable of the state. "
                f"{suggest(str(variable), self._variables)}"
            )
        return self._values[self._variables.index(variable)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


def label(variables: Sequence[str], state: Sequence[int] | np.ndarray) -> str:
    """A state, as a message shows it."""
    return f"({', '.join(f'{name} = {n}' for name, n in zip(variables, state, strict=True))})"


def tabulate(
    function: Function, name: str, variables: Sequence[str], states: np.ndarray, *parameters: Any
) -> Values:
    """function(s, *parameters) as floats, with a row for each row of `states`.

    A value that rests on an integer overflow, or on an index out of range, is NaN. `explain_nan`
    gives the refusal.
    """
    if not callable(function):
        raise ModelError(f"{name} is not a function. Write it as {_signature(parameters)}.")
    if not len(states):
        return np.zeros(0)
    if isinstance(function, Elementwise):
        columns = _State(name, variables, states.T.astype(float))
        value = validate.floats(name, function(columns, *parameters))
        return namespace(value).broadcast_to(value, (len(states),))
    # With concrete parameters the values stay concrete, even inside a caller's `jit`.
    traced = is_traced(parameters)
    with contextlib.nullcontext() if traced else jax.ensure_compile_time_eval():
        try:
            return _at_once(function, name, variables, states, device(parameters))
        except _UNTRACEABLE as error:
            return _one_by_one(function, name, variables, states, parameters, error)
        except KeyError as error:
            raise _missing_key(name, error, parameters) from None


def _signature(parameters: tuple[Any, ...]) -> str:
    return "lambda s, p: ..." if parameters else "lambda s: ..."


def _at_once(
    function: Function, name: str, variables: Sequence[str], states: np.ndarray, parameters: Any
) -> Values:
    def one(state: Any) -> jax.Array:
        value = function(_State(name, variables, state), *parameters)
        return jnp.asarray(validate.floats(f"The result of {name}", value))

    # JAX compiles each operation for each length, so lengths are rounded up to a power of 2.
    count = len(states)
    spare = 0 if is_traced(parameters) else max(256, 1 << (count - 1).bit_length()) - count
    padded = np.pad(states.astype(np.int32), ((0, spare), (0, 0)), mode="edge")
    return host(jax.vmap(with_counts(one, name=name))(jax.device_put(padded)))[:count]


def _one_by_one(
    function: Function,
    name: str,
    variables: Sequence[str],
    states: np.ndarray,
    parameters: tuple[Any, ...],
    cause: Exception,
) -> Values:
    """The way for a function in plain Python, with `if`, `and` or `min`."""
    if len(states) > (_MOST_TRACED_CALLS if is_traced(parameters) else _MOST_CALLS):
        raise ModelError(
            f"JAX cannot trace {name} ({type(cause).__name__}), and {len(states):,} states are too "
            "many to call it in each. Write it with jax.numpy: jnp.minimum for min, jnp.where for "
            "if, and & for and."
        ) from cause
    values = []
    for state in states.tolist():
        try:
            with np.errstate(all="ignore"):
                values.append(function(_State(name, variables, state), *parameters))
        except (ArithmeticError, IndexError):
            values.append(np.nan)
        except KeyError as error:
            raise _missing_key(name, error, parameters) from None
        except TypeError as error:
            raise ModelError(
                f"{name} failed in the state {label(variables, state)}: {error}. Write it as "
                f"{_signature(parameters)} with jax.numpy."
            ) from error
    return validate.floats(f"The result of {name}", values)


def _missing_key(name: str, error: KeyError, parameters: tuple[Any, ...]) -> ModelError:
    if isinstance(error, ModelError):
        return error
    known = [str(key) for p in parameters if isinstance(p, Mapping) for key in p]
    return ModelError(
        f"{name} reads {error}, which is not there. "
        f"{suggest(str(error.args[0]), known) if known else 'Add it to the parameters.'}"
    )


def explain_nan(
    function: Function, name: str, variables: Sequence[str], state: np.ndarray, *parameters: Any
) -> None:
    """Raise the refusal, if there is one, that made a function NaN in this state."""

    def one(counts: Any) -> Any:
        return function(_State(name, variables, counts), *device(parameters))

    if not (isinstance(function, Elementwise) or is_traced(parameters)):
        with contextlib.suppress(*_UNTRACEABLE):
            explain(one, name, state[None])


def one_number(name: str, values: Values) -> Values:
    """The table, if it has one number for each state."""
    if values.ndim != 1:
        raise ModelError(f"{name} returned shape {values.shape[1:]}. Return one number.")
    return values


def condition(
    function: Function, name: str, variables: Sequence[str], states: np.ndarray
) -> np.ndarray:
    """condition(s) in each state: 1 where it holds, 0 where it does not, and NaN if undefined."""
    values = one_number(name, tabulate(function, name, variables, states))
    if is_traced(values):
        raise ModelError(
            f"{name} depends on a traced value, but it decides which states there are. Let it read "
            "only the state and plain numbers, and put the rest into a rate."
        )
    return np.sign(abs(np.asarray(values)))
