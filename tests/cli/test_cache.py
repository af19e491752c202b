"""The command's cache of compiled programs."""

import os
import subprocess
import sys

import pytest

from qjax.cli import _cache

PROGRAM = """
import jax, qjax
assert jax.config.values["jax_compilation_cache_dir"] is None
from qjax.cli import main
main.command("double")(lambda: print(jax.jit(lambda x: 2 * x)(21.0)))
main(["double"])
"""


@pytest.fixture
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def run(home, copies=1):
    environment = {x: os.environ[x] for x in os.environ if x != "JAX_COMPILATION_CACHE_DIR"}
    runs = [
        subprocess.Popen(
            [sys.executable, "-W", "error", "-c", PROGRAM],
            env=environment | {"XDG_CACHE_HOME": str(home)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for _ in range(copies)
    ]
    assert [(each.communicate()[0], each.returncode) for each in runs] == [("42.0\n", 0)] * copies


def test_two_runs_share_the_cache_and_a_damaged_entry_is_replaced(home):
    run(home, copies=2)
    run(home)
    [entry] = (home / "qjax").glob("*lambda*")
    entry.write_bytes(entry.read_bytes()[:20])
    run(home)
    assert entry.stat().st_size > 20


def test_a_folder_that_cannot_be_written_is_no_error(home):
    (home / "file").touch()
    run(home / "file")
    (home / "qjax").mkdir(mode=0o500)
    run(home)


def test_a_folder_that_its_group_may_write_to_is_not_used(home):
    (home / "qjax").mkdir()
    (home / "qjax").chmod(0o770)
    run(home)
    assert not list((home / "qjax").iterdir())


def test_the_oldest_entries_go_first_and_other_files_stay(home):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (home / name).write_bytes(bytes(100))
        os.utime(home / name, (1000 - age, 1000 - age))
    _cache.prune(home, 250)
    assert {path.name for path in home.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
