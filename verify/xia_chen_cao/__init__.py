"""The claims of Xia, Chen and Cao (2009), on closed networks with state-dependent rates."""

from . import (
    _differences,
    _examples,
    _factors,
    _networks,
    _online,
    _optimality,
    _paths,
    _policies,
    _solver,
)
from ._case import case_of, cases

CLAIMS = [
    # The public functions of `qjax.control` come first, and then the paper's own statements.
    *_networks.CLAIMS,
    *_solver.CLAIMS,
    *_paths.CLAIMS,
    *_policies.CLAIMS,
    *_factors.CLAIMS,
    *_differences.CLAIMS,
    *_optimality.CLAIMS,
    *_examples.CLAIMS,
    *_online.CLAIMS,
]
GENERAL_CASES = (cases,)

__all__ = ["CLAIMS", "GENERAL_CASES", "case_of", "cases"]
