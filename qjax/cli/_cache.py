"""Keep JAX's compiled programs between runs, in the user's cache folder."""

import atexit
import contextlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 256 * 2**20
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def _folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(base):
        usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
        base = os.path.join(Path.home(), usual)
    return Path(base, "qjax")


def prune(folder: Path, most: int = _MOST_BYTES) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    entries = []
    for path in folder.glob("*-cache"):
        # Another run may remove it first, or the folder may be read-only.
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        most -= size
        if most < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _heal_quietly(folder: Path) -> None:
    """JAX warns of a damaged entry and compiles again, but never replaces the entry."""
    show = warnings.showwarning

    def handle(message: Warning | str, *rest: Any, **more: Any) -> None:
        found = _TROUBLE.match(str(message))
        if found is None:
            show(message, *rest, **more)
            return
        with contextlib.suppress(OSError):
            for path in folder.iterdir():
                if path.name.startswith(f"{found[2]}-") and path.name.endswith("-cache"):
                    path.unlink()

    warnings.filterwarnings("always", _TROUBLE.pattern)
    warnings.showwarning = handle


def enable() -> None:
    """Turn the cache on, unless the user has set up JAX's own, or the folder cannot serve."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return
    # The entries are machine code, so nobody else may be able to write them.
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # These put the folder's path into every key, and serve only GPUs.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    _heal_quietly(folder)
    atexit.register(prune, folder)
