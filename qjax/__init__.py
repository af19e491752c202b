"""Exact, differentiable queueing models in JAX.

Importing the package turns on JAX's 64-bit floats, unless `JAX_ENABLE_X64` is set.
"""

import importlib
import os
import signal
import sys
from typing import Any

# The command spends its first second on the imports below, where Ctrl-C would print a traceback.
if (
    os.path.basename(sys.argv[0] if sys.argv else "") == "qjax"
    or sys.orig_argv[1:3] == ["-m", "qjax"]
) and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)

import jax

from qjax._core.batching import batch
from qjax._core.errors import ModelError, TooLargeError, UnstableError

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__all__ = ["ModelError", "TooLargeError", "UnstableError", "batch", "load"]

_SUBPACKAGES = (
    "bcmp",
    "control",
    "files",
    "loss",
    "markov",
    "optimize",
    "plot",
    "polling",
    "psa",
    "report",
    "verify",
)


def load(path: str | os.PathLike[str]) -> Any:
    """The model in a TOML, JSON or JMVA file, ready for its family's `solve`.

    `qjax.files.read` gives the same model together with its named parameters and results.
    """
    from qjax import files

    return files.read(path).model


def __getattr__(name: str) -> Any:
    # Subpackages load on first use, so that a command pays only for what it runs.
    if name in _SUBPACKAGES:
        return importlib.import_module(f"qjax.{name}")
    raise AttributeError(f"module 'qjax' has no attribute {name!r}")
