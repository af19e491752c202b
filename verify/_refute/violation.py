"""A violation function, traced once and evaluated in batches of one shape."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from qjax._core.errors import ModelError

from .._user_errors import refusing
from .box import Box
from .noise import disturbed

ROWS = 64
_BYTES = 2**28
_DISTURBANCES = 32
# A violation must be this many times the most that disturbed rounding moves it.
_MARGIN = 4.0


def _traced(violation: Callable[[Any], Any], box: Box) -> Any:
    def flat(x: jax.Array) -> jax.Array:
        value = violation(box.tree(x))
        if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
            raise ModelError(f"violation returns a {type(value).__name__}. Return one number.")
        value = jnp.asarray(value)
        if value.shape:
            raise ModelError(
                f"violation returns shape {value.shape}. Return one number, such as the largest."
            )
        if value.dtype.kind in "bc":
            raise ModelError(
                f"violation returns {value.dtype} values. Return a real number that says how far "
                "the claim is broken: a - b for the claim a ≤ b."
            )
        return value.astype(float)

    if not callable(violation):
        raise ModelError("violation is not a function. Give a JAX function of a point in the box.")
    remedy = (
        "Write it for one argument shaped like low, with jax.numpy in place of numpy and math, "
        "and jnp.where in place of if."
    )
    with refusing("JAX cannot trace violation", remedy):
        return jax.make_jaxpr(flat)(box.low)


def _extreme(terms: jax.Array, axes: tuple[int, ...], largest: bool) -> jax.Array:
    last = jnp.moveaxis(terms, axes, tuple(range(-len(axes), 0)))
    rows = last.reshape(*last.shape[: -len(axes)], -1)
    place = (jnp.argmax if largest else jnp.argmin)(rows, -1, keepdims=True)
    return jnp.take_along_axis(rows, place, -1)[..., 0]


def _extremes_by_index(closed: Any) -> Any:
    """The same function, with each max or min of an array taken by its position.

    JAX differentiates a maximum by finding the term that equals it. XLA may recompute the terms
    with other rounding, so that none does and the gradient is 0.
    """
    eqns = list(closed.jaxpr.eqns)
    for i, eqn in enumerate(eqns):
        name = eqn.primitive.name
        if name == "jit" and i == len(eqns) - 1:
            inner = _extremes_by_index(eqn.params["jaxpr"])
            eqns[i] = eqn.replace(params={**eqn.params, "jaxpr": inner})
        elif name in ("reduce_max", "reduce_min") and eqn.params["axes"]:
            terms = eqn.invars[0].aval
            if terms.size and terms.dtype.kind == "f":
                call = functools.partial(
                    _extreme, axes=tuple(eqn.params["axes"]), largest=name == "reduce_max"
                )
                (new,) = jax.make_jaxpr(jax.jit(call))(terms).eqns
                eqns[i] = new.replace(invars=eqn.invars, outvars=eqn.outvars)
    return ClosedJaxpr(closed.jaxpr.replace(eqns=eqns), closed.consts)


def _batched(function: Callable[..., Any], *example: np.ndarray) -> Callable[..., Any]:
    """`function` of any number of rows, by one program that fits in memory."""
    size = len(example[0])
    while True:
        program = jax.jit(jax.vmap(function)).lower(*(a[:size] for a in example)).compile()
        needs = program.memory_analysis()
        if size == 1 or needs is None or needs.temp_size_in_bytes <= _BYTES:
            break
        size = max(1, size * _BYTES // needs.temp_size_in_bytes)

    def call(*arrays: np.ndarray) -> Any:
        count = len(arrays[0])
        if count == size:
            return jax.tree.map(np.asarray, program(*arrays))
        parts = [
            program(*(a.take(start + np.arange(size), 0, mode="clip") for a in arrays))
            for start in range(0, count, size)
        ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    return call


class Violation:
    """Gives values and gradients, tells violations from noise, and counts the effort."""

    def __init__(self, violation: Callable[[Any], Any], box: Box) -> None:
        self._jaxpr, self._size = _traced(violation, box), box.size
        self.evaluations = self.undefined = self.dismissed = 0
        self._verdicts: dict[bytes, bool] = {}
        rows = np.zeros((ROWS, box.size))
        run = jaxpr_as_fun(_extremes_by_index(self._jaxpr))

        def value(x: jax.Array) -> jax.Array:
            return run(x)[0]

        def forward(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jacfwd(lambda x: (value(x),) * 2, has_aux=True)(x)[::-1]

        try:
            self._evaluate = _batched(jax.value_and_grad(value), rows)
        except (ValueError, NotImplementedError):
            # A while loop has only forward derivatives.
            with refusing("JAX cannot differentiate violation", "Write it with jax.numpy."):
                self._evaluate = _batched(forward, rows)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of each row, or -∞ if it is not finite, and its gradient."""
        values, gradients = self._evaluate(x)
        finite = np.isfinite(values)
        self.evaluations += len(x)
        self.undefined += int((~finite).sum())
        return np.where(finite, values, -np.inf), gradients

    @functools.cached_property
    def _disturbed(self) -> Callable[..., Any]:
        example = np.zeros((_DISTURBANCES, self._size)), np.zeros(_DISTURBANCES)
        return _batched(functools.partial(disturbed, self._jaxpr), *example)

    def is_real(self, x: np.ndarray, value: float) -> bool:
        """Whether the value at `x` is positive by more than rounding can explain."""
        if not value > 0:
            return False
        if (key := np.append(x, value).tobytes()) not in self._verdicts:
            phases = np.random.default_rng(0).uniform(0, 2 * np.pi, _DISTURBANCES)
            values = self._disturbed(np.tile(x, (_DISTURBANCES, 1)), phases)
            self._verdicts[key] = bool(abs(values / 2 - value / 2).max() < value / (2 * _MARGIN))
            self.dismissed += not self._verdicts[key]
        return self._verdicts[key]
