"""The most memory that the machine, its container and `ulimit` let this process use."""

import math
import os
import sys
from functools import cache

from cosimla_dsl import container

# `ulimit -v` also counts what is never resident: about this much for libraries, and the unused ends of growing arrays.
_LIBRARY_ADDRESSES, _RESIDENT_SHARE = 400 << 20, 0.7


@cache
def memory_limit() -> float:
    """The most bytes that may be resident. It ignores what other processes use, so it is the same in every run."""
    return min(_physical_memory(), container.memory_limit(), _address_limit())


def unused_addresses_are_free() -> bool:
    """Whether memory that is allocated but never written counts against no limit."""
    return sys.platform != "win32" and _address_limit() == math.inf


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
