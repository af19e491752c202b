"""The claims on `qjax.markov`. Numbers are those of the equations of Xia, Chen and Cao (2009)."""

from . import _accuracy, _derivatives, _formulas, _other_families, _solver
from ._case import case_of
from ._chains import cases, smallest

CLAIMS = [
    *_solver.CLAIMS,
    *_formulas.CLAIMS,
    *_derivatives.CLAIMS,
    *_accuracy.CLAIMS,
    *_other_families.CLAIMS,
]
GENERAL_CASES = (cases, smallest, _accuracy.unbounded_cases)

__all__ = ["CLAIMS", "GENERAL_CASES", "case_of", "cases"]
