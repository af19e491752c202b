"""Papers judged in processes of their own. Stand-in verdicts keep the workers from compiling."""

import importlib
import os

import pytest

from qjax import ModelError, verify
from qjax.verify import _runner, _workers

CLAIM = "xia-chen-cao/table-1-estimates"

STAND_IN = """
import os, warnings, jax
from qjax import ModelError, verify

def verdict(name, **options):
    if name == "warn":
        warnings.warn("A warning from a worker", stacklevel=1)
    elif name == "refuse":
        raise ModelError("A refusal from a worker")
    elif name == "die":
        os._exit(3)
    print("Stray output must not reach the pipe of results.")
    unoptimized = jax.config.values["jax_disable_most_optimizations"]
    return verify.Outcome(name, "", "holds", 0.0, 0.0, 1, (), (os.getpid(), unoptimized, options))
"""


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """A verdict in a module that only this process's `sys.path` leads to."""
    (tmp_path / "stand_in.py").write_text(STAND_IN)
    monkeypatch.syspath_prepend(tmp_path)
    return importlib.import_module("stand_in").verdict


def test_a_worker_gives_the_verdict_of_this_process(monkeypatch):
    here = verify.run(CLAIM, seed=3)
    monkeypatch.setenv("QJAX_WORKERS", "2")
    assert verify.run(CLAIM, seed=3) == here


def test_every_claim_comes_back_in_order_with_progress(monkeypatch, stand_in):
    monkeypatch.setenv("QJAX_WORKERS", "2")
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.setattr(_runner, "_verdict", stand_in)
    ids, steps = [claim.id for claim in verify.claims()], []
    outcomes = verify.run(seed=5, progress=lambda *step: steps.append(step)).outcomes
    assert [outcome.id for outcome in outcomes] == ids
    assert [step[:2] for step in steps] == [(done, len(ids)) for done in range(len(ids))]
    assert len({outcome.notes[0] for outcome in outcomes} - {os.getpid()}) == 5
    for outcome in outcomes:
        polling = outcome.id.startswith("blanc")
        assert outcome.notes[1:] == (not polling, {"seed": 5, "thorough": False})


def test_warnings_and_refusals_reach_the_caller(stand_in):
    arrivals = _workers.outcomes([_workers.Job(["warn", "refuse"], True)], 1, stand_in)
    with pytest.warns(UserWarning, match="from a worker"):
        assert next(arrivals).id == "warn"
    with pytest.raises(ModelError, match="A refusal from a worker"):
        next(arrivals)


def test_a_worker_that_dies_is_no_verdict(stand_in):
    with pytest.raises(ModelError, match="judging die ended with status 3"):
        list(_workers.outcomes([_workers.Job(["fine", "die"], True)], 1, stand_in))


def test_claims_of_your_own_stay_in_this_process(monkeypatch):
    monkeypatch.setenv("QJAX_WORKERS", "2")
    seen = []
    verify.run(verify.Claim("mine/1", "", lambda case: seen.append(os.getpid()) or []))
    assert seen == [os.getpid()]


def test_a_bad_number_of_workers_is_refused(monkeypatch):
    monkeypatch.setenv("QJAX_WORKERS", "many")
    with pytest.raises(ModelError, match="QJAX_WORKERS is 'many'"):
        verify.run(CLAIM)


def test_a_list_of_papers_selects_all_their_claims():
    chosen = verify.claims(["xia-chen-cao", "liu-nain/3.10"])
    assert chosen == [*verify.claims("xia-chen-cao"), *verify.claims("liu-nain/3.10")]
