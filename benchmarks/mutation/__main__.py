"""Plant random faults in the solvers, one at a time, and count those that `qjax verify` catches.

A mutant that the checker passes is run on a separate set of models. If no result changes there, it
is harmless and does not count. Each line of output is a mutant and its fate, so that the harmless
ones can be read too. A run takes about half a minute of one core for each mutant.
"""

import argparse
import collections
import importlib.metadata
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

from benchmarks.mutation.mutants import EVERY_FAMILY, ROOT, Mutant, draw

# A mutant that loops without end has changed a result too.
_MOST_SECONDS = 600


def _trial(task: str, family: str, folder: str, mutant: Mutant | None) -> tuple[bool, str]:
    """Whether the task stopped with an error, and what it found."""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": f"{folder}/compiled",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
        "JAX_TRACEBACK_FILTERING": "off",
        "OPENBLAS_NUM_THREADS": "1",
    }
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        settings["XLA_FLAGS"] = (
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        )
    try:
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.mutation.trial", task, family, folder],
            input=json.dumps(mutant),
            capture_output=True,
            text=True,
            cwd=ROOT,
            env=os.environ | settings,
            timeout=_MOST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return True, "no end"
    lines = (done.stderr if done.returncode else done.stdout).splitlines() or ["killed"]
    return bool(done.returncode), lines[-1][:100]


def _fate(mutant: Mutant, folder: str) -> tuple[str, str]:
    for task in ("verify", "results"):
        for family in mutant.families:
            stopped, found = _trial(task, family, folder, mutant)
            if stopped or found:
                return "missed" if task == "results" else "crashed" if stopped else "caught", found
    return "harmless", ""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mutation", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100, help="how many mutants")
    parser.add_argument("--jobs", type=int, default=2, help="how many run at once")
    options = parser.parse_args()
    mutants = draw(options.seed, options.count)
    fates: collections.Counter[str] = collections.Counter()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(options.jobs) as pool:
        tasks = [(task, family) for family in EVERY_FAMILY for task in ("verify", "results")]
        for stopped, found in pool.map(lambda task: _trial(*task, folder, None), tasks):
            if stopped or found:
                raise SystemExit(f"The unchanged code does not pass: {found}")
        found_fates = pool.map(lambda mutant: _fate(mutant, folder), mutants)
        for mutant, (fate, found) in zip(mutants, found_fates, strict=True):
            fates[fate] += 1
            print(f"{fate:8} {mutant}" + f"  [{found}]" * bool(found), flush=True)
    noticed = fates["caught"] + fates["crashed"]
    print(
        f"\n{noticed + fates['missed']} of {len(mutants)} mutants changed a result. qjax verify "
        f"failed on {noticed} of those: on {fates['caught']} with a failed claim, and on "
        f"{fates['crashed']} with an error. It missed {fates['missed']}."
    )


if __name__ == "__main__":
    main()
