"""A heat map of how a model's counts move together."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._charts import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qjax.files import Covariance

MOST_SHOWN, _MOST_PRINTED = 30, 8


def draw(found: "Covariance", ax: "Axes | None") -> "Axes":
    """The heat map, with white at 0."""
    ax, matrix = canvas.axes(ax), np.asarray(found.matrix)
    shown = np.sort(np.argsort(-matrix.diagonal(), kind="stable")[:MOST_SHOWN])
    matrix, size = matrix[np.ix_(shown, shown)], len(shown)
    reach = abs(matrix).max() or 1.0
    # Cells stay sharp in every format, which those of an image do not.
    edges = np.arange(size + 1) - 0.5
    cells = ax.pcolormesh(edges, edges, matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, ec="white")
    ax.figure.colorbar(cells, ax=ax, label=f"covariance of {found.what}")
    names = [canvas.name(found.names[k], 24) for k in shown]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    crowded = size * max(map(len, names)) > 44
    ax.set_xticks(range(size), names, **canvas.PLAIN, **(slant if crowded else {}))
    ax.set_yticks(range(size), names, **canvas.PLAIN)
    ax.set_ylim(size - 0.5, -0.5)
    ax.tick_params(length=0)
    for (i, j), value in np.ndenumerate(matrix) if size <= _MOST_PRINTED else ():
        text = f"{value:.3g}".replace("-", "−") if abs(value) > 1e-12 * reach else "0"
        ink = "white" if abs(value) > 0.6 * reach else "black"
        ax.text(j, i, text, ha="center", va="center", color=ink, fontsize="small")
    member = found.member
    if size < len(found.names):
        member += f" (the {size} of {len(found.names):,} that vary most)"
    canvas.finish(ax, member, found.member, [])
    ax.spines[:].set_visible(False)
    return ax
