"""Settings that shorten a short run. They act on the whole process, so only the command applies them."""

import contextlib
import ctypes
import importlib.util
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # options of glibc's `mallopt`
_MOST_FREED_BYTES, _LARGEST_HEAP_BLOCK = 128 << 20, 32 << 20  # bytes that are kept in all, and of one array
_UNUSED_NUMPY_MODULES = "f2py", "testing"


def keep_freed_memory() -> None:
    """Tell glibc to keep freed memory for reuse.

    By default it hands each large array back to the system, which must then clear every page of the next one.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):  # with another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, _MOST_FREED_BYTES)
        mallopt(_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)


def defer_unused_imports() -> None:
    """Make NumPy's Fortran tools and test tools load lazily.

    SciPy looks at every name in NumPy, which would otherwise import them.
    """
    import numpy as np

    for name in _UNUSED_NUMPY_MODULES:
        if f"numpy.{name}" not in sys.modules and (spec := importlib.util.find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, name, module)
