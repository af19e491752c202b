"""The autodiff route: measures of a network through public functions, in both modes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qjax import bcmp

from .._compiling import QUICK
from .._modes import Modes

# Gives named arrays from a network and one static option.
Measures = Callable[[bcmp.Network, Any], dict[str, Any]]


def rising(count: np.ndarray) -> np.ndarray:
    """The nondecreasing f of section 4.1."""
    return np.sqrt(count) + (count >= 2)


def of_state(n: np.ndarray) -> dict[str, np.ndarray]:
    """Functions of the counts (S, M, R), most of which no polynomial gives."""
    mix = np.sin(np.arange(1.0, n[0].size + 1))
    total = n.sum(2)
    return {
        "general": np.exp(np.cos(n.reshape(len(n), -1) @ mix)) + n.max((1, 2)),
        "group": rising(total[:, ::2].sum(1)),
        "cells": rising(n),
        "queue_length": n,
        "queues": total,
        # Whether two or more are there: of each class, and last of all classes.
        "several": np.dstack([n, total]) > 1,
    }


def fields_of(solution: bcmp.Solution) -> dict[str, Any]:
    """Every field of a solution that holds an array, including any that it gains later."""
    return {name: value for name, value in vars(solution).items() if isinstance(value, jax.Array)}


@functools.partial(jax.jit, static_argnums=1)
def listed(net: bcmp.Network, cutoff: int) -> dict[str, Any]:
    """The means of `of_state`."""
    shapes = {k: v.shape[1:] for k, v in of_state(np.zeros((1, *net.service_time.shape))).items()}
    flat = bcmp.Batched(lambda n: np.hstack([v.reshape(len(n), -1) for v in of_state(n).values()]))
    means = bcmp.expectation(net, flat, cutoff).value
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    return {
        name: means[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


@functools.partial(jax.jit, static_argnums=1)
def solved(net: bcmp.Network, method: str) -> dict[str, Any]:
    """The fields of the solution, and the stations' totals."""
    fields = fields_of(bcmp.solve(net, method=method))
    return fields | {"queues": fields["queue_length"].sum(1)}


@functools.partial(jax.jit, static_argnums=1)
def visits(net: bcmp.Network, _: None) -> dict[str, Any]:
    """The visit ratios."""
    return {"visits": bcmp.visit_ratios(net)}


def _derivatives(
    measures: Measures, option: Any, order: int, net: Any, tangent: Any, cotangent: Any
) -> tuple[Any, Any, Any]:
    """The values, their derivatives along the tangent, and the cotangent's gradients, by order."""

    def values(net: bcmp.Network) -> Any:
        return measures(net, option)

    def forward(net: bcmp.Network) -> Any:
        return jax.jvp(values, (net,), (tangent,))

    def reverse(net: bcmp.Network) -> Any:
        return jax.vjp(values, net)[1](cotangent)[0]

    if order == 1:
        # Reverse mode is the transpose of the linearized function, so one solve serves both modes.
        value, push = jax.linearize(values, net)
        return value, [push(tangent)], [jax.linear_transpose(push, net)(cotangent)[0]]
    (value, first), (_, second) = jax.jvp(forward, (net,), (tangent,))
    gradient, pull_back = jax.vjp(reverse, net)
    return value, [first, second], [gradient, pull_back(tangent)[0]]


_program = jax.jit(_derivatives, static_argnums=(0, 1, 2))
_quick_program = jax.jit(_derivatives, static_argnums=(0, 1, 2), compiler_options=QUICK)


def inner(first: Any, second: Any) -> Any:
    """The inner product of two pytrees of one structure."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum((np.asarray(a) * b).sum() for a, b in pairs)


class Derivatives:
    """The derivatives of some measures of one network up to `order`, from one compiled program.

    A `quick` program is not optimized, which suits a large one that runs only a few times.
    """

    def __init__(
        self,
        measures: Measures,
        option: Any,
        net: bcmp.Network,
        order: int = 1,
        quick: bool = False,
    ) -> None:
        self._run: Callable[[Any, Any], Any] = functools.partial(
            _quick_program if quick else _program, measures, option, order, net
        )
        shapes = jax.eval_shape(lambda net: measures(net, option), net)
        self._zeros = {name: np.zeros(value.shape) for name, value in shapes.items()}
        self._gradients: dict[tuple[str, bytes], Any] = {}

    def forward(self, tangent: Any) -> list[dict[str, np.ndarray]]:
        """The values, and then their derivatives of each order along the tangent."""
        values, slopes, _ = self._run(tangent, self._zeros)
        return jax.tree.map(np.asarray, [values, *slopes])

    def reverse(self, name: str, weights: np.ndarray, tangent: Any, order: int = 1) -> float:
        """The derivative along the tangent of one measure's weighted sum."""
        key = name, weights.tobytes()
        # A gradient serves every tangent, but a product with the Hessian only its own.
        if order == 1 and key in self._gradients:
            return inner(self._gradients[key], tangent)
        gradients = self._run(tangent, self._zeros | {name: np.asarray(weights)})[2]
        self._gradients[key] = gradients[0]
        return inner(gradients[order - 1], tangent)

    def modes(
        self, name: str, pick: Callable[[Any], Any], tangent: Any, order: int = 1
    ) -> tuple[Any, list[Modes]]:
        """The linear function `pick` of a measure, and its derivatives up to `order`."""
        value, *slopes = (pick(found[name]) for found in self.forward(tangent))
        shape = self._zeros[name].shape
        rows = np.array([np.ravel(pick(unit.reshape(shape))) for unit in np.eye(math.prod(shape))])

        def reverse(order: int) -> np.ndarray:
            found = [self.reverse(name, row.reshape(shape), tangent, order) for row in rows.T]
            return np.reshape(found, np.shape(value))

        return value, [Modes(slopes[k], reverse(k + 1)) for k in range(order)]


class EagerDerivatives(Derivatives):
    """The first derivatives of every field of `solve`, with no `jit` around it."""

    def __init__(self, net: bcmp.Network) -> None:
        values, push = jax.linearize(lambda net: fields_of(bcmp.solve(net)), net)
        pull = jax.linear_transpose(push, net)
        self._run = lambda tangent, cotangent: (values, [push(tangent)], pull(cotangent))
        self._zeros = {name: np.zeros(value.shape) for name, value in values.items()}
        self._gradients = {}
