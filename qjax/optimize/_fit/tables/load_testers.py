"""What the files of Locust and JMeter mean, beyond their headers.

Locust's history has a row a second. Its rates look back twelve seconds, and its columns that start
with "Total" are running figures since the start of the test. So are its percentiles, unless the
history is a full one, which has rows for each kind of request beside those called "Aggregated".

JMeter's aggregate report has a row for each label, and one called "TOTAL". Its log, the `.jtl`
file, has a row for each request. Both tools give times in milliseconds.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from qjax._core.wording import plural
from qjax.optimize._fit.tables.headers import percentile
from qjax.optimize._fit.tables.sheet import Sheet

_TOTAL = re.compile(r"(grand |sub)?totals?:?|aggregated|overall|sum|average|avg|mean", re.I)
# The seconds that Locust's rates and percentiles look back.
_WINDOW = 12


class Samples(NamedTuple):
    """A measured column, as `amount` / `base` in each row. Rows are pooled by summing both.

    `base` is 0 where nothing was measured. `raw` says that each row is one request.
    """

    amount: np.ndarray
    base: np.ndarray
    raw: bool = False


def plain(values: np.ndarray, raw: bool = False) -> Samples:
    """Rows that count alike."""
    return Samples(
        np.nan_to_num(values, posinf=np.inf, neginf=-np.inf), 1.0 * ~np.isnan(values), raw
    )


class Layout:
    """Any table. A subclass knows one tool's.

    Attributes:
        signs: the headers, in lower case, that show the layout.
        helpers: further columns that it reads.
        derived: headers of the columns that it can add.
        names: the header of the column that says which request a row is about.
    """

    tool = ""
    signs: tuple[str, ...] = ()
    helpers: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()
    names = ""

    def __init__(self, headers: list[str]) -> None:
        self._at = {header.casefold(): k for k, header in reversed([*enumerate(headers)])}
        self.notes: list[str] = []

    @property
    def columns(self) -> list[int]:
        """The positions of the columns that it reads."""
        return [self._at[name] for name in (*self.signs, *self.helpers) if name in self._at]

    def experiments(self, sheet: Sheet, picked: Collection[int]) -> Sheet:
        """The rows that are experiments. `picked` are the columns that the user chose rows by."""
        totals = np.zeros(len(sheet.lines), bool)
        for k in {0, self._at.get(self.names, 0)} & sheet.cells.keys() - set(picked):
            totals |= sheet.cells[k].where(_TOTAL.fullmatch)
        for texts, codes in (cells for k, cells in sheet.cells.items() if k not in picked):
            # In the last row, the word may stand in any column that has it nowhere else.
            if (
                len(codes)
                and _TOTAL.fullmatch(texts[codes[-1]])
                and (codes == codes[-1]).sum() == 1
            ):
                totals[-1] = True
        if totals.all() or not totals.any():
            return sheet
        self.notes.append(
            f"{sheet.word} {sheet.lines[totals][0]} is a row of totals, and is skipped"
            + f", as are {totals.sum() - 1:,} more" * bool(totals.sum() > 1)
            + "."
        )
        return sheet.take(~totals)

    def settled(self, sheet: Sheet) -> np.ndarray:
        """The rows that are about one load alone."""
        return np.ones(len(sheet.lines), bool)

    def samples(self, sheet: Sheet, header: str, values: np.ndarray) -> Samples:
        """What a column measured."""
        return plain(values)

    def derive(self, sheet: Sheet, header: str) -> Samples:
        """One of the `derived` columns."""
        raise KeyError(header)

    def is_time(self, header: str) -> bool:
        """Whether the tool gives this column in milliseconds."""
        word = r"time$|^(average|median|min|max|elapsed|latency|connect)$"
        return bool(self.tool and (percentile(header) or re.search(word, header, re.I)))

    def kinds(self, sheet: Sheet) -> np.ndarray | None:
        """Which request each row is about, where rows about different ones should not be mixed."""
        found = sheet.cells.get(self._at.get(self.names, -1))
        return None if found is None else found.codes

    def _numbers(self, sheet: Sheet, header: str) -> np.ndarray:
        return sheet.column(self._at[header]).values


class _LocustHistory(Layout):
    tool, names = "Locust", "name"
    signs = ("timestamp", "user count", "name", "requests/s")
    helpers = ("type", "total request count")
    _full = False

    def experiments(self, sheet: Sheet, picked: Collection[int]) -> Sheet:
        whole = sheet.cells[self._at["name"]].where("Aggregated".__eq__)
        self._full = not whole.all() or self._at["name"] in picked
        if whole.any() and not whole.all():
            self.notes.append(
                "Only the rows named Aggregated are fitted, which are about all requests together. "
                "For one kind of request, give --where Name=..."
            )
            return sheet.take(whole)
        return sheet

    def settled(self, sheet: Sheet) -> np.ndarray:
        users, now = self._numbers(sheet, "user count"), self._numbers(sheet, "timestamp")
        changes = np.append(True, np.diff(users) != 0)
        steady = now - now[changes][changes.cumsum() - 1] >= _WINDOW
        loads = len(np.unique(users[users > 0]))
        # A test that ramps all the way, or has only short steps, has no better rows to offer.
        if 3 * steady.sum() < len(users) or len(np.unique(users[steady & (users > 0)])) < min(
            loads, 2
        ):
            return super().settled(sheet)
        self.notes.append(
            f"Locust's rates look back {_WINDOW} seconds, so the rows that soon after a change in "
            f"users are skipped: {plural(int((~steady & (users > 0)).sum()), 'row')}."
        )
        return steady | (users == 0)

    def samples(self, sheet: Sheet, header: str, values: np.ndarray) -> Samples:
        running = header.casefold().startswith("total ")
        if running and "average" in header.casefold() and "total request count" in self._at:
            self.notes.append(
                f"Column {header!r} is a running mean since the start of the test. The mean at "
                "each "
                "load is worked out from its changes."
            )
            return self._between_rows(sheet, values)
        if running or (percentile(header) and not self._full):
            self.notes.append(
                f"Locust gives column {header!r} over the whole test so far, so it mixes in the "
                "earlier loads."
                + " With --csv-full-history it gives recent percentiles."
                * (not running)
            )
        # A percentile of 0 stands for no request.
        return plain(np.where(values == 0, np.nan, values) if percentile(header) else values)

    def _between_rows(self, sheet: Sheet, means: np.ndarray) -> Samples:
        users, requests = (
            self._numbers(sheet, "user count"),
            self._numbers(sheet, "total request count"),
        )
        kinds = [sheet.cells[self._at[name]].codes for name in ("name", "type") if name in self._at]
        order = np.lexsort([np.arange(len(users)), *kinds])
        counts, totals = requests[order], np.nan_to_num(requests * means)[order]
        # A count that falls starts afresh: a new test, a new kind of request, or a reset.
        fresh = np.append(
            True, np.any([np.diff(counts) < 0, *(np.diff(k[order]) for k in kinds)], 0)
        )
        count, amount = (np.where(fresh, x, np.diff(x, prepend=0)) for x in (counts, totals))
        # The first row at a load covers some requests of the last one too.
        changes = np.append(True, np.diff(users[order]) != 0)
        mixed = changes & ~np.append(changes[1:], True)
        known = (count > 0) & ~mixed & ~np.isnan(means[order])
        amount, count = (np.where(known, x, 0.0)[np.argsort(order)] for x in (amount, count))
        return Samples(amount, count)


class _LocustSummary(Layout):
    tool, names = "Locust", "name"
    signs = ("name", "request count", "requests/s")


class _JMeterReport(Layout):
    tool, names = "JMeter", "label"
    signs = ("label", "# samples", "average")


class _JMeterLog(Layout):
    tool, derived = "JMeter", ("Throughput",)
    signs, helpers = ("timestamp", "elapsed"), ("success",)

    def experiments(self, sheet: Sheet, picked: Collection[int]) -> Sheet:
        if (at := self._at.get("success")) is not None and at not in picked:
            failed = int(sheet.cells[at].where(lambda text: text.casefold() == "false").sum())
            self.notes += [
                f"{plural(failed, 'request')} failed, and count like the others. To leave them "
                "out, "
                "give --where success=true."
            ] * bool(failed)
        return super().experiments(sheet, picked)

    def samples(self, sheet: Sheet, header: str, values: np.ndarray) -> Samples:
        return plain(values, raw=True)

    def derive(self, sheet: Sheet, header: str) -> Samples:
        """Requests a second: each stands for the time since the one that ended before it."""
        ends = self._numbers(sheet, "timestamp") + self._numbers(sheet, "elapsed")
        order, gaps = np.argsort(ends, kind="stable"), np.zeros(len(ends))
        gaps[order[1:]] = np.diff(ends[order]) / 1000
        # The first request has no such time, and a pause between two runs belongs to no load.
        known = gaps <= max(10.0, 100 * np.nanquantile(gaps, 0.95))
        known[order[0]] = False
        return Samples(1.0 * known, np.where(known, gaps, 0.0))


def layout_of(headers: list[str]) -> Layout:
    """The layout that these headers show."""
    folded = {header.casefold() for header in headers}
    kinds = (_LocustHistory, _LocustSummary, _JMeterReport, _JMeterLog, Layout)
    return next(kind for kind in kinds if folded >= set(kind.signs))(headers)
