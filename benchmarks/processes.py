"""Time a new Python. This does not import JAX, whose memory each new process would inherit."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

from benchmarks import table


class Run(NamedTuple):
    """How long a process took, its peak memory in words, and what it printed."""

    seconds: float
    peak: str
    output: str


def python(arguments: Sequence[str], folder: str, cache: str) -> Run:
    """Run Python in `folder`. The qjax command keeps its compiled programs under `cache`."""
    environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONIOENCODING": "utf-8"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.PIPE
    ) as process:
        assert process.stdout is not None
        output = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"python {' '.join(arguments)} failed.")
    return Run(time.perf_counter() - start, table.peak(usage), output)


def example(name: str) -> str:
    """The text of a shipped model file."""
    return subprocess.check_output([sys.executable, "-m", "qjax", "example", name]).decode()
