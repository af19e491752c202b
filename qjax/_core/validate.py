"""Turn what a caller passed into arrays and counts, or refuse it by name."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.arrays import ArrayLike, Flags, Values, constant, is_traced, namespace
from qjax._core.errors import ModelError

# Probabilities that should sum to 1 may miss by this much.
ROUNDING = 1e-9


def require_x64() -> None:
    """Refuse to compute in 32-bit floats, where none of the stated accuracy holds."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ModelError(
            "qjax needs 64-bit floats, and JAX has them off. Set JAX_ENABLE_X64=1, or call "
            "jax.config.update('jax_enable_x64', True) before building the model."
        )


def floats(name: str, value: ArrayLike, shape: tuple[int, ...] | None = None) -> Values:
    """`value` as 64-bit floats. Given a shape, it must have that shape or be one number."""
    require_x64()
    xp = namespace(value)
    try:
        array = xp.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} is not a number or a regular array of numbers. Give rows of equal length."
        ) from None
    array = array.astype(np.float64)
    if shape is None or array.shape == shape:
        return array
    if array.ndim == 0:
        return xp.full(shape, array)
    raise ModelError(f"{name} has shape {array.shape}. Give shape {shape}, or one number for all.")


def probabilities(
    name: str,
    value: ArrayLike,
    shape: tuple[int, ...] | None = None,
    axis: int | tuple[int, ...] = -1,
) -> Values:
    """Like `floats`, for probabilities that are summed along `axis`.

    Narrower floats miss a sum of 1 by far more than `ROUNDING`. A row that is 1 up to the rounding
    of its own type is scaled to 1, by a factor that has no gradient.
    """
    array, xp = floats(name, value, shape), namespace(value)
    given = xp.asarray(value).dtype
    if given.kind != "f" or given.itemsize >= 8 or array.ndim == 0:
        return array
    total = constant(array).sum(axis, keepdims=True)
    slack = float(np.finfo(given).eps) * (1 + xp.sqrt(1.0 * (array != 0).sum(axis, keepdims=True)))
    return array / xp.where(abs(total - 1) <= slack, total, 1.0)


def is_array(node: Any) -> bool:
    """Whether a node of a pytree is a nested list of numbers, which stands for one array."""
    return isinstance(node, list) and all(np.isscalar(x) or is_array(x) for x in node)


def float_tree(name: str, tree: Any) -> Any:
    """The same pytree with lists of numbers as arrays, and every leaf as `floats` gives it."""
    return jax.tree.map(lambda leaf: floats(name, leaf), tree, is_leaf=is_array)


def count(name: str, value: Any, least: int = 0) -> int:
    """`value` as a whole number of at least `least`."""
    if is_traced(value):
        raise ModelError(
            f"{name} is traced, but it sets the size of the computation. Pass a plain integer: "
            "close over it, or mark it static."
        )
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and abs(value) < 2**63 and value == int(value) and value >= least):
        raise ModelError(f"{name} is {value!r}. Give a whole number of {least} or more.")
    return int(value)


def count_or_inf(name: str, value: Any, least: int = 0) -> float:
    """Like `count`, but infinity is allowed."""
    if not is_traced(value) and np.ndim(value) == 0 and value == math.inf:
        return math.inf
    return count(name, value, least)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """`value` as one of these words, in any letter case."""
    word = value.lower() if isinstance(value, str) else repr(value)
    if word not in options:
        raise ModelError(f"{name} is {value!r}. Give one of: {', '.join(options)}.")
    return word


def index(name: str, value: Any, size: int) -> int:
    """`value` as a position among `size` things."""
    position = count(name, value)
    if position >= size:
        raise ModelError(f"{name} is {position}. Give a number from 0 to {size - 1}.")
    return position


def each(name: str, value: Any, size: int, member: str) -> list[Any]:
    """One item for each member: from a sequence of that length, or one value for all."""
    many = isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0
    if isinstance(value, str) or not many:
        return [value] * size
    if len(value) != size:
        raise ModelError(f"{name} has {len(value)} entries. Give {size}, one for each {member}.")
    return list(value if is_traced(value) or isinstance(value, Sequence) else np.asarray(value))


def names(name: str, value: Sequence[str] | None, size: int, member: str) -> tuple[str, ...] | None:
    """Distinct names, one for each member, if any were given."""
    if value is None:
        return None
    given = tuple(str(item) for item in each(name, value, size, member))
    if len(set(given)) < size:
        raise ModelError(f"{name} repeats a name. Give each {member} its own.")
    return given


def no_message(*index: int) -> str:
    """The message of a rule that is judged only under a trace, where it gives NaN and no error."""
    return ""


class Checks:
    """Rules on a model's values. A concrete fault raises; a traced one turns results to NaN."""

    def __init__(self) -> None:
        self._ok: Any = True

    def refuse(self, bad: Flags, message: Callable[..., str | ModelError]) -> None:
        """Refuse wherever `bad` is true. `message` maps the first such index to the refusal."""
        if not isinstance(bad, np.ndarray | np.bool_ | bool):
            self._ok = self._ok & ~jnp.any(bad)
        elif np.any(bad):
            refusal = message(*np.argwhere(np.atleast_1d(bad))[0].tolist()[: np.ndim(bad)])
            raise refusal if isinstance(refusal, ModelError) else ModelError(refusal)

    def nonnegative(self, values: Values, place: Callable[..., str]) -> None:
        """Refuse negative, infinite and NaN values."""
        self.refuse(
            ~((values >= 0) & (values < np.inf)),
            lambda *at: f"{place(*at)} is {values[at]:g}. Give a finite number of 0 or more.",
        )

    def positive(self, values: Values, place: Callable[..., str]) -> None:
        """Refuse zero too."""
        self.refuse(
            ~((values > 0) & (values < np.inf)),
            lambda *at: f"{place(*at)} is {values[at]:g}. Give a finite number above 0.",
        )

    def guard(self, results: Any, model: Any = None) -> Any:
        """The results, or NaN in their place, and in their gradients, if a rule was broken."""
        if self._ok is True:
            return results
        mark = jnp.where(self._ok, 1.0, jnp.nan)
        if model is not None:
            # Reading every parameter carries NaN also to derivatives that are 0 in a valid model.
            mark *= jnp.exp(sum((0 * mark * leaf).sum() for leaf in jax.tree.leaves(model)))
        return jax.tree.map(
            lambda leaf: leaf & self._ok if jnp.result_type(leaf) == jnp.bool_ else leaf * mark,
            results,
        )
