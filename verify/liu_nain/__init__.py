"""The claims of Liu and Nain (1991), on product-form networks."""

from . import _applications, _distributions, _signs, _solutions, _theorems, _times
from ._cases import case_of, cases, second_order_cases

_LIBRARY = [*_solutions.GENERAL, *_distributions.GENERAL]
_PRODUCT_FORM = [
    *_LIBRARY,
    *_solutions.PARTICULAR,
    *_distributions.PARTICULAR,
    *_theorems.CLAIMS,
    *_applications.CLAIMS,
    *_signs.CLAIMS,
]
CLAIMS = [*map(_times.without_patience, _PRODUCT_FORM), _times.CLAIM]
GENERAL_CASES = (cases, second_order_cases, *(claim.cases for claim in (*_LIBRARY, _times.CLAIM)))

__all__ = ["CLAIMS", "GENERAL_CASES", "case_of", "cases"]
