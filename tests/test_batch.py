"""Many models at once: in chunks, on several devices, and in several processes."""

import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qjax

# Two equal stations share n customers evenly, so the throughput is n / ((n + 1)·demand).
WORKER = """
import json, sys
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
if len(sys.argv) > 1:
    address, rank = sys.argv[1:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import qjax

def throughput(demand):
    return qjax.bcmp.solve(qjax.bcmp.closed(jnp.full((2, 1), demand), [9])).throughput[0]

found = qjax.batch(throughput, np.arange(1.0, 12.0), chunk_size=2)
where = qjax.batch(lambda x: jax.lax.axis_index("models"), np.zeros(8))
with open(f"{len(sys.argv) > 1 and sys.argv[2]}.json", "w") as file:
    json.dump([found.tolist(), sorted(set(where.tolist()))], file)
"""


def test_two_processes_give_what_one_process_with_two_devices_gives(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, *more], cwd=tmp_path, env=direct)
        for more in ([], [address, "0"], [address, "1"])
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0, 0, 0]
    finally:
        for worker in workers:
            worker.kill()
    alone, *together = (json.loads((tmp_path / f"{x}.json").read_text()) for x in (False, 0, 1))
    np.testing.assert_allclose(alone[0], 0.9 / np.arange(1, 12), rtol=1e-13)
    assert alone[1] == [0, 1]
    assert together == [[alone[0], [0, 1, 2, 3]]] * 2


def test_pytrees_go_in_and_out_in_order_with_progress():
    seen = []
    found = qjax.batch(
        lambda x: {"sum": x["a"] + x["b"].sum(), "b": x["b"]},
        {"a": [1, 2, 3, 4, 5], "b": np.arange(10).reshape(5, 2)},
        chunk_size=2,
        progress=lambda done, total: seen.append((done, total)),
    )
    np.testing.assert_array_equal(found["sum"], [2, 7, 12, 17, 22])
    assert found["b"].shape == (5, 2)
    assert seen == [(2, 5), (4, 5), (5, 5)]


def test_the_default_chunk_shrinks_for_a_model_that_needs_much_memory(monkeypatch):
    monkeypatch.setattr("qjax._core.batching._BYTES_A_DEVICE", 10**5)
    seen = []
    qjax.batch(lambda x: x * jnp.ones(5000), np.ones(9), progress=lambda done, _: seen.append(done))
    assert seen == [2, 4, 6, 8, 9]


@pytest.mark.parametrize("parameters", [[], 1.0, (np.ones(2), np.ones(3)), ["a"]])
def test_parameters_without_one_row_for_each_model_are_refused(parameters):
    with pytest.raises(qjax.ModelError, match="parameters"):
        qjax.batch(jax.numpy.sum, parameters)


def test_each_call_sees_the_values_that_the_function_reads_now():
    def scaled(x):
        return factor * x

    for factor in (1.0, 100.0):
        np.testing.assert_array_equal(qjax.batch(scaled, [2.0]), [2 * factor])


def test_a_call_compiles_once_and_a_jitted_function_only_in_its_first(caplog):
    def compiles(function):
        caplog.clear()
        with jax.log_compiles():
            qjax.batch(function, np.ones(600))
        return caplog.text.count("Finished XLA compilation")

    jitted = jax.jit(lambda x: 3 * x)
    assert [compiles(f) for f in (lambda x: 3 * x, jitted, jitted)] == [1, 1, 0]


def test_a_list_of_arrays_is_rows_and_a_tuple_of_them_is_columns():
    arrays = [np.array([1.0, 2.0]), jnp.array([3.0, 5.0])]
    np.testing.assert_array_equal(qjax.batch(lambda x: x[1] - x[0], arrays), [1, 2])
    np.testing.assert_array_equal(qjax.batch(lambda x: x[1] - x[0], tuple(arrays)), [2, 3])


@pytest.mark.parametrize("items", [[np.ones(2), np.ones((2, 3))], [{"a": np.ones(2)}] * 2])
def test_a_list_that_is_no_array_is_refused(items):
    with pytest.raises(qjax.ModelError, match="tuple or a dict"):
        qjax.batch(lambda x: x, items)
