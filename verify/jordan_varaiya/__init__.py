"""The claims of Jordan and Varaiya (1991), on loss networks."""

from . import _design, _extensions, _figures, _region, _results, _searches, _sensitivities
from ._case import case_of, cases, jacobian_cases, moment_cases

CLAIMS = [
    *_results.CLAIMS,
    *_searches.CLAIMS,
    *_sensitivities.CLAIMS,
    *_region.CLAIMS,
    *_design.CLAIMS,
    *_figures.CLAIMS,
    *_extensions.CLAIMS,
]
GENERAL_CASES = (
    cases,
    jacobian_cases,
    moment_cases,
    _results.solve_cases,
    _results.third_moment_cases,
)

__all__ = ["CLAIMS", "GENERAL_CASES", "case_of", "cases"]
