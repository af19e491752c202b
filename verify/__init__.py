"""Check derivatives three ways, give claims their verdicts, and search for counterexamples."""

from ._claim import Claim, Erratum, NotApplicable, Outcome, Report, Skipped
from ._cross_check import CrossCheck, cross_check
from ._findings import Finding, agree, as_printed, fact, has_sign
from ._refute.search import Refutation, refute
from ._runner import check, claims, run

__all__ = [
    "Claim",
    "CrossCheck",
    "Erratum",
    "Finding",
    "NotApplicable",
    "Outcome",
    "Refutation",
    "Report",
    "Skipped",
    "agree",
    "as_printed",
    "check",
    "claims",
    "cross_check",
    "fact",
    "has_sign",
    "refute",
    "run",
]
