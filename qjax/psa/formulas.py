"""The formulas of Blanc and van der Mei (1996), written out. None of them uses autodiff.

- `derivative_series`: the recursions (7)-(11) and (15)-(22).
- `coefficient_count`, `storage` and `max_terms`: their cost, (24)-(26).
"""

from qjax.psa._derivative_recursion import DerivativeSeries, derivative_series
from qjax.psa._storage import coefficient_count, max_terms, storage

__all__ = ["DerivativeSeries", "coefficient_count", "derivative_series", "max_terms", "storage"]
