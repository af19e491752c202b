"""Run a traced function with the rounding of every operation disturbed.

This is stochastic arithmetic. Moving the inputs would not do: 1 + x rounds to 1 for every small x,
so an error can be as smooth as a true value. Disturbing that 1 shows how little of x is left.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

# Each result moves by up to this many machine epsilons: eight times its worst rounding error.
_EPSILONS = 4.0

_EXACT = frozenset(
    """abs argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate copy cummax
    cummin device_put dynamic_slice dynamic_update_slice eq floor gather ge gt iota is_finite le lt
    max min ne neg nextafter optimization_barrier pad reduce_max reduce_min reshape rev round
    scatter select_n sign slice sort split squeeze stack stop_gradient tile top_k transpose
    unstack""".split()  # noqa: SIM905
)
_SUMS = frozenset({"reduce_sum", "dot_general", "cumsum", "reduce_prod", "cumprod"})
_ARITHMETIC = frozenset({"add", "add_any", "sub", "mul", "div", "integer_pow", "square"})
_LEAVE_RANGE = frozenset({"mul", "div", "integer_pow", "square", "exp", "exp2", "pow"})
_ONE_ROUNDING = _ARITHMETIC | _LEAVE_RANGE | {"log", "log1p", "sqrt", "convert_element_type"}
# Whole algorithms whose steps are not disturbed one by one. Each counts as a long sum.
_OPAQUE = frozenset({"custom_linear_solve", "custom_vmap_call", "pure_callback"})
_OPAQUE_TERMS = 256
_CALLS = frozenset(
    {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _whole(value: Any) -> Any:
    """Whether it is a whole number so small that sums of products of such are exact."""
    xp: Any = np if isinstance(value, np.ndarray) else lax
    return (xp.floor(value) == value) & (
        xp.abs(value) < 2.0 ** (jnp.finfo(value.dtype).nmant / 2.5)
    )


class _Disturbed:
    """Evaluates jaxprs. A `phase` picks the disturbances, and None means none."""

    def __init__(self, phase: Any) -> None:
        self._phase, self._used = phase, 1

    def run(self, closed: Any, *args: Any) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        known.update(zip(jaxpr.invars, args, strict=True))

        def read(var: Any) -> Any:
            aval = var.aval
            return np.asarray(var.val, aval.dtype) if isinstance(var, Literal) else known[var]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._apply(eqn, [*map(read, eqn.invars)]), strict=True))
        return [*map(read, jaxpr.outvars)]

    def _apply(self, eqn: Any, args: list[Any]) -> Sequence[Any]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], *args)
        if name == "xla_metadata_value":
            # The hint is meant for a call, and calls are inlined here.
            return args
        if name == "scan":
            return self._scan(eqn, args)
        if name == "while" and self._phase is not None:
            return self._while(eqn, args)
        if name == "cond" and params.get("branches_platforms") is None:
            branches = [jax.tree_util.Partial(self.run, each) for each in params["branches"]]
            return lax.switch(args[0], branches, *args[1:])
        exact = self._phase is None or name in _EXACT
        if name == "convert_element_type":
            exact = exact or params["new_dtype"] == np.float64
        given = args
        if not exact and name not in _ONE_ROUNDING:
            # Terms may cancel inside a sum or a linear solve. That acts as an error in its inputs.
            args = [
                jnp.where(_whole(arg), arg, self._shaken(arg)) if _is_float(arg) else arg
                for arg in args
            ]
        results = eqn.primitive.bind(*args, **params)
        results = results if eqn.primitive.multiple_results else [results]
        return [y if exact or not _is_float(y) else self._rounded(eqn, given, y) for y in results]

    def _shaken(self, y: Any, roundings: float = 1.0) -> Any:
        # Sines of distinct multiples of one random phase are uncorrelated, and cheap to compile.
        multiples: Any = float(self._used)
        if y.size > 1:
            multiples = (multiples + lax.iota(np.float64, y.size)).reshape(y.shape)
        self._used += y.size
        size = _EPSILONS * roundings * float(jnp.finfo(y.dtype).eps)
        return y * (1 + size * lax.sin(self._phase * multiples)).astype(y.dtype)

    def _rounded(self, eqn: Any, args: list[Any], y: Any) -> Any:
        name, floats = eqn.primitive.name, [arg for arg in args if _is_float(arg)]
        moved = self._shaken(y, max(1.0, _terms(eqn) / 16))
        if name in _LEAVE_RANGE:
            # An underflow or overflow stands for any number beyond the range: try the nearest.
            limits, ordinary = jnp.finfo(y.dtype), True
            for arg in floats:
                ordinary &= lax.is_finite(arg) & (name.startswith("exp") or arg != 0)
            nearest = jnp.copysign(jnp.clip(abs(moved), limits.tiny, limits.max), y)
            moved = jnp.where(ordinary, nearest, moved)
        if name in _ARITHMETIC or name in _SUMS:
            # Counts kept in floats are exact, and are compared and truncated as such.
            counts = _whole(y)
            for arg in floats:
                counts &= _whole(arg).all() if name in _SUMS else _whole(arg)
            moved = jnp.where(counts, y, moved)
        return moved

    def _scan(self, eqn: Any, args: list[Any]) -> list[Any]:
        body = eqn.params["jaxpr"]
        carried = sum(
            var.aval.ndim == aval.ndim
            for var, aval in zip(eqn.outvars, body.out_avals, strict=True)
        )
        whole = sum(
            np.ndim(arg) == aval.ndim for arg, aval in zip(args, body.in_avals, strict=True)
        )
        fixed, start, rows = args[: whole - carried], args[whole - carried : whole], args[whole:]

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(body, *fixed, *carry, *row)
            return results[:carried], results[carried:]

        last, stacked = lax.scan(step, start, rows, eqn.params["length"], eqn.params["reverse"])
        return [*last, *stacked]

    def _while(self, eqn: Any, args: list[Any]) -> list[Any]:
        """A disturbed loop may never meet its tolerance, so a plain twin says when to stop."""
        test, body, plain = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"], _Disturbed(None)
        carried = len(eqn.outvars)
        edges = [0, len(test.in_avals) - carried, len(args) - carried, len(args)]
        for_test, for_body, start = (args[a:b] for a, b in itertools.pairwise(edges))
        return lax.while_loop(
            lambda pair: plain.run(test, *for_test, *pair[0])[0],
            lambda pair: (
                plain.run(body, *for_body, *pair[0]),
                self.run(body, *for_body, *pair[1]),
            ),
            (start, start),
        )[1]


def _terms(eqn: Any) -> int:
    """How many terms an operation gathers into each result."""
    if eqn.primitive.name in _OPAQUE:
        return _OPAQUE_TERMS
    if eqn.primitive.name not in _SUMS:
        return 1
    params = eqn.params
    if "dimension_numbers" in params:
        axes = params["dimension_numbers"][0][0]
    else:
        axes = params["axes"] if "axes" in params else [params["axis"]]
    return math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)


def disturbed(jaxpr: Any, x: Any, phase: Any) -> Any:
    """The one result of `jaxpr` at `x`, under the rounding errors that `phase` picks."""
    return _Disturbed(phase).run(jaxpr, x)[0]
