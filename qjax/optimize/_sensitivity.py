"""Which parameters of a model file matter most to a result."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qjax._core.errors import ModelError, naming
from qjax.optimize._goal import vocabulary

if TYPE_CHECKING:
    from qjax.files import ModelFile


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """A quantity and its derivatives. Both tables start with the largest |elasticity|.

    Attributes:
        of: the quantity, as an expression.
        value: its value y.
        gradient: ∂y/∂x by the path of each parameter x.
        elasticity: (x/y)·∂y/∂x by path. It is None if y is 0, and the order is then by |∂y/∂x|.
        converged: whether the model's solver reached its accuracy.
    """

    of: str
    value: float
    gradient: dict[str, float]
    elasticity: dict[str, float | None]
    converged: bool


def sensitivity(model_file: "ModelFile", of: str) -> Sensitivity:
    """Differentiate a path, or arithmetic over paths, in every parameter by one reverse pass.

    In a row of probabilities that sums to 1, the other entries give way in proportion, as they
    do in `ModelFile.with_values`.

    >>> from qjax import files, optimize
    >>> file = files.from_document(
    ...     {"classes": {"api": {"arrival_rate": 2}}, "stations": {"db": {"demand": 0.25}}}
    ... )
    >>> found = optimize.sensitivity(file, "classes.api.response_time")
    >>> {path: round(elasticity, 9) for path, elasticity in found.elasticity.items()}
    {'stations.db.demand': 2.0, 'classes.api.arrival_rate': 1.0}
    """
    parameters = model_file.parameters
    with naming(model_file.source):
        expression = vocabulary(model_file).expression(of, "the quantity to differentiate")
        evaluate = model_file.evaluator(parameters, expression.paths)

        def quantity(vector: jax.Array) -> tuple[Any, Any]:
            numbers, converged = evaluate(vector)
            return expression.evaluate(numbers.__getitem__), converged

        both = jax.jit(jax.value_and_grad(quantity, has_aux=True))
        (value, converged), partials = jax.device_get(both(np.array([*parameters.values()], float)))
        value, gradient = float(value), dict(zip(parameters, partials.tolist(), strict=True))
        _require_finite(model_file, expression.text, value, gradient)
    for row, exact in model_file.simplices:
        if exact:
            gradient |= _against_the_rest(row, parameters, gradient)
    weight = {
        p: parameters[p] * partial / value if value else partial for p, partial in gradient.items()
    }
    # Rounding keeps parameters that tie in the order of the file.
    order = sorted(gradient, key=lambda path: -abs(float(f"{weight[path]:.10e}")))
    return Sensitivity(
        of=expression.text,
        value=value,
        gradient={path: gradient[path] for path in order},
        elasticity={path: weight[path] if value else None for path in order},
        converged=bool(converged),
    )


def _require_finite(
    model_file: "ModelFile", text: str, value: float, gradient: dict[str, float]
) -> None:
    if not math.isfinite(value):
        # A traced solve can only give NaN. A concrete one raises the reason, if it is the model.
        model_file.solve()
        raise ModelError(
            f"{text} has no finite value in this model. Look for a division by 0, an overflow, "
            "or a log or root of a number that is not positive."
        )
    if not all(map(math.isfinite, gradient.values())):
        raise ModelError(
            f"{text} has no finite derivative in this model. Look for a root or a power of "
            "something that is 0, and move that away from 0."
        )


def _against_the_rest(
    row: tuple[str, ...], parameters: dict[str, float], gradient: dict[str, float]
) -> dict[str, float]:
    """The derivative in each probability, when the rest of its row gives way in proportion."""
    if len(row) == 1:
        return {row[0]: 0.0}
    others = 1 - np.eye(len(row))
    shares = others * [parameters[path] for path in row]
    shares = np.where(shares.any(1, keepdims=True), shares, others)
    partials = np.array([gradient[path] for path in row])
    return dict(zip(row, (partials - shares @ partials / shares.sum(1)).tolist(), strict=True))
