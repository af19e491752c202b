"""How the program ends: on bad input, on Ctrl-C and on output that cannot be written."""

import contextlib
import errno
import io
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any, NoReturn, TextIO

import click
import jax

from qjax._core.errors import ModelError
from qjax.cli import _cache, _effort
from qjax.cli._output import complain

_BAD_INPUT = 2
# What a shell reports for a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|MemoryError|allocate memory")
_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO)


class Program(click.Group):
    """A group whose commands never end in a traceback for something the user did."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # Only a process of its own is set up, not a program that runs a command by `main`.
        _cache.enable()
        _effort.enable()
        return super().__call__(*arguments, **options)

    def main(self, *arguments: Any, **options: Any) -> Any:
        # Python gives None for a stream that was closed before it started.
        with contextlib.redirect_stderr(sys.stderr or io.StringIO()):
            if sys.stdout is None:
                _cannot_write("it is closed")
            try:
                return super().main(*arguments, **options)
            except OSError as error:
                if error.errno not in _UNWRITABLE or error.filename is not None:
                    raise
                _discard(sys.stdout)
                _cannot_write(error.strerror)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _immediate_interrupt():
                return super().invoke(ctx)
        except ModelError as error:
            complain(str(error))
            ctx.exit(_BAD_INPUT)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not (isinstance(error, MemoryError) or _EXHAUSTED.search(str(error))):
                raise
            complain(
                "The memory ran out. Give the process more, or make the model smaller. With a "
                "lower "
                "QJAX_MEMORY_GB, a model that is too large is refused at once, with the way out."
            )
            ctx.exit(_BAD_INPUT)
        except KeyboardInterrupt:
            ctx.exit(_INTERRUPTED)
        except BrokenPipeError:
            _discard(sys.stdout)
            ctx.exit(_PIPE_CLOSED)


def _discard(stream: TextIO) -> None:
    """Python flushes once more as it exits, and would report that failure too."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _cannot_write(cause: str | None) -> NoReturn:
    try:
        complain(f"Cannot write to standard output: {cause}. Send it somewhere else.")
    except OSError:
        _discard(sys.stderr)
    sys.exit(_BAD_INPUT)


@contextlib.contextmanager
def _immediate_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the process. Python's own handler would wait for XLA to return."""
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
