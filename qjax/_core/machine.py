"""How much memory this process may use."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _OWN = Path("/sys/fs/cgroup"), Path("/proc/self")


@functools.cache
def memory() -> int:
    """The least of the machine's memory, each control group's limit, and the address space."""
    return min([_installed(), *_group_limits(), *_address_space()])


def _installed() -> int:
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _group_limits() -> Iterator[int]:
    """A scheduler such as Slurm limits a job in a group some levels above the process's own."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += (_OWN / "cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((_GROUPS / root / folder / name).read_text())


def _address_space() -> Iterator[int]:
    """What `ulimit -v` leaves. Libraries and thread stacks have already taken much of it."""
    if sys.platform != "win32":
        import resource

        limit, taken = resource.getrlimit(resource.RLIMIT_AS)[0], 0
        with contextlib.suppress(OSError, ValueError):
            taken = int((_OWN / "statm").read_text().split()[0]) * resource.getpagesize()
        if limit != resource.RLIM_INFINITY:
            yield max(limit - taken, 2**26)
