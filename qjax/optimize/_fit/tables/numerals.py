"""Numbers as spreadsheets write them, with either decimal mark."""

import re
from collections.abc import Iterable
from typing import NamedTuple

MARKS = {"point": ".", "comma": ","}

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"}
_LONGEST = 100
# Full-width forms and the minus sign. NFKC would also turn 10² into 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.A)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Numeral(NamedTuple):
    """A cell's value under each decimal mark that can read it, and whether it ends in %."""

    readings: dict[str, float]
    percent: bool


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it is."""
    return cell.casefold() in _MISSING


def numeral(cell: str) -> Numeral:
    """The ways to read a cell. There are none if it is not a number."""
    if cell.isascii() and cell.isdigit() and len(cell) <= _LONGEST:
        return Numeral(dict.fromkeys(_PATTERNS, float(cell)), False)
    text = " ".join(cell.translate(_PLAIN).lower().split()).removeprefix("'")
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if text in ("inf", "infinity", "∞"):
        return Numeral(dict.fromkeys(_PATTERNS, float("inf")), percent)
    readings = {}
    for mark, pattern in _PATTERNS.items():
        if len(text) <= _LONGEST and (match := pattern.fullmatch(text)):
            digits = text.replace(match["gap"], "") if match["gap"] else text
            readings[mark] = float(digits.replace(mark, "."))
    return Numeral(readings, percent)


def marks_shown(numerals: Iterable[Numeral]) -> set[str]:
    """The decimal marks of the numbers that can be read in only one way."""
    return {mark for each in numerals if len(each.readings) == 1 for mark in each.readings}
