"""What the process may use, what happens when that runs out, and that native loops are native."""

import sys

import click
import jax
import numpy as np
import pytest
from click.testing import CliRunner

from qjax import bcmp, markov
from qjax._core import machine
from qjax.cli._program import Program

GIB = 2**30


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/a/b", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_above_the_process_counts(tmp_path, monkeypatch, line, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text(f"{GIB // 4}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"{line}\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN", tmp_path)
    assert machine.memory.__wrapped__() == GIB // 4


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limit.")
def test_the_address_space_that_is_left_counts(tmp_path, monkeypatch):
    import resource

    (tmp_path / "statm").write_text(f"{3 * GIB // 4 // resource.getpagesize()} 1 1")
    monkeypatch.setattr(machine, "_OWN", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (GIB, GIB))
    assert machine.memory.__wrapped__() == GIB // 4


@pytest.mark.parametrize("zeros", [np.zeros, jax.numpy.zeros])
def test_running_out_of_memory_is_bad_input_with_a_message(zeros):
    program = Program(commands=[click.Command("take", callback=lambda: zeros(2**56).sum())])
    result = CliRunner().invoke(program, ["take"])
    assert (result.exit_code, "The memory ran out" in result.stderr) == (2, True)


def by_mean_values(x):
    return bcmp.solve(bcmp.closed(x * np.ones((10, 3)), [20, 20, 20], 1.0)).throughput


def by_sweeps(x):
    events = {f"{v}{d}": markov.Event(x, {v: d}) for v in "ab" for d in (1, -1)}
    return markov.solve(markov.Chain({"a": 20, "b": 20}, events), "iteration").distribution


@pytest.mark.parametrize("solver", [by_mean_values, by_sweeps])
def test_a_native_loop_is_still_one_call_in_the_compiled_program(solver):
    """XLA would otherwise inline the call, and dispatch each step of its loop."""
    text = jax.jit(solver).lower(1.0).compile().as_text()
    calls = [line for line in text.splitlines() if " call(" in line and "small_call" in line]
    assert any('inlineable="false"' in line for line in calls)
