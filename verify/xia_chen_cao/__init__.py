"""The claims of Xia, Chen and Cao (2009), on closed networks with state-dependent rates."""

from . import _differences, _examples, _factors, _online, _optimality
from ._case import case_of, cases

CLAIMS = [
    *_factors.CLAIMS,
    *_differences.CLAIMS,
    *_optimality.CLAIMS,
    *_examples.CLAIMS,
    *_online.CLAIMS,
]
GENERAL_CASES = (cases,)

__all__ = ["CLAIMS", "GENERAL_CASES", "case_of", "cases"]
