"""The kinds of model that a file can hold."""

import importlib

from qjax._core.errors import ModelError, suggest
from qjax.files._family import Family

# A module loads when a file of its kind is read, so no command pays for the other solvers.
_KINDS = {
    "network": ("qjax.files._kinds.network.family", "NetworkFamily"),
    "loss": ("qjax.files._kinds.loss.family", "LossFamily"),
    "polling": ("qjax.files._kinds.polling.family", "PollingFamily"),
    "control": ("qjax.files._kinds.control.family", "ControlFamily"),
    "markov": ("qjax.files._kinds.markov.family", "MarkovFamily"),
}


def family(kind: str) -> type[Family]:
    """The class that reads files of this kind."""
    if kind not in _KINDS:
        raise ModelError(f"kind is {kind!r}, which qjax does not know. {suggest(kind, _KINDS)}")
    module, name = _KINDS[kind]
    return getattr(importlib.import_module(module), name)
