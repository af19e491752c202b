"""A ranked chart of the parameters that a result depends on."""

from typing import TYPE_CHECKING

from qjax._charts import canvas
from qjax._core import validate
from qjax._core.errors import ModelError
from qjax._core.wording import qualifiers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qjax.optimize import Sensitivity


def elasticities(
    found: "Sensitivity",
    *,
    top: int = 12,
    approximation: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A bar for each of the `top` largest elasticities, the largest first.

    Args:
        found: what `optimize.sensitivity` gave.
        approximation: the file's `approximation`, for the plot to name.
    """
    ranked = [(path, x) for path, x in found.elasticity.items() if x is not None]
    if not ranked:
        raise ModelError(f"{found.of} is 0, so it has no elasticities. Choose another result.")
    paths, values = zip(*ranked[: validate.count("top", top, 1)], strict=True)
    ax = canvas.axes(ax)
    colours = [canvas.COLOURS[int(x > 0)] for x in values]
    bars = ax.barh(range(len(paths)), values, 0.7, color=colours)
    # What is this small beside the largest is rounding.
    labels = [f"{x:+.3g}" if abs(x) > 1e-12 * abs(values[0]) else "0" for x in values]
    ax.bar_label(bars, [label.replace("-", "−") for label in labels], padding=3, fontsize="small")
    ax.set_yticks(range(len(paths)), [canvas.name(path) for path in paths], **canvas.PLAIN)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(paths) - 0.4, -0.6)
    ax.use_sticky_edges = False
    ax.margins(x=0.16)
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    effect = f"% change in {canvas.name(found.of, 40)}\nwhen the parameter rises by 1%"
    caveats = qualifiers(approximation, found.converged, bool(found.approximate_results))
    canvas.finish(ax, effect, "parameter", caveats)
    ax.spines["left"].set_visible(False)
    return ax
