"""The limits that a container puts on this process, as either version of Linux's control groups states them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
# A file is missing if its group is not mounted here, and holds "max" in place of a number if there is no limit.
_NO_LIMIT = (OSError, ValueError)


def memory_limit(root: Path = _ROOT) -> float:
    """The most bytes that may be resident, or infinity. `root` is the top of the file system."""
    limits = [math.inf]
    for folder, is_unified in _groups(root, "memory"):
        with suppress(*_NO_LIMIT):
            limits.append(int((folder / ("memory.max" if is_unified else "memory.limit_in_bytes")).read_bytes()))
    return min(limits)


def cpu_quota(root: Path = _ROOT) -> float:
    """The processor time that may be used, in cores, or infinity. `docker run --cpus 1.5` gives 1.5."""
    quotas = [math.inf]
    for folder, is_unified in _groups(root, "cpu"):
        files = ["cpu.max"] if is_unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(*_NO_LIMIT):
            quota, period = (int(word) for file in files for word in (folder / file).read_bytes().split())
            if quota > 0:  # the first version writes -1 for no limit
                quotas.append(quota / period)
    return min(quotas)


def _groups(root: Path, controller: str) -> Iterator[tuple[Path, bool]]:
    """The folders of this process's control groups and their ancestors, and whether each is of the second version."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return
    for membership in memberships:
        controllers, _, path = membership.partition(":")[2].partition(":")
        group = PurePosixPath(path.lstrip("/"))
        for each in (group, *group.parents):
            if not controllers:
                yield root / "sys/fs/cgroup" / each, True
            elif controller in controllers.split(","):
                yield root / "sys/fs/cgroup" / controller / each, False
