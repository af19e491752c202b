"""The parts of a page. All their text passes through `tag`, which escapes it."""

import base64
import html
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from qjax._charts.canvas import picture
from qjax._core.wording import number, printable

_MOST_ROWS, _ROWS_UNFOLDED = 500, 20


class Markup(str):
    """What `tag` made, and so the only text that it does not escape."""


def _escaped(text: str) -> str:
    return html.escape("\n".join(printable(line, "utf-8") for line in text.split("\n")))


def tag(name: str, *children: str, kind: str = "", **attributes: str) -> Markup:
    """An element, with `kind` as its class."""
    attributes |= {"class": kind} if kind else {}
    start = name + "".join(f' {key}="{_escaped(value)}"' for key, value in attributes.items())
    inside = "".join(c if isinstance(c, Markup) else _escaped(c) for c in children)
    return Markup(f"<{start}>" if name == "img" else f"<{start}>{inside}</{name}>")


class Block(Protocol):
    """Anything that a section can hold."""

    def html(self) -> Markup: ...


class Text(NamedTuple):
    """A paragraph."""

    words: str
    kind: str = ""

    def html(self) -> Markup:
        return tag("p", self.words, kind=self.kind)


class Listing(NamedTuple):
    """The lines of a file."""

    lines: str

    def html(self) -> Markup:
        return tag("pre", self.lines)


class Fold(NamedTuple):
    """Blocks that a click on their title shows."""

    title: str
    blocks: Sequence[Block]

    def html(self) -> Markup:
        inside = (block.html() for block in self.blocks)
        return tag("details", tag("summary", self.title), *inside, kind="fold")


class Grid(NamedTuple):
    """A table, with words to the left of their cells and numbers to the right."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]

    def html(self) -> Markup:
        rows, title = self.rows[:_MOST_ROWS], self.title
        kinds = [
            "" if all(isinstance(row[k], str) for row in rows) else "number"
            for k in range(len(self.columns))
        ]

        def line(element: str, cells: Sequence[str | float | None]) -> Markup:
            texts = (cell if isinstance(cell, str) else number(cell) for cell in cells)
            return tag("tr", *(tag(element, t, kind=k) for t, k in zip(texts, kinds, strict=True)))

        parts = [tag("caption", title)] if title and len(rows) <= _ROWS_UNFOLDED else []
        parts.append(tag("thead", line("th", self.columns)))
        parts.append(tag("tbody", *(line("td", row) for row in rows)))
        table = tag("div", tag("table", *parts), kind="wide")
        if len(rows) <= _ROWS_UNFOLDED:
            return table
        cut = f"the first {len(rows)} of " * (len(rows) < len(self.rows))
        summary = tag("summary", f"{title or 'Table'}: {cut}{len(self.rows):,} rows")
        return tag("details", summary, table, kind="fold")


class Shares(NamedTuple):
    """A bar for each named number between 0 and 1."""

    shares: Sequence[tuple[str, float]]

    def html(self) -> Markup:
        rows = []
        for name, share in self.shares:
            bar = tag("div", tag("div", style=f"width: {min(share, 1):.1%}"), kind="track")
            cells = tag("td", name), tag("td", f"{share:.1%}", kind="number"), tag("td", bar)
            rows.append(tag("tr", *cells))
        return tag("table", *rows, kind="shares")


class Chart(NamedTuple):
    """A plot of this size in inches, and words for a reader who cannot see it."""

    draw: Callable[..., Any]
    size: tuple[float, float]
    description: str

    def html(self) -> Markup:
        # As an image, each plot keeps its ids and styles to itself.
        data = base64.b64encode(picture([self.draw], self.size, "svg")[0]).decode()
        return tag("img", src=f"data:image/svg+xml;base64,{data}", alt=self.description)
