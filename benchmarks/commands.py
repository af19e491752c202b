"""Whole commands, in multiples of the time that Python takes to import JAX."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import processes, table

SMALL = """
classes.users = { population = 20, think_time = 1.0 }
stations.cpu.demand = 0.04
stations.disk.demand = 0.06
"""
COMMANDS = {
    "`qjax solve`, two single servers": ("solve", "small.toml"),
    "`qjax solve`, the web-shop example": ("solve", "web-shop.toml"),
    "`qjax optimize`, the polling example at load 0.8": ("optimize", "bernoulli-polling.toml"),
    "`qjax verify`": ("verify",),
}


def rows(commands: dict[str, tuple[str, ...]] = COMMANDS) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "small.toml").write_text(SMALL)
        for example in ("web-shop", "bernoulli-polling"):
            Path(folder, f"{example}.toml").write_text(processes.example(example), "utf-8")
        for name, arguments in commands.items():
            cache = tempfile.mkdtemp(dir=folder)
            unit = min(
                processes.python(("-c", "import jax"), folder, cache).seconds for _ in range(3)
            )
            for run, compiling in ("first run", "included"), ("again", "cached"):
                taken, peak, _ = processes.python(("-m", "qjax", *arguments), folder, cache)
                beside = (
                    f"costs {table.figure(taken / unit)} × `import jax` ({table.duration(unit)})"
                )
                yield table.row(f"{name}: {run}", table.duration(taken), beside, compiling, peak)
