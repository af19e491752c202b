"""The algorithms that solve a network, and the choice among them.

An algorithm is a module with the members of `Algorithm`. To add one, write its file and list it in
`ALGORITHMS`.
"""

from qjax._core import size_limits
from qjax.bcmp._methods import (
    abandonment,
    convolution,
    flow_equivalent,
    linearizer,
    mva,
    schweitzer,
)
from qjax.bcmp._methods.interface import Algorithm, ExactAlgorithm
from qjax.bcmp._model import Network

EXACT: tuple[ExactAlgorithm, ...] = (mva, convolution)
# The algorithms that each value of `method` allows.
ALGORITHMS: dict[str, tuple[Algorithm, ...]] = {
    "exact": (*EXACT, flow_equivalent, abandonment),
    "schweitzer": (schweitzer,),
    "linearizer": (linearizer,),
}


def for_means(net: Network, method: str) -> Algorithm:
    """The algorithm of this method that finds the means with the least work."""
    return size_limits.cheapest({a: a.cost(net) for a in ALGORITHMS[method] if a.applies(net)})


def for_second_moments(net: Network) -> ExactAlgorithm:
    """The algorithm that finds the second moments with the least work."""
    costs = {a: a.second_moments_cost(net) for a in EXACT if a.applies(net)}
    return size_limits.cheapest({a: cost for a, cost in costs.items() if cost is not None})
