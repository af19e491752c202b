"""Local optimization of any JAX function. It knows nothing of models or files.

A queueing objective is undefined where the model is unstable, has a pole at that edge, and mixes
variables of very different sizes. So the search is a Python loop that rejects points that are not
finite, and it judges every distance relative to the variables. From the outside in:

- `driver` checks the arguments. `layout` flattens the variables, and `problem` evaluates the
  objective and the constraints with their gradients. `series` repeats a search with other data.
- `lagrangian` handles general constraints by the method of multipliers. Each of its rounds
  minimizes one augmented Lagrangian, the `merit` function.
- `search` does that over the `domain`, a box and simplices, by an active-set method. It picks the
  `face` of free variables, preconditions by the `curvature` measured there, takes a `direction`
  from Optax, and runs a `line_search` along it.

The residual is the relative length of the Newton step on the face. With n free variables, one
measurement of the curvature costs about 2n gradients and O(n³) arithmetic.

References:
    Nocedal and Wright (2006), Numerical Optimization, second edition, chapters 3, 7 and 17.
"""

from qjax._descent.domain import Simplex
from qjax._descent.driver import maximize, minimize, require_tolerance
from qjax._descent.problem import NoStartError, Terms
from qjax._descent.result import Result
from qjax._descent.series import Series

__all__ = [
    "NoStartError",
    "Result",
    "Series",
    "Simplex",
    "Terms",
    "maximize",
    "minimize",
    "require_tolerance",
]
