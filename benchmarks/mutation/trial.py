"""One trial, in a process of its own: `python -m benchmarks.mutation.trial TASK FAMILY FOLDER`.

The mutant to plant, if any, comes as JSON on standard input. The last line printed is what the
task found, and is empty if it found nothing.
"""

import gc
import json
import sys
from pathlib import Path

from benchmarks.mutation.mutants import Mutant

PAPERS = {
    "bcmp": "liu-nain",
    "loss": "jordan-varaiya",
    "polling": "blanc-van-der-mei",
    "control": "xia-chen-cao",
}
# A result has changed if it moves by more than this share of the largest number in its array.
CHANGE = 1e-6


def failed_claim(family: str, folder: Path) -> str:
    """The first claim of the family's paper that fails in a default run."""
    from qjax import verify

    return next((claim.id for claim in verify.claims(PAPERS[family]) if not verify.run(claim)), "")


def changed_result(family: str, folder: Path) -> str:
    """The first result that differs from the saved one. With none saved, they are saved."""
    import numpy as np

    from benchmarks.mutation import results

    for name, compute in results.FAMILIES[family]():
        new = [np.asarray(array, float) for array in results.numbers(compute())]
        saved = folder / f"{family} {name}.npz"
        if not saved.exists():
            assert new, f"{name} gave no numbers"
            np.savez(saved, *new)
        old = list(np.load(saved).values())
        if [array.shape for array in old] != [array.shape for array in new]:
            return name
        for before, now in zip(old, new, strict=True):
            size = np.abs(before[np.isfinite(before)]).max(initial=0.0)
            if not np.allclose(before, now, rtol=0, atol=CHANGE * size + 1e-12, equal_nan=True):
                return name
    return ""


if __name__ == "__main__":
    task, family, folder = sys.argv[1:]
    if mutant := json.load(sys.stdin):
        Mutant(*mutant).plant()
    gc.set_threshold(10_000)
    print({"verify": failed_claim, "results": changed_result}[task](family, Path(folder)))
