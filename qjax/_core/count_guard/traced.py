"""Find whether a JAX function's result depends on an overflow or on an index out of range.

JAX raises for neither: an integer wraps around, and an index is clamped. So the function is traced
and run again step by step, with a fault code beside each number. A step starts a fault if its
integer result differs from that of the same step on floats, or if its index lies outside its
table. Faults then travel with the numbers, as NaN would if integers and booleans had one. So a
lookup that `jnp.where` discards does no harm. That is why `jax.experimental.checkify` does not
serve: it objects to every such lookup, and to no overflow.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.lax import GatherScatterMode

from qjax._core.arrays import is_traced

# Fault codes. A sound number has 0, and where two faults meet the larger one is kept.
OVERFLOW, OUT_OF_RANGE = np.int8(1), np.int8(2)

_LOOKUPS = {"gather", "dynamic_slice", "dynamic_update_slice"}
# These only rearrange numbers, so the same step rearranges their faults. Leaving one out of this
# list is safe: it would spread a fault to its whole result.
_REARRANGING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"),
    *("slice", "split", "unstack", "concatenate", "stack", "pad"),
}


class _Checked(NamedTuple):
    """An array, and the fault code of each entry. None means that no entry can have a fault."""

    value: Any
    fault: Any = None

    def codes(self) -> Any:
        return np.zeros(np.shape(self.value), np.int8) if self.fault is None else self.fault


def fault_of(function: Callable[[], Any], traced_counts: bool) -> jax.Array | None:
    """The largest fault code in the function's result, or None if it has no step that can fail."""
    finished = False

    def results() -> list[Any]:
        nonlocal finished
        with contextlib.suppress(Exception):
            leaves = jax.tree.leaves(function())
            finished = True
            return [leaf for leaf in leaves if is_traced(leaf)]
        return []

    program = jax.make_jaxpr(results)()
    jaxpr = program.jaxpr
    if not any(map(_can_fail, _varying_steps(program) if traced_counts else jaxpr.eqns)):
        return None
    # A function that branches on a JAX value is traced only that far. All that it had computed
    # and not yet used then stands for its result.
    wanted = jaxpr.outvars if finished else _unused(jaxpr)
    constants = [jax.lax.stop_gradient(x) if is_traced(x) else x for x in program.consts]
    return _worst(_run(jaxpr, [], constants, wanted))


def _variables(atoms: Sequence[Any]) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}


def _unused(jaxpr: Any) -> list[Any]:
    used = _variables([*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)])
    return [variable for step in jaxpr.eqns for variable in step.outvars if variable not in used]


def _varying_steps(program: Any) -> list[Any]:
    """The steps that depend on a traced value. The others, as in `jnp.eye`, read no counts."""
    closed_over = zip(program.jaxpr.constvars, program.consts, strict=True)
    varying, steps = {variable for variable, value in closed_over if is_traced(value)}, []
    for step in program.jaxpr.eqns:
        if varying & _variables(step.invars):
            varying.update(step.outvars)
            steps.append(step)
    return steps


def _can_fail(step: Any) -> bool:
    if inner := list(jaxprs_in_params(step.params)):
        return any(_can_fail(each) for jaxpr in inner for each in jaxpr.eqns)
    return step.primitive.name in _LOOKUPS or _can_overflow(step)


def _can_overflow(step: Any) -> bool:
    """Whether the step computes signed integers. Unsigned ones, as in a hash, wrap on purpose."""
    name = step.primitive.name
    if len(step.outvars) != 1 or name in _REARRANGING or name == "select_n":
        return False
    result, *inputs = (atom.aval.dtype for atom in (*step.outvars, *step.invars))
    if not inputs or not jnp.issubdtype(result, np.signedinteger):
        return False
    if name == "convert_element_type":
        return not np.can_cast(inputs[0], result)
    return all(dtype == result for dtype in inputs)


def _merge(*faults: Any) -> Any:
    present = [fault for fault in faults if fault is not None]
    return functools.reduce(jnp.maximum, present) if present else None


def _worst(arrays: Sequence[_Checked]) -> Any:
    return _merge(*(jnp.max(x.fault, initial=0) for x in arrays if x.fault is not None))


def _spread(x: _Checked, fault: Any) -> _Checked:
    """x with a further fault, which is broadcast to its shape."""
    if fault is None:
        return x
    return _Checked(x.value, jnp.broadcast_to(_merge(x.fault, fault), np.shape(x.value)))


def _run(jaxpr: Any, inputs: Sequence[_Checked], constants: Any, wanted: Any) -> list[_Checked]:
    """The `wanted` variables of a program, with their faults."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    found = dict(zip(variables, [*map(_Checked, constants), *inputs], strict=True))

    def read(atom: Any) -> _Checked:
        return _Checked(atom.val) if isinstance(atom, Literal) else found[atom]

    unused = set(_unused(jaxpr))
    for at, step in enumerate(jaxpr.eqns):
        if not step.outvars:
            continue
        found.update(zip(step.outvars, _step(step, [*map(read, step.invars)]), strict=True))
        # JAX takes an integer power by squaring the base and halving the exponent six times, and
        # then drops both. If some of the exponent was left, as of 64 or of −1, the power is wrong
        # although no step overflowed, unless the base is 1 or −1.
        if step.primitive.name == "shift_right_logical" and at > 1 and step.outvars[0] in unused:
            power, square, rest = (each.outvars[0] for each in jaxpr.eqns[at - 2 : at + 1])
            if square in unused and power.aval.shape == rest.aval.shape:
                wrong = (found[rest].value != 0) & (found[square].value != 1)
                found[power] = _spread(found[power], wrong * OVERFLOW)
                found[square] = _Checked(found[square].value)
    return [*map(read, wanted)]


def _call(program: Any, inputs: Sequence[_Checked]) -> list[_Checked]:
    jaxpr = getattr(program, "jaxpr", program)
    return _run(jaxpr, inputs, getattr(program, "consts", ()), jaxpr.outvars)


def _step(step: Any, inputs: list[_Checked]) -> list[_Checked]:
    """The results of one step, with the faults that they inherit and those that it starts."""
    name, params = step.primitive.name, step.params
    if name in _CONTROL_FLOW:
        return _CONTROL_FLOW[name](step, inputs)
    # A function under `jit`, `checkpoint` or a custom derivative.
    if (inner := params.get("call_jaxpr", params.get("jaxpr"))) is not None:
        formal = getattr(inner, "jaxpr", inner).invars
        if [x.aval.shape for x in formal] == [x.aval.shape for x in step.invars]:
            return _call(inner, inputs)

    def bind(arrays: Any) -> list[Any]:
        results = step.primitive.bind(*arrays, **params)
        return results if step.primitive.multiple_results else [results]

    values = bind([x.value for x in inputs])
    if name in _LOOKUPS:
        return [_lookup(step, inputs, values[0])]
    if all(x.fault is None for x in inputs):
        results = [*map(_Checked, values)]
    elif name in _REARRANGING:
        results = [*map(_Checked, values, bind([x.codes() for x in inputs]))]
    else:
        results = [_spread(_Checked(value), _inherited(step, inputs, value)) for value in values]
    if _can_overflow(step):
        return [_spread(results[0], _overflow(step, [x.value for x in inputs], values[0]))]
    return results


def _inherited(step: Any, inputs: list[_Checked], result: Any) -> Any:
    """The faults that the inputs pass on. In doubt, each one reaches the whole result."""
    name, shape = step.primitive.name, np.shape(result)
    if name == "select_n":
        choice, *cases = inputs
        return _merge(choice.fault, jax.lax.select_n(choice.value, *(x.codes() for x in cases)))
    if name in ("mul", "and") or (name == "or" and result.dtype == bool):
        # A sound 0 decides a product, as in (n < 5) * table[n], and a sound True decides an `or`.
        decided = [(x.value == (name == "or")) & (x.codes() == 0) for x in inputs]
        return _merge(*(x.fault for x in inputs)) * ~(decided[0] | decided[1])
    if "axes" in step.params and len(inputs) == 1 and len(shape) < np.ndim(inputs[0].value):
        return jnp.max(inputs[0].fault, step.params["axes"], initial=0)
    # A step that mixes entries names the axes along which it does so, or holds a program.
    mixes = any(word in key for key in step.params for word in ("ax", "dim", "length"))
    shapes = [np.shape(x.value) for x in inputs]
    aligned = all(
        own == ()
        or (len(own) == len(shape) and all(a in (1, b) for a, b in zip(own, shape, strict=True)))
        for own in shapes
    )
    return _merge(*(x.fault for x in inputs)) if aligned and not mixes else _worst(inputs)


def _overflow(step: Any, inputs: list[Any], result: jax.Array) -> Any:
    """The fault codes of an integer result, from the same step on floats."""
    floats = [jnp.asarray(x, float) for x in inputs]
    # Wrapping moves a result by the whole range of its type, and rounding by far less.
    allowed = 2.0 ** (8 * result.dtype.itemsize - 1)
    if step.primitive.name == "convert_element_type":
        real, allowed = floats[0], 1.0
    elif step.primitive.name == "shift_left":
        real = floats[0] * jnp.where(floats[1] < 0, jnp.nan, 2.0 ** jnp.minimum(floats[1], 64))
    else:
        # A product of matrices names the type of its result, which must now follow the inputs.
        params = {k: None if k.endswith("_element_type") else v for k, v in step.params.items()}
        try:
            real = step.primitive.bind(*floats, **params)
        except TypeError:
            # The other operations on bits take no floats, and cannot overflow.
            return None
    return ~(abs(real - jnp.asarray(result, float)) < allowed) * OVERFLOW


def _lookup(step: Any, inputs: list[_Checked], result: Any) -> _Checked:
    """The result of reading or writing at an index, which has a fault where that is outside."""
    name, params = step.primitive.name, step.params
    table = inputs[0]
    if name == "gather":
        # The same gather from the table's faults, filling in a code where it falls outside.
        index, fill = inputs[1], params["fill_value"]
        filling = params["mode"] == GatherScatterMode.FILL_OR_DROP
        # Clipping and filling are the user's own choices, but not the default fill of integers.
        chosen = filling and not (result.dtype.kind == "i" and fill == np.iinfo(result.dtype).min)
        if params["mode"] != GatherScatterMode.CLIP:
            code = 0 if chosen else int(OUT_OF_RANGE)
            params = {**params, "mode": GatherScatterMode.FILL_OR_DROP, "fill_value": code}
        read = _Checked(result, step.primitive.bind(table.codes(), index.value, **params))
        if index.fault is None:
            return read
        slices = params["dimension_numbers"].offset_dims
        return _spread(read, jnp.expand_dims(jnp.max(index.fault, -1, initial=0), slices))
    arrays = inputs[: 1 if name == "dynamic_slice" else 2]
    starts = inputs[len(arrays) :]
    sizes = np.shape(result if name == "dynamic_slice" else inputs[1].value)
    outside = False
    for start, size, length in zip(starts, sizes, np.shape(table.value), strict=True):
        outside = outside | (start.value < 0) | (start.value > length - size)
    fault = None
    if any(x.fault is not None for x in arrays):
        codes = [x.codes() for x in arrays]
        fault = step.primitive.bind(*codes, *(x.value for x in starts), **params)
    return _spread(_Checked(result, fault), _merge(outside * OUT_OF_RANGE, _worst(starts)))


def _filled(arrays: Sequence[_Checked]) -> list[_Checked]:
    """The same with explicit codes, since a loop or a branch must keep one structure."""
    return [_Checked(x.value, x.codes()) for x in arrays]


def _cond(step: Any, inputs: list[_Checked]) -> list[_Checked]:
    choice, *operands = inputs
    branches = [lambda p=p: _filled(_call(p, operands)) for p in step.params["branches"]]
    return [_spread(x, choice.fault) for x in jax.lax.switch(choice.value, branches)]


def _while(step: Any, inputs: list[_Checked]) -> list[_Checked]:
    params = step.params
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def test(carry: list[_Checked]) -> _Checked:
        return _call(params["cond_jaxpr"], [*inputs[:first], *carry])[0]

    def tested(carry: list[_Checked]) -> list[_Checked]:
        # A fault in the decision to go on reaches all that the loop carries.
        fault = _worst([test(carry)])
        return _filled([_spread(x, fault) for x in carry])

    return jax.lax.while_loop(
        lambda carry: test(carry).value,
        lambda carry: tested(_call(params["body_jaxpr"], [*inputs[first:second], *carry])),
        tested(inputs[second:]),
    )


def _scan(step: Any, inputs: list[_Checked]) -> list[_Checked]:
    params = step.params
    body = getattr(params["jaxpr"], "jaxpr", params["jaxpr"])

    def unsliced(inner: Sequence[Any], outer: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(inner, outer, strict=True))

    # The inputs are constants, then the carry, then the arrays that lose their leading axis.
    carried, end = unsliced(body.outvars, step.outvars), unsliced(body.invars, step.invars)

    def advance(carry: list[_Checked], row: list[_Checked]) -> tuple[Any, Any]:
        results = _filled(_call(params["jaxpr"], [*inputs[: end - carried], *carry, *row]))
        return results[:carried], results[carried:]

    start, rows = _filled(inputs[end - carried : end]), _filled(inputs[end:])
    last, stacked = jax.lax.scan(advance, start, rows, params["length"], params["reverse"])
    return [*last, *stacked]


_CONTROL_FLOW = {"cond": _cond, "while": _while, "scan": _scan}
