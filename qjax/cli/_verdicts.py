"""Print the report that `check` and `verify` share."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import click

from qjax._core.wording import error_size, plural
from qjax.cli import _output


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[int, int, str], None]]:
    """The callback that the cross-checker reports its progress to."""
    with _output.progress(activity) as show:
        yield lambda done, total, claim: show(f"{claim} ({done} of {total} done)")


def finish(report: Any, as_json: bool, verbose: bool) -> None:
    """Print a report, and exit with 1 if a claim failed."""
    if as_json:
        _output.document(report.to_dict())
    else:
        _print(report, verbose)
    if not report.ok:
        raise click.exceptions.Exit(1)


def _print(report: Any, verbose: bool) -> None:
    if report.outcomes:
        _output.table(
            ["claim", "verdict", "max error", "cases", "routes"],
            [
                (o.id, o.verdict, error_size(o.max_error), o.cases, ", ".join(o.routes))
                for o in report.outcomes
            ],
        )
        _output.say()
    for outcome in report.outcomes:
        if verbose or outcome.verdict != "holds":
            _output.say(f"{outcome.id}: {outcome.verdict}")
            for sentence in (outcome.statement, *itertools.filterfalse(_no_oracle, outcome.notes)):
                _output.say(sentence, indent=4)
            _output.say()
    _print_missing_oracle(report.outcomes)
    by_reason = collections.defaultdict(list)
    for skipped in report.skipped:
        by_reason[skipped.reason].append(skipped.id)
    for reason, claims in by_reason.items():
        _output.say(f"Skipped {', '.join(claims)}")
        _output.say(reason, indent=4)
        _output.say()
    _output.say(report.summary)


def _no_oracle(note: str) -> bool:
    # Every paper's `no_oracle` ends so.
    return note.endswith("so it was left out.")


def _print_missing_oracle(outcomes: Any) -> None:
    reasons = collections.Counter(note for o in outcomes for note in o.notes if _no_oracle(note))
    for reason, count in reasons.items():
        _output.say(f"{plural(count, 'claim was', 'claims were')} checked without the oracle.")
        _output.say(reason, indent=4)
        _output.say()
