"""Hold dense linear algebra to one thread, since threads change the order of its sums, and so the digits."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1  # in Accelerate's enumeration BLAS_THREADING


@contextmanager
def one_thread() -> Iterator[None]:
    """Run the block's calls to BLAS and LAPACK on the calling thread alone."""
    with threadpool_limits(1), _accelerate_on_one_thread():
        yield


@contextmanager
def _accelerate_on_one_thread() -> Iterator[None]:
    """Limit Apple's Accelerate, which NumPy and SciPy use on a Mac and threadpoolctl does not know.

    It can be told so from macOS 15 on. Before that it only reads VECLIB_MAXIMUM_THREADS, which the command sets.
    """
    accelerate = _accelerate()
    if accelerate is None or not hasattr(accelerate, "BLASSetThreading"):
        yield
        return
    before = accelerate.BLASGetThreading()
    accelerate.BLASSetThreading(_SINGLE_THREADED)
    try:
        yield
    finally:
        accelerate.BLASSetThreading(before)


def _accelerate() -> ctypes.CDLL | None:
    return ctypes.CDLL(_ACCELERATE) if sys.platform == "darwin" else None
