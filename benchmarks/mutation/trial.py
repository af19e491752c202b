"""One trial, in a process of its own: `python -m benchmarks.mutation.trial TASK FAMILY FOLDER`.

The mutant to plant comes as JSON on standard input. The last line printed is what the task found,
and is empty if it found nothing. A trial with no mutant saves, in the folder, the results and the
statements that each result and claim runs.
"""

import gc
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.mutation import coverage
from benchmarks.mutation.mutants import Mutant

PAPERS = {
    "bcmp": "liu-nain",
    "loss": "jordan-varaiya",
    "polling": "blanc-van-der-mei",
    "control": "xia-chen-cao",
}
# A result has changed if it moves by more than this share of the largest number in its array.
CHANGE = 1e-6

# For each claim or result, a function that says whether it is as it should be.
Tests = dict[str, Callable[[], bool]]


def claims(family: str, folder: Path) -> Tests:
    """The claims of the family's paper, as a default run judges them."""
    from qjax import verify

    return {c.id: partial(lambda c: verify.run(c).ok, c) for c in verify.claims(PAPERS[family])}


def results(family: str, folder: Path) -> Tests:
    """The results of the family, each against the saved one. With none saved, it is saved."""
    import numpy as np

    from benchmarks.mutation.results import FAMILIES, numbers

    def same(before: np.ndarray, now: np.ndarray) -> bool:
        allowed = CHANGE * np.abs(before[np.isfinite(before)]).max(initial=0.0) + 1e-12
        return before.shape == now.shape and np.allclose(before, now, 0, allowed, equal_nan=True)

    def unchanged(name: str, compute: Callable[[], Any]) -> bool:
        new = [np.asarray(array, float) for array in numbers(compute())]
        saved = folder / f"{family} {name}.npz"
        if not saved.exists():
            assert new, f"{name} gave no numbers"
            np.savez(saved, *new)
        old = list(np.load(saved).values())
        return len(old) == len(new) and all(map(same, old, new))

    return {name: partial(unchanged, name, compute) for name, compute in FAMILIES[family]()}


def statements_file(task: str, family: str, folder: Path) -> Path:
    return folder / f"{family} {task}.json"


def baseline(task: str, family: str, folder: Path) -> str:
    """Run every test on the unchanged code, and save the statements that each runs."""
    ran = coverage.watch()
    import jax

    tests = TASKS[task](family, folder)
    building, statements = set(ran), {}
    for name, test in tests.items():
        ran.clear()
        if task == "results":
            # A program that an earlier result traced would hide its statements from this one.
            jax.clear_caches()
        if not test():
            return name
        statements[name] = sorted(ran | building)
    statements_file(task, family, folder).write_text(json.dumps(statements))
    return ""


def first_failure(task: str, family: str, folder: Path, mutant: Mutant) -> str:
    """The first test that the mutant fails. Those that run its statement go first."""
    mutant.plant()
    statements = json.loads(statements_file(task, family, folder).read_text())
    tests = TASKS[task](family, folder)
    order = [name for name in tests if mutant.place in statements[name]]
    if task == "claims":
        # Claims share cases and programs, so any of them may see the change.
        order += [name for name in tests if name not in order]
    return next((name for name in order if not tests[name]()), "")


TASKS = {"claims": claims, "results": results}

if __name__ == "__main__":
    task, family, folder = sys.argv[1:]
    gc.set_threshold(10_000)
    if mutant := json.load(sys.stdin):
        print(first_failure(task, family, Path(folder), Mutant(*mutant)))
    else:
        print(baseline(task, family, Path(folder)))
