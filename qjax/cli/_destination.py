"""The files that commands write: checked before the work, and written whole or not at all."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qjax._core.errors import ModelError
from qjax._text import disk
from qjax.cli._output import complain

PICTURES = (".png", ".svg", ".pdf")


def require(option: str, output: str, suffixes: Sequence[str], *inputs: str) -> None:
    """Refuse a name that cannot be written, or that would replace one of `inputs`."""
    exists, folder = os.path.exists(output), os.path.dirname(os.path.realpath(output))
    if exists and any(os.path.exists(each) and os.path.samefile(output, each) for each in inputs):
        fault = "this would overwrite the input. Give another name."
    elif Path(output).suffix.lower() not in suffixes:
        endings = " or ".join(filter(None, [", ".join(suffixes[:-1]), suffixes[-1]]))
        fault = f"end the name with {endings}, to set the format."
    elif not os.path.isdir(folder):
        fault = "its folder does not exist. Create it first."
    elif exists and not os.path.isfile(output):
        fault = "this is not a plain file. Give another name."
    elif not os.access(folder, os.W_OK):
        fault = "you may not write to its folder. Choose another."
    else:
        return
    raise ModelError(f"{option} {output}: {fault}")


def save(output: str, data: bytes) -> None:
    """Write a file. A failure leaves any earlier one as it was."""
    try:
        disk.save(output, data)
    except OSError as error:
        raise ModelError(
            f"{output}: The file cannot be written: {error.strerror or error}. Check its name, and "
            "that the disk has room."
        ) from None


def save_plot(output: str, panels: Sequence[Callable[..., Any]]) -> None:
    """Draw panels, one above another, into a file."""
    from qjax._charts import canvas

    data, legible = canvas.picture(panels, (8.5, 3.8), Path(output).suffix[1:].lower())
    save(output, data)
    if not legible:
        complain(f"{output}: Matplotlib's font lacks some letters. An SVG file shows them.")
