"""The verdicts of the cross-checker, as a page or as one section of a model's page."""

import collections
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from qjax._core.wording import error_size, plural
from qjax.report._blocks import Block, Fold, Markup, Text, tag
from qjax.report._page import Page, Section, assemble

if TYPE_CHECKING:
    from qjax.verify import Outcome, Report, Skipped

_KEY = (
    "A claim holds if its independent routes agree within the tolerance in every case. An erratum "
    "is wrong as printed, and holds in the corrected form shown. These are tests, not proofs."
)


class _Verdict(NamedTuple):
    outcome: "Outcome"

    def html(self) -> Markup:
        found = self.outcome
        evidence = (
            f"Largest error {error_size(found.max_error)} (tolerance {found.tolerance:g}) in "
            f"{plural(found.cases, 'case')}. Routes: {', '.join(found.routes) or 'none'}."
        )
        more = tag("p", evidence, kind="aside")
        if found.notes:
            notes = tag("ul", *(tag("li", note) for note in found.notes))
            state = {} if found.verdict == "holds" else {"open": ""}
            more = tag("details", tag("summary", evidence), notes, **state)
        verdict = tag("span", found.verdict, kind=f"verdict {found.verdict}")
        return tag(
            "div", verdict, tag("b", found.id), tag("p", found.statement), more, kind="claim"
        )


def _skipped(skipped: Sequence["Skipped"]) -> list[Block]:
    by_reason = collections.defaultdict(list)
    for each in skipped:
        by_reason[each.reason].append(each.id)
    return [Text(f"Skipped {', '.join(ids)}. {why}", "aside") for why, ids in by_reason.items()]


def _failures(outcomes: Sequence["Outcome"]) -> str:
    failed = [each.id for each in outcomes if each.verdict == "failed"]
    return f"Failed: {', '.join(failed)}." if failed else ""


def cross_check(report: "Report") -> Section:
    """The section on the identities that apply to one model."""
    lead = "The paper's identities were computed on this model by independent routes."
    blocks: list[Block] = [Text(f"{lead} {report.summary}")]
    blocks += [_Verdict(each) for each in report.outcomes if each.verdict != "holds"]
    if holding := [_Verdict(each) for each in report.outcomes if each.verdict == "holds"]:
        worst = max(each.outcome.max_error for each in holding)
        blocks.append(
            Fold(f"The claims that hold, with a largest error of {error_size(worst)}", holding)
        )
    if report.skipped:
        blocks.append(Fold("The claims that were skipped, and why", _skipped(report.skipped)))
    return Section(
        blocks,
        finding=f"Cross-check: {report.summary}",
        problem=_failures(report.outcomes),
    )


def of_claims(report: "Report", *, note: str = "") -> Page:
    """The page of what `verify.run` or `verify.check` gave, with a section for each paper.

    Args:
        note: a sentence for the top, such as how to repeat the run.

    >>> from qjax import report, verify
    >>> claim = verify.Claim("mine/1", "1/2 = 0.4", lambda _: [verify.agree("x", a=1 / 2, b=0.4)])
    >>> report.of_claims(verify.run(claim)).problems
    ('Failed: mine/1.',)
    """
    papers = collections.defaultdict(list)
    for outcome in report.outcomes:
        paper, slash, _ = outcome.id.partition("/")
        papers[paper if slash and paper else "Claims"].append(outcome)
    sections = {}
    for paper, outcomes in papers.items():
        finding = f"{paper}: {type(report)(tuple(outcomes)).summary}" * (len(papers) > 1)
        sections[paper] = Section(list(map(_Verdict, outcomes)), finding, _failures(outcomes))
    if report.skipped:
        sections["Skipped claims"] = Section(_skipped(report.skipped))
    lead = [Text(report.summary), Text(f"{_KEY} {note}".strip(), "aside")]
    return assemble("Verdicts on the claims", lead, sections)
