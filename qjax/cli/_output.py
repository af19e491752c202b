"""Everything that a command prints passes through here, and so through `printable`."""

import contextlib
import json
import math
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

import click

from qjax._core.wording import number, printable

Cell = str | float | None

_PROSE_WIDTH = 100
_GAP = 3


def _clean(text: str, stream: TextIO) -> str:
    return printable(text, stream.encoding or "utf-8")


def _console(stream: TextIO, **options: Any) -> Any:
    from rich.console import Console

    if os.environ.get("NO_COLOR"):
        # Rich alone would drop the colours and keep the other styles.
        options["color_system"] = None
    return Console(file=stream, markup=False, emoji=False, highlight=False, **options)


def _width() -> float:
    """The columns to fit. A file or a pipe has no edge."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf


def say(text: str = "", indent: int = 0) -> None:
    """A paragraph, broken only at spaces so that paths and numbers stay whole."""
    click.echo(
        textwrap.fill(
            _clean(text, sys.stdout),
            int(min(_width(), _PROSE_WIDTH)),
            initial_indent=" " * indent,
            subsequent_indent=" " * indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
    )


def remarks(sentences: Sequence[str]) -> None:
    """What the reader should know about the output above."""
    if sentences:
        say()
    for sentence in sentences:
        say(sentence)


def complain(message: str) -> None:
    """A message on standard error."""
    click.echo("\n".join(_clean(line, sys.stderr) for line in message.split("\n")), err=True)


def document(content: Any) -> None:
    """Print one JSON document."""
    click.echo(json_text(content))


def json_text(content: Any) -> str:
    """Strict JSON, with null for any number that is not finite."""
    return json.dumps(_strict(content), indent=2, allow_nan=False)


def _strict(content: Any) -> Any:
    if hasattr(content, "tolist"):
        content = content.tolist()
    if isinstance(content, dict):
        return {key: _strict(item) for key, item in content.items()}
    if isinstance(content, list | tuple):
        return [_strict(item) for item in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def table(columns: Sequence[str], rows: Sequence[Sequence[Cell]], title: str = "") -> None:
    """A table whose cells are never cut. One too wide for the terminal comes in several parts."""
    from rich import box
    from rich.cells import cell_len
    from rich.table import Table

    grid = [
        [_clean(cell if isinstance(cell, str) else number(cell), sys.stdout) for cell in row]
        for row in [columns, *rows]
    ]
    widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
    words = [all(isinstance(row[at], str) for row in rows) for at in range(len(columns))]
    labels = words.index(False) if False in words else 1
    if title:
        say(title)
    for index, part in enumerate(_parts(widths, labels)):
        layout = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for at in part:
            layout.add_column(grid[0][at], justify="left" if words[at] else "right", no_wrap=True)
        for row in grid[1:]:
            layout.add_row(*(row[at] for at in part))
        console = _console(sys.stdout, width=sum(widths) + _GAP * len(widths), height=len(grid))
        with console.capture() as capture:
            console.print(layout)
        lines = [line.rstrip() for line in capture.get().splitlines()]
        click.echo("\n" * (index > 0) + "\n".join(lines))


def tables(titled: Sequence[Any]) -> None:
    """Several of `files.Table`, with an empty line between them."""
    for index, each in enumerate(titled):
        if index:
            say()
        table(each.columns, each.rows, each.title)


def _parts(widths: Sequence[int], labels: int) -> list[list[int]]:
    """Groups of columns that fit the terminal, each led by the first `labels` columns."""
    parts = [list(range(labels))]
    for at in range(labels, len(widths)):
        needed = sum(widths[taken] + _GAP for taken in parts[-1]) + widths[at]
        if needed > _width() and len(parts[-1]) > labels:
            parts.append(list(range(labels)))
        parts[-1].append(at)
    return parts


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[str], None]]:
    """A passing line on standard error, if that is a terminal. Yields a way to add detail."""
    if not sys.stderr.isatty():
        yield lambda detail: None
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = _console(sys.stderr)
    words = TextColumn("{task.description}", markup=False)
    with Progress(
        SpinnerColumn("line"),
        TimeElapsedColumn(),
        words,
        console=console,
        transient=True,
        redirect_stdout=False,
    ) as display:
        # Ctrl-C ends the process at once, with no chance to bring a hidden cursor back.
        console.show_cursor(True)
        task = display.add_task(activity)
        yield lambda detail: display.update(
            task, description=_clean(f"{activity}: {detail}", sys.stderr)
        )
