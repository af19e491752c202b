"""Write docs/claims.md from the catalogue of claims."""

import itertools
from pathlib import Path

from qjax import verify

PAGE = Path(__file__).with_name("claims.md")
_INTRODUCTION = """\
<!-- Written by docs/_claims.py. Edit the claims, not this page. -->

# Claims and errata

`qjax verify` tests each of these, and `qjax verify ID -v` shows the evidence for one. An erratum
is a claim that fails as printed, and holds as stated here. [Checking](checking.md#the-four-papers)
sorts the errata by kind.
"""


def _plain(text: str) -> str:
    return "".join(f"\\{c}" if c in "|*_[]" else "&lt;" if c == "<" else c for c in text)


def _remark(claim: verify.Claim) -> str:
    if claim.erratum is None:
        return _plain(claim.note)
    printed = _plain(f"{claim.erratum.printed.rstrip('.')}. {claim.note}".strip())
    return f"**Erratum, {claim.erratum_kind}.** As printed: {printed}"


def page() -> str:
    """The text of the page."""
    lines = [_INTRODUCTION]
    for paper, claims in itertools.groupby(verify.claims(), lambda c: c.id.partition("/")[0]):
        lines += [f"## {paper}\n", "| Claim | Statement | Erratum or remark |", "|---|---|---|"]
        for claim in claims:
            assumes = f". It assumes {claim.assumes}" if claim.assumes else ""
            statement = _plain(claim.statement.rstrip(".") + assumes)
            lines.append(f"| `{claim.id.partition('/')[2]}` | {statement} | {_remark(claim)} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
