"""The objective and the constraints, evaluated together with their gradients."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._core.errors import ModelError
from qjax._descent.domain import Domain
from qjax._descent.layout import Layout

Function = Callable[[Any], Any]

# How many points are tried when the start is not finite.
_START_TRIALS = 200


class Terms(NamedTuple):
    """What an objective returns when its constraints share its work, such as one solve.

    `inequalities` must be 0 or less and `equalities` 0. Each is an array or a list of them.
    """

    value: Any
    inequalities: Any = ()
    equalities: Any = ()


@dataclasses.dataclass(frozen=True)
class Point:
    """x, the terms there (objective, inequalities, equalities) and their Jacobian."""

    x: np.ndarray
    terms: np.ndarray
    jacobian: np.ndarray


class NoStartError(ModelError):
    """No point was found at which the objective and the constraints are finite."""


class _ShapeError(ModelError):
    """A fault in the functions themselves, which no other point would cure."""


class Problem:
    """Evaluates points. With `jit`, all terms and gradients are one function, traced once."""

    def __init__(
        self,
        layout: Layout,
        objective: Callable[..., Any],
        inequalities: Function | None,
        equalities: Function | None,
        sign: float,
        jit: bool,
    ) -> None:
        self._constraints = {"inequalities": inequalities, "equalities": equalities}
        for name, function in {"objective": objective, **self._constraints}.items():
            if not callable(function) and (function is not None or name == "objective"):
                raise ModelError(f"{name} is not a function. Give a function of the variables.")
        self.layout, self.sign, self._objective = layout, sign, objective
        self._compiled = jax.jit(self._traced) if jit else None
        self.inequalities = 0
        self.restart()

    def restart(self, *given: Any) -> None:
        """Forget the last search. In the next, the objective takes `given` after the variables."""
        self._given = given
        self._refusal: ModelError | None = None
        self.evaluations = 0
        # Whether the objective was -inf at a point that met the constraints.
        self.unbounded = False

    def _terms(self, leaves: list[Any], given: tuple[Any, ...]) -> list[Any]:
        x = self.layout.tree(leaves)
        returned = self._objective(x, *given)
        terms = returned if isinstance(returned, Terms) else Terms(returned)
        if not isinstance(terms.value, int | float) and getattr(terms.value, "shape", None) != ():
            shape = getattr(terms.value, "shape", None)
            found = f"shape {shape}" if shape else f"a {type(terms.value).__name__}"
            raise _ShapeError(
                f"objective returned {found}. Return one number, or optimize.Terms to add "
                "constraints."
            )
        parts = [_arrays("objective", terms.value)]
        for name, function in self._constraints.items():
            extra = [] if function is None else _arrays(name, function(x))
            parts.append(_arrays(name, getattr(terms, name), optional=True) + extra)
        self.inequalities = sum(part.size for part in parts[1])
        return [array for part in parts for array in part]

    def _traced(self, x: jax.Array, given: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        def flat(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            parts = self._terms(self.layout.split(x), given)
            terms = jnp.concatenate([part.ravel() for part in parts])
            return terms, terms

        return jax.jacrev(flat, has_aux=True)(x)

    def _eagerly(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        leaves = jax.device_put(self.layout.split(x))
        parts, pull = jax.vjp(lambda leaves: self._terms(leaves, self._given), leaves)
        outputs = Layout(parts)
        rows = [self.layout.join(pull(outputs.split(row))[0]) for row in np.eye(outputs.size)]
        return np.array(rows), outputs.start

    def at(self, x: np.ndarray) -> Point | None:
        """The point x, or None if any term or gradient there is not finite."""
        self.evaluations += 1
        variables = x[: self.layout.size]
        if self._compiled is not None:
            rows, values = self._compiled(variables, self._given)
        else:
            try:
                rows, values = self._eagerly(variables)
            except _ShapeError:
                raise
            except ModelError as refusal:
                self._refusal = self._refusal or refusal
                return None
        terms, jacobian = np.array(values), np.zeros((len(values), len(x)))
        jacobian[:, : len(variables)] = np.asarray(rows)
        terms[0] *= self.sign
        jacobian[0] *= self.sign
        if terms[0] == -np.inf and not self.excess(terms).any():
            self.unbounded = True
        finite = np.isfinite(terms).all() and np.isfinite(jacobian).all()
        return Point(x, terms, jacobian) if finite else None

    def excess(self, terms: np.ndarray) -> np.ndarray:
        """How far each constraint is from being met, in its own units."""
        edge = 1 + self.inequalities
        return np.concatenate([np.maximum(terms[1:edge], 0.0), np.abs(terms[edge:])])

    def first_point(self, domain: Domain) -> Point:
        """The start, or else the first finite point that a search of the domain finds."""
        for x in _candidates(domain):
            if (point := self.at(x)) is not None:
                self.unbounded = False
                return point
        cause = f" The first refusal was: {self._refusal}" if self._refusal else ""
        raise NoStartError(
            "start: the objective, a constraint or a gradient is not finite there, nor at "
            f"{_START_TRIALS} other points within the bounds. Start where the model is stable, or "
            f"widen the bounds.{cause}"
        )


def _arrays(name: str, tree: Any, optional: bool = False) -> list[jax.Array]:
    leaves = jax.tree.leaves(tree)
    kinds = {getattr(leaf, "dtype", np.dtype(type(leaf))).kind for leaf in leaves}
    if kinds - set("fiu") or (tree is None and not optional):
        raise _ShapeError(
            f"{name} returned something other than real numbers. Return a difference such as "
            "time - target, not a comparison."
        )
    return [jnp.asarray(leaf, np.float64) for leaf in leaves]


def _candidates(domain: Domain) -> Iterator[np.ndarray]:
    """The start, then points ever further from it. Stable models tend to lie near a corner."""
    start = domain.start
    yield start
    domain.calibrate(start)
    random = np.random.default_rng(0)
    scale = domain.scale(start)
    for trial in range(_START_TRIALS):
        decades = 0.5 + 12 * (trial / _START_TRIALS) ** 2
        if trial % 4 < 2:
            up, shrink = np.full(len(start), trial % 4 == 1), np.full(len(start), 10**-decades)
        else:
            up = random.random(len(start)) < 0.5
            shrink = 10 ** -random.uniform(0, decades, len(start))
        end = np.where(up, domain.high, domain.low)
        # Rates and times given no bounds are still of one sign, so mostly stop short of zero.
        if trial % 8 >= 2:
            end = np.where(np.isinf(end) & (np.where(up, -start, start) > 0), 0.0, end)
        far = start + np.where(up, scale, -scale) * (1 / shrink - 1)
        finite = np.where(np.isinf(end), 0.0, end)
        yield domain.project(np.where(np.isinf(end), far, finite + (start - finite) * shrink))
