"""The claims of Liu and Nain (1991), on product-form networks."""

from . import _applications, _signs, _theorems
from ._case import case_of, cases

CLAIMS = [*_theorems.CLAIMS, *_applications.CLAIMS, *_signs.CLAIMS]
GENERAL_CASES = (cases,)

__all__ = ["CLAIMS", "GENERAL_CASES", "case_of", "cases"]
