"""Judge the papers side by side, each in a process of its own.

Threads would not do: most of the time goes to tracing, which holds Python's lock.
"""

import contextlib
import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import IO, Any, NamedTuple

import jax

from qjax._core.errors import ModelError

from ._claim import Outcome

# Ctrl-C reaches every process of the terminal, and must end a worker without a traceback.
_START = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL); sys.path[:] = sys.argv[1:]; "
    f"from {__name__} import serve; serve()"
)
_SHARED = ("jax_compilation_cache", "jax_persistent_cache", "jax_enable_x64", "jax_traceback_in")


class Job(NamedTuple):
    """Claims of one paper, and whether their programs run long enough to be worth optimizing."""

    ids: list[str]
    optimized: bool


def allowed() -> int:
    """How many workers may run at once: `QJAX_WORKERS`, or none."""
    setting = os.environ.get("QJAX_WORKERS") or "0"
    if not setting.isdecimal():
        raise ModelError(f"QJAX_WORKERS is {setting!r}. Give a number of processes, or unset it.")
    return int(setting)


def outcomes(
    jobs: list[Job], workers: int, verdict: Callable[[str], Outcome]
) -> Generator[Outcome, None, None]:
    """`verdict`, which must pickle, of each id as it arrives. Jobs start in the order given."""
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting = list(jobs)
    running: dict[subprocess.Popen[bytes], list[str]] = {}
    with contextlib.ExitStack() as stack:
        while waiting or running:
            if waiting and len(running) < workers:
                job = waiting.pop(0)
                running[stack.enter_context(_worker(job, verdict, inbox))] = list(job.ids)
                continue
            process, message = inbox.get()
            if isinstance(message, Outcome):
                running[process].remove(message.id)
                yield message
            elif isinstance(message, Warning):
                warnings.warn(message, stacklevel=2)
            elif message is not None:
                raise message
            elif left := running.pop(process):
                raise ModelError(
                    f"The process that was judging {left[0]} ended with status {process.wait()}. "
                    "If memory ran short, set QJAX_WORKERS=1 to judge one paper at a time."
                )


@contextlib.contextmanager
def _worker(
    job: Job, verdict: Callable[[str], Outcome], inbox: queue.SimpleQueue[Any]
) -> Iterator[subprocess.Popen[bytes]]:
    settings = {key: value for key, value in jax.config.values.items() if key.startswith(_SHARED)}
    if not job.optimized and "optimization_level" not in os.environ.get("XLA_FLAGS", ""):
        settings["jax_disable_most_optimizations"] = True
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _START, *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        # Idle BLAS threads spin, and would take a core from another worker.
        env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
    )
    orders: Any = process.stdin
    replies: Any = process.stdout

    def relay() -> None:
        try:
            with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
                _send(orders, (settings, verdict, job.ids))
                while True:
                    inbox.put((process, pickle.load(replies)))
        finally:
            inbox.put((process, None))

    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield process
    finally:
        process.kill()
        thread.join()
        process.wait()
        replies.close()
        with contextlib.suppress(OSError):
            orders.close()


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _reply(replies: IO[bytes], message: Any) -> None:
    try:
        _send(replies, message)
    except OSError:
        # The parent has gone. That is EPIPE, or on Windows EINVAL.
        os._exit(1)


def _end_with_parent(orders: IO[bytes]) -> None:
    # The parent's end of the pipe closes however it dies.
    with contextlib.suppress(OSError):
        os.read(orders.fileno(), 1)
    os._exit(1)


def serve() -> None:
    """The life of a worker: read one job, and send back outcomes, warnings and refusals."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # On Windows, loading SciPy's libraries hangs while a thread waits on the standard input. So the
    # orders move to a descriptor of their own.
    orders = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    # Tracing makes many lasting objects, which the collector would go through again and again.
    gc.freeze()
    gc.set_threshold(10_000)
    with contextlib.suppress(EOFError):
        settings, verdict, ids = pickle.load(orders)
        threading.Thread(target=_end_with_parent, args=(orders,), daemon=True).start()
        for name, value in settings.items():
            jax.config.update(name, value)
        warnings.showwarning = lambda message, *_, **__: _reply(replies, message)
        try:
            for name in ids:
                _reply(replies, verdict(name))
        except ModelError as error:
            _reply(replies, error)
    # Nothing is left to save, and taking JAX apart is slow.
    os._exit(0)
