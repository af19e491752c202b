"""The claims of Jordan and Varaiya (1991), on loss networks."""

from . import _design, _extensions, _figures, _region, _sensitivities
from ._case import case_of, cases

CLAIMS = [
    *_sensitivities.CLAIMS,
    *_region.CLAIMS,
    *_design.CLAIMS,
    *_figures.CLAIMS,
    *_extensions.CLAIMS,
]
GENERAL_CASES = (cases,)

__all__ = ["CLAIMS", "GENERAL_CASES", "case_of", "cases"]
