"""The most memory that the machine, its container and `ulimit` let this process use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

# `ulimit -v` also counts what is never resident: about this much for libraries, and the unused ends of growing arrays.
_LIBRARY_ADDRESSES, _RESIDENT_SHARE = 400 << 20, 0.7


@cache
def memory_limit() -> float:
    """The most bytes that may be resident. It ignores what other processes use, so it is the same in every run."""
    return min(_physical_memory(), container_limit(Path("/")), _address_limit())


def _physical_memory() -> float:
    if sys.platform == "win32":
        import psutil

        return float(psutil.virtual_memory().total)
    return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def _address_limit() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else _RESIDENT_SHARE * (limit - _LIBRARY_ADDRESSES)


def container_limit(root: Path) -> float:
    """The least limit of this process's control groups and their ancestors, in the file system under `root`."""
    limits = [math.inf]
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # the group is not mounted here, or its limit is "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """The files that may hold a limit, under either version of Linux's control groups."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for membership in memberships:
        controllers, _, path = membership.partition(":")[2].partition(":")
        group = PurePosixPath(path.lstrip("/"))
        for each in (group, *group.parents):
            if not controllers:
                yield root / "sys/fs/cgroup" / each / "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / each / "memory.limit_in_bytes"
