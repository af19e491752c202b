"""Find an overflow in NumPy's integers, by repeating each operation on floats."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


class _WrappedError(Exception):
    """An integer result that differs from the real one."""


def overflows(function: Callable[[Any], Any], counts: Any) -> bool:
    """Whether NumPy overflows in integers that the function computes from these counts."""
    # A function that cannot take a subclass of ndarray keeps its value.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        try:
            function(_watched(counts))
        except _WrappedError:
            return True
    return False


class _Watched(np.ndarray):
    """NumPy integers that raise where an operation overflows, as do those made of them."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        plain = [_plain(x) for x in inputs]
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        # The floats go first, since an operation in place overwrites its input.
        real = _on_floats(ufunc, method, plain, options)
        result = getattr(ufunc, method)(*plain, **options)
        if real is not None and _is_whole(result):
            # Wrapping moves a result by the whole range of its type, and rounding by far less.
            allowed = 2.0 ** (8 * result.itemsize - 1)
            if not (abs(real - result) < allowed).all():
                raise _WrappedError
        return _watched(result)

    def __getitem__(self, index: Any) -> Any:
        return _watched(_plain(self)[index])

    def __iter__(self) -> Iterator[Any]:
        return map(_watched, _plain(self))

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self.item())


def _on_floats(ufunc: Any, method: str, inputs: list[Any], options: dict[str, Any]) -> Any:
    """The same operation on real numbers, or None if it has no such meaning."""
    if ufunc is np.left_shift and method == "__call__":
        return inputs[0] * 2.0 ** np.minimum(inputs[1], 64)
    # A division cannot overflow, and one by zero may be in a branch that `np.where` discards.
    if method == "at" or ufunc in (np.floor_divide, np.remainder, np.fmod, np.divmod):
        return None
    try:
        return getattr(ufunc, method)(*inputs, **{**options, "dtype": float, "out": None})
    except TypeError:
        return None


def _is_whole(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "i"


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Watched) else value


def _watched(value: Any) -> Any:
    return np.asarray(value).view(_Watched) if _is_whole(value) else value
