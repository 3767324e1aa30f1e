"""Settings that shorten a short run. They act on the whole process, so only the command applies them."""

import contextlib
import ctypes

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # options of glibc's `mallopt`
_MOST_FREED_BYTES, _LARGEST_HEAP_BLOCK = 128 << 20, 32 << 20  # bytes that are kept in all, and of one array
_SELDOM_USED_OF_NUMPY = {"char", "core", "ctypeslib", "f2py", "ma", "polynomial", "random", "rec", "strings", "testing"}


def keep_freed_memory() -> None:
    """Tell glibc to keep freed memory for reuse.

    By default it hands each large array back to the system, which must then clear every page of the next one.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):  # with another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, _MOST_FREED_BYTES)
        mallopt(_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)


def defer_unused_imports() -> None:
    """Take some of NumPy's submodules off its lists of names. Each is still imported when it is first used.

    SciPy fetches all that those lists name, which would import them.
    """
    import numpy as np

    names = [name for name in dir(np) if name not in _SELDOM_USED_OF_NUMPY]
    vars(np).update(__all__=[name for name in np.__all__ if name not in _SELDOM_USED_OF_NUMPY], __dir__=names.copy)
