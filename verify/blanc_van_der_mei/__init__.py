"""The claims of Blanc and van der Mei (1996), on the power-series algorithm and polling."""

from . import _exact, _example, _other_models, _recursion, _storage
from ._case import case_of, cases

CLAIMS = [
    *_recursion.CLAIMS,
    *_storage.CLAIMS,
    *_example.CLAIMS,
    *_exact.CLAIMS,
    *_other_models.CLAIMS,
]
GENERAL_CASES = (cases,)

__all__ = ["CLAIMS", "GENERAL_CASES", "case_of", "cases"]
