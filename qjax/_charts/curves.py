"""Results against a parameter: the curves of a sweep, and the load curve."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._charts import canvas
from qjax._core import key_paths
from qjax._core.errors import ModelError
from qjax._core.wording import qualifiers
from qjax.optimize import Sweep, sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qjax.files import Focus, ModelFile

_DASHES = ("-", "--", ":")
MOST_CURVES = len(canvas.COLOURS) * len(_DASHES)
# The steps of a load curve in a count whose values are slow to solve, or each compile again.
_FEW_COUNTS, _QUICK_WORK = 8, 10**9


def panels(focus: "Focus") -> list[list[str]]:
    """The paths of each panel: as many as there are colours."""
    return [[key_paths.join(*p) for p in group[: len(canvas.COLOURS)]] for group in focus.curves]


def load_sweep(model_file: "ModelFile", focus: "Focus", of: str | Iterable[str]) -> Sweep:
    """The numbers of a load curve. The file's own load is among its points."""
    if isinstance(focus.load, str):
        raise ModelError(focus.load)
    path = key_paths.join(*focus.load)
    if not (now := model_file.value(path)):
        raise ModelError(f"{path} is 0, so there is no load to scale. Raise it, or use a sweep.")
    if model_file.is_count(path):
        steps = _count_steps(model_file, path, int(now), focus.points)
        values = np.unique(np.ceil(now * np.arange(steps + 1) * 2 / steps).clip(1))
    else:
        values = now * (np.arange(1, focus.points + 1) * 2 / focus.points)
    return sweep(model_file, {path: values}, of=of)


def _count_steps(model_file: "ModelFile", path: str, now: int, most: int) -> int:
    """`most`, if one program solves that many values of a count in about a second."""
    with contextlib.suppress(ModelError):
        if most * (model_file.work({path: (1, 2 * now)}) or 0) <= _QUICK_WORK:
            return most
    return _FEW_COUNTS


def require_drawable(grid: dict[str, Any], results: int = 1) -> None:
    """Refuse a grid with more curves than a reader could tell apart."""
    first, *others = grid
    if (count := results * math.prod(len(grid[path]) for path in others)) > MOST_CURVES:
        raise ModelError(
            f"The plot would have {count:,} curves, and the limit is {MOST_CURVES}. Draw fewer "
            "results, or vary first the path with the most values: the first runs along the axis."
        )
    if not np.isfinite(grid[first]).all():
        raise ModelError(f"{first} runs along the axis, which cannot show inf. Leave that out.")


def _names(paths: Sequence[str]) -> tuple[str, list[str]]:
    """Labels for the axis and for each curve. Paths that differ in one name share the rest."""
    if len(paths) == 1:
        return paths[0], [""]
    try:
        parts = [key_paths.split(path) for path in paths]
    except ModelError:
        return "value", list(paths)
    # An expression may pass for a path, but a path would have quotes around an operator.
    spellings = zip(paths, parts, strict=True)
    if any(set(path) & set("+*/^(") and key_paths.join(*each) != path for path, each in spellings):
        return "value", list(paths)
    if len(set(map(len, parts))) == 1:
        differ = [k for k, names in enumerate(zip(*parts, strict=True)) if len(set(names)) > 1]
        if len(differ) == 1:
            k = differ[0]
            pattern = [key_paths.join(*parts[0][:k]), "*", key_paths.join(*parts[0][k + 1 :])]
            return ".".join(filter(None, pattern)), [each[k] for each in parts]
    return "value", list(paths)


def draw(found: Sweep, paths: Sequence[str], now: float | None, ax: "Axes | None") -> "Axes":
    """The curves of these results, and a line at `now` if that is given."""
    if not paths:
        raise ModelError("of is empty. Name a result to draw.")
    require_drawable(found.grid, len(paths))
    (along, x), *others = found.grid.items()
    order = np.argsort(x)
    tables = [found[path].reshape(len(x), -1)[order] for path in paths]
    solved = found.solved.reshape(len(x), -1)[order]
    converged = found.converged.reshape(len(x), -1)[order]
    x, ax, (quantity, names) = x[order], canvas.axes(ax), _names(paths)
    settings = [
        ", ".join(f"{value:.12g}" for value in values)
        for values in itertools.product(*(axis for _, axis in others))
    ]
    styles, entries = itertools.product(_DASHES, canvas.COLOURS), []
    marker = "o" if len(x) <= 25 or solved.sum(0).min() < 2 else ""
    for name, table in zip(names, tables, strict=True):
        for setting, y in zip(settings, table.T, strict=True):
            dash, colour = next(styles)
            (line,) = ax.plot(x, y, color=colour, linestyle=dash, marker=marker, markersize=3.5)
            if label := ": ".join(filter(None, [name, setting])):
                entries.append(
                    (line, canvas.name(label, 40) + " (no value)" * int(np.isnan(y).all()))
                )
    marks: dict[str, Any] = {"color": canvas.GREY, "linestyle": ""}
    if (unconverged := solved & ~converged).any():
        at = np.tile(x[unconverged.nonzero()[0]], len(tables))
        heights = np.concatenate([table[unconverged] for table in tables])
        (rings,) = ax.plot(at, heights, marker="o", markersize=8, fillstyle="none", **marks)
        entries.append((rings, "not converged"))
    if (gaps := x[~solved.any(1)]).size:
        marks |= {"transform": ax.get_xaxis_transform(), "clip_on": False}
        (crosses,) = ax.plot(gaps, np.zeros(len(gaps)), marker="x", markersize=5, **marks)
        entries.append((crosses, "unstable or unsolved"))
    if now is not None:
        line = ax.axvline(now, color=canvas.GREY, linewidth=1, linestyle="-.")
        entries.append((line, "this model"))
    _scale(ax, x, np.array(tables))
    canvas.legend(ax, entries, ",\n".join(canvas.name(path, 40) for path, _ in others))
    caveats = qualifiers(found.approximation, True, bool({*paths} & {*found.approximate_results}))
    canvas.finish(ax, canvas.name(along), canvas.name(quantity, 40), caveats)
    return ax


def _scale(ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    from matplotlib.ticker import MaxNLocator

    y = y[np.isfinite(y)]
    # Near saturation one huge value would flatten all the rest.
    if y.size and y.min() > 0 and y.max() > 20 * np.median(y):
        ax.set_yscale("log")
    elif y.size and y.min() >= 0 and y.max() > 0:
        # From 0, so that rounding noise in a constant result does not look like a trend.
        ax.set_ylim(0, 1.06 * ax.dataLim.ymax, auto=None)
    if (x == x.round()).all():
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.grid(color="#E5E5E5")
