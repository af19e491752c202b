"""Evaluate a user's cost f(n, μ) in many states at once."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core import validate
from qjax._core.arrays import Values, host, is_traced
from qjax._core.count_guard import explain, with_counts
from qjax._core.errors import ModelError
from qjax.control._space import label

# A function cost(n, mu), a table (S,), or one number.
Cost = Any
Function = Callable[[Any, Any], Any]

# Branches on a value, NumPy or `math` functions, and lists or dicts indexed by a count.
UNTRACEABLE = (TypeError, jax.errors.NonConcreteBooleanIndexError)


def untraceable(error: Exception) -> ModelError:
    """The refusal of a cost that JAX must trace and cannot."""
    return ModelError(
        f"JAX cannot trace cost ({type(error).__name__}), and this call needs its derivatives or "
        "has traced rates. Write it with jax.numpy, and jnp.where in place of if."
    )


def scalar(cost: Function) -> Function:
    """A new function, so that JAX traces it afresh and sees what the cost now closes over."""

    def one(n: Any, mu: Any) -> jax.Array:
        return jnp.asarray(_number(with_counts(cost, name="cost")(n, mu)), float)

    return one


def _number(value: Any) -> Any:
    number = validate.floats("The result of cost", value)
    if number.shape != ():
        raise ModelError(f"cost returned shape {number.shape}. Return one number, such as a sum.")
    return number


def _try_out(cost: Function, state: np.ndarray) -> None:
    try:
        inspect.signature(cost).bind(state, state)
    except TypeError:
        raise ModelError("cost must take the state and the rates. Write cost(n, mu).") from None
    except ValueError:
        pass

    # JAX clamps an index that is out of range, where NumPy objects.
    def with_numpy() -> None:
        try:
            with_counts(cost, name="cost")(state, np.ones(len(state)))
        except IndexError as error:
            raise ModelError(
                f"cost indexes out of range in state {label(state)}: {error.__cause__ or error}. "
                f"Servers are numbered from 0 to {len(state) - 1}, and a table needs an entry for "
                "every count."
            ) from error

    others = AttributeError, TypeError, ArithmeticError, KeyError
    with np.errstate(all="ignore"), contextlib.suppress(*others):
        jax.eval_shape(with_numpy)


def one_by_one(cost: Function, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The cost of each row, by plain calls."""
    cost = with_counts(cost, name="cost")
    with np.errstate(all="ignore"):
        rows = zip(states, np.array(rates), strict=True)
        return np.array([_number(cost(n, mu)) for n, mu in rows], float)


def table(cost: Cost, states: np.ndarray, rates: Values) -> Values:
    """f(n, μ_n) in each state, shape (S,). A concrete cost that is not finite is refused."""
    if cost is None:
        raise ModelError("cost is None. Give a function cost(n, mu), or a number for each state.")
    if callable(cost):
        _try_out(cost, states[0])
        try:
            values = host(jax.vmap(scalar(cost))(jax.device_put(states), jax.device_put(rates)))
        except UNTRACEABLE as error:
            if is_traced(rates):
                raise untraceable(error) from error
            values = one_by_one(cost, states, np.asarray(rates))
        else:
            _explain_nan(cost, values, states, rates)
    else:
        values = validate.floats("cost", cost, (len(states),))
    if not is_traced(values):
        require_finite(values, states, None if is_traced(rates) else rates)
    return values


def _explain_nan(cost: Function, values: Values, states: np.ndarray, rates: Values) -> None:
    """Refuse a concrete cost that is NaN because of an overflow or an index out of range."""
    if not is_traced(values) and np.isnan(values).any():
        explain(cost, "cost", states, rates)


def require_finite(values: np.ndarray, states: np.ndarray, rates: Values | None) -> None:
    """Refuse the first row whose cost is NaN or infinite."""
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        at = "" if rates is None else f" at rates {label(np.asarray(rates)[row])}"
        raise ModelError(
            f"cost is {'NaN' if np.isnan(values[row]) else values[row]} in state "
            f"{label(states[row])}{at}. Make it finite in every state, at every allowed rate."
        )


def by_rates(cost: Cost, states: np.ndarray, rates: Values) -> Values:
    """∂f(n, μ_n)/∂μ_k, shape (S, M)."""
    if not callable(cost):
        return np.zeros(states.shape)
    try:
        return host(jax.vmap(jax.grad(scalar(cost), 1))(*jax.device_put((states, rates))))
    except UNTRACEABLE as error:
        raise untraceable(error) from error


class Batched:
    """A cost compiled for blocks of one size, so that any number of rows can be evaluated."""

    def __init__(self, cost: Function, block: int, traceable: bool) -> None:
        self.traceable, self._cost, self._block = traceable, cost, block
        one = scalar(cost)

        def gradient_twice(n: jax.Array, mu: jax.Array) -> tuple[jax.Array, jax.Array]:
            gradient = jax.jacfwd(one, 1)(n, mu)
            return gradient, gradient

        self._values = jax.jit(jax.vmap(lambda n, mu: (one(n, mu),)))
        self._derivatives = jax.jit(jax.vmap(jax.jacfwd(gradient_twice, 1, has_aux=True)))

    def _in_blocks(self, function: Any, *tables: np.ndarray) -> list[np.ndarray]:
        count, parts = len(tables[0]), []
        for first in range(0, count, self._block):
            block = [table[first : first + self._block] for table in tables]
            if (short := self._block - len(block[0])) > 0:
                block = [np.concatenate([rows, rows[:1].repeat(short, 0)]) for rows in block]
            parts.append([np.asarray(result) for result in function(*block)])
        return [np.concatenate(results)[:count] for results in zip(*parts, strict=True)]

    def values(self, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The cost of each row."""
        if not self.traceable or not len(states):
            return one_by_one(self._cost, states, rates)
        values = self._in_blocks(self._values, states, rates)[0]
        _explain_nan(self._cost, values, states, rates)
        return values

    def derivatives(self, states: np.ndarray, rates: np.ndarray) -> list[np.ndarray]:
        """The Hessian and the gradient of each row in its rates."""
        return self._in_blocks(self._derivatives, states, rates)


def batched(cost: Cost, states: np.ndarray) -> Batched | None:
    """The compiled cost, or None for a table, which no choice of rates changes.

    It is kept for the next call, unless what it closes over has changed.
    """
    if not callable(cost):
        return None
    _try_out(cost, states[0])
    servers = states.shape[1]
    block = max(1, min(128 if len(states) <= 128 else 8192, 2**21 // servers**2))
    try:
        program = jax.make_jaxpr(scalar(cost))(states[0], np.ones(servers))
    except UNTRACEABLE:
        return Batched(cost, block, traceable=False)
    if is_traced(program.consts):
        raise ModelError("cost closes over a traced value. Optimize outside jit, vmap and grad.")
    try:
        constants = tuple(np.asarray(constant).tobytes() for constant in program.consts)
        return _kept(cost, block, (str(program), constants))
    except TypeError:
        # The cost is an object without a hash.
        return Batched(cost, block, traceable=True)


@functools.lru_cache(maxsize=8)
def _kept(cost: Function, block: int, _program: Any) -> Batched:
    return Batched(cost, block, traceable=True)
