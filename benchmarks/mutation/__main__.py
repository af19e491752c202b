"""Plant random faults in the solvers, one at a time, and count those that `qjax verify` catches.

Each mutant is first run on a set of models that the checker does not use. If no result changes
there, it is harmless and does not count. Each line of output is a mutant and its fate, so that the
harmless ones can be read too. A run takes under a minute of one core for each mutant.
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
from pathlib import Path

from benchmarks.mutation.mutants import ROOT, Mutant, draw
from benchmarks.mutation.trial import PAPERS, TASKS, statements_file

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
    def failure(task: str, families: list[str]) -> tuple[bool, str]:
        trials = (_trial(task, family, folder, mutant) for family in families)
        return next((trial for trial in trials if any(trial)), (False, ""))

    def reaching(task: str) -> list[str]:
        files = {family: statements_file(task, family, Path(folder)) for family in PAPERS}
        return [family for family in PAPERS if f'"{mutant.place}"' in files[family].read_text()]

    # Where no result runs the statement, only the checker can show that it matters.
    tried = reaching("results")
    _, changed = failure("results", tried)
    if tried and not changed:
        return "harmless", ""
    stopped, found = failure("claims", reaching("claims"))
    if found:
        return "crashed" if stopped else "caught", found
    return "missed" if changed else "harmless", changed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mutation", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100, help="how many mutants")
    parser.add_argument("--jobs", type=int, default=2, help="how many run at once")
    parser.add_argument("--keep", help="a folder that spares later runs of this source the set-up")
    options = parser.parse_args()
    mutants = draw(options.seed, options.count)
    fates: collections.Counter[str] = collections.Counter()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(options.jobs) as pool:
        folder = options.keep or scratch
        Path(folder).mkdir(exist_ok=True)
        tasks = [(task, family) for family in PAPERS for task in TASKS]
        tasks = [task for task in tasks if not statements_file(*task, Path(folder)).exists()]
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
