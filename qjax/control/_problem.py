"""A network that carries its cost, as a model file states it."""

from collections.abc import Sequence
from typing import Any

import jax

from qjax._core import validate
from qjax._core.arrays import ArrayLike
from qjax._core.errors import ModelError
from qjax._core.pytree import static
from qjax.control._chain import CRITERIA
from qjax.control._cost import Function
from qjax.control._model import Network


class Problem(Network):
    """A network together with what it should minimize. `qjax.load` gives one for a control file.

    It serves wherever a `Network` does, as in `control.solve(problem, problem.cost)`.

    Attributes:
        cost: a function cost(n, mu), or None. What a `jax.tree_util.Partial` binds is a leaf.
        criterion: "customer" or "time".
    """

    cost: Function | None
    criterion: str = static()

    def __init__(
        self,
        routing: ArrayLike,
        population: int,
        rates: Any = 1.0,
        *,
        server_names: Sequence[str] | None = None,
        cost: Function | None = None,
        criterion: str = "customer",
    ) -> None:
        if not (cost is None or callable(cost)):
            raise ModelError(f"cost is a {type(cost).__name__}. Give a function cost(n, mu).")
        if not (cost is None or isinstance(cost, jax.tree_util.Partial)):
            cost = jax.tree_util.Partial(cost)
        self._set(cost=cost, criterion=validate.choice("criterion", criterion, CRITERIA))
        super().__init__(routing, population, rates, server_names=server_names)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed, checked like a new problem."""
        own = {key: changes.pop(key, getattr(self, key)) for key in ("cost", "criterion")}
        return Problem(**vars(super().replace(**changes)) | own)
