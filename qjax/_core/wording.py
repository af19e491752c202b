"""Numbers and names as text that any console can show."""

import math
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

NOT_CONVERGED = "The model's solver did not converge, so these numbers cannot be trusted."
NOT_CONVERGED_HERE = "The model's solver did not converge here, so these numbers cannot be trusted."

_DIGITS = 6
_SYMBOLS = {
    "∂": "d",
    "∇": "grad ",
    "∑": "Sum",
    "∏": "Prod",
    "√": "sqrt",
    "∞": "inf",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "∈": "in",
    "→": "->",
    "±": "+/-",
    "§": "section ",
    "²": "^2",
    "³": "^3",
    "Σ": "Sum",
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("·×", "*"),
    **dict.fromkeys("‘’′", "'"),
    **dict.fromkeys("“”", '"'),
}


def number(value: float | None, digits: int = _DIGITS) -> str:
    """A count in full, anything else to six significant digits, and a dash for no number."""
    if value is None or math.isnan(value):
        return "-"
    if isinstance(value, int):
        return str(value)
    if 10**digits <= abs(value) < 1e12:
        return f"{value:.0f}"
    # Adding 0 turns -0.0 into 0.0.
    return f"{value + 0.0:.{digits}g}"


def error_size(error: float | None) -> str:
    """An error to two digits. A NaN is why a claim failed, so it does not become a dash."""
    return number(None) if error is None else f"{error:.1e}" if error else "0"


def figure(number: int) -> str:
    """A count for a message, however large."""
    return f"{number:,}" if number < 10**12 else f"{Decimal(number):.2e}"


def plural(count: int, one: str, many: str | None = None) -> str:
    """A count with its noun."""
    return f"{figure(count)} {one if count == 1 else many or one + 's'}"


def printable(text: str, encoding: str) -> str:
    """One line with control codes escaped, and whatever `encoding` lacks spelt out."""
    if text.isascii() and text.isprintable():
        return text
    return "".join(_character(character, encoding) for character in text)


def _character(character: str, encoding: str) -> str:
    escaped = character.encode("unicode_escape").decode()
    if not character.isprintable():
        return " " if unicodedata.category(character) == "Zs" else escaped
    if character.encode(encoding, "ignore"):
        return character
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    parts = unicodedata.normalize("NFKD", character)
    base = "".join(part for part in parts if not unicodedata.combining(part))
    if base.isascii():
        return base
    name = unicodedata.name(base[0], "").replace("LAMDA", "LAMBDA").split()
    if name[:1] == ["GREEK"]:
        return name[-1].capitalize() if "CAPITAL" in name else name[-1].lower()
    return escaped


def approximation_keys(approximation: str | None, results: Sequence[str] = ()) -> dict[str, Any]:
    """The entries that every JSON output carries when all its numbers, or some, are approximate."""
    if approximation is None:
        return {"approximate": True, "approximate_results": list(results)} if results else {}
    return {"approximate": True, "method": approximation}


def approximation_notes(approximation: str | None, results: Sequence[str] = ()) -> list[str]:
    """The sentence that tells a reader that numbers are approximate, if they are."""
    if approximation is None:
        names = ", ".join(results[:6]) + (", ..." if len(results) > 6 else "")
        verb = "is" if len(results) == 1 else "are"
        return [f"{names} {verb} approximate: no exact method applies here."] if results else []
    return [f"These numbers are approximate: they come from the {approximation} method."]


def qualifiers(approximation: str | None, converged: bool, some: bool = False) -> list[str]:
    """A few words for each thing that makes numbers less than exact, or `some` of them."""
    source = approximation or ("percentiles" if some else None)
    words = [f"approximate ({source})"] if source else []
    return words if converged else [*words, "not converged"]


def constraint_state(met: bool, active: bool) -> str:
    """How a table of an optimum describes one constraint."""
    return "NOT MET" if not met else "met, active" if active else "met"
