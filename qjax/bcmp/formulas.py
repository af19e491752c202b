"""The derivatives of Liu and Nain (1991) as covariances. None of them uses autodiff.

Each `by_...` function gives ∂E[Φ]/∂x for one parameter x, and takes:

- `phi` and `cutoff`, as `bcmp.expectation` does;
- `partial`, the function ∂Φ/∂x, with the same arguments as Φ. It is required when Φ takes the
  network, and is 0 otherwise.

The formulas divide by x, so they refuse x = 0, where `jax.grad` still works.
"""

from qjax.bcmp._formulas.applications import (
    cost_by_time,
    delay_throughput_by_class_time,
    log_constant_by_time,
    queue_length_by_class_time,
    queue_length_by_time_twice,
    routing_for_visits,
    sharing_throughput_by_class_time,
    throughput_by_time,
)
from qjax.bcmp._formulas.theorems import (
    by_arrival_factor,
    by_arrival_rate,
    by_chain_rate,
    by_class_time,
    by_demand,
    by_rate,
    by_time,
    by_time_twice,
    by_visits,
    visits_by_arrival_rate,
)

__all__ = [
    "by_arrival_factor",
    "by_arrival_rate",
    "by_chain_rate",
    "by_class_time",
    "by_demand",
    "by_rate",
    "by_time",
    "by_time_twice",
    "by_visits",
    "cost_by_time",
    "delay_throughput_by_class_time",
    "log_constant_by_time",
    "queue_length_by_class_time",
    "queue_length_by_time_twice",
    "routing_for_visits",
    "sharing_throughput_by_class_time",
    "throughput_by_time",
    "visits_by_arrival_rate",
]
