"""Numba functions as cached machine code, called through ctypes.

Importing Numba and waking its compiler costs more than most runs do. So a kernel is compiled once,
its object code is stored, and later runs load that with llvmlite alone. The price is a narrow
dialect: a kernel sees each array as a bare pointer (`a[i]` only: no length, slices or negative
indices), allocates nothing and raises nothing. ctypes releases the GIL, so kernels run in parallel.

Arguments are annotated `int`, `float`, one of the types in `cosimla_dsl.arrays`, or a NamedTuple of those: a *record*.
With COSIMLA_CHECKED=1 every access to an array is checked, and one out of bounds raises an IndexError.
"""

import ctypes
import struct
import threading
import time
from collections import namedtuple
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np

from cosimla_dsl import store
from cosimla_dsl.jit import fingerprint, machine
from cosimla_dsl.jit.convention import ABORTED, CHECKED, ELEMENTS, FOR_PYTHON, Definition, helpers, hints

P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

# A call may pass a hundred arrays, and `array.ctypes.data` would take longer than most kernels. So the address is read
# as NumPy's C macro PyArray_DATA reads it: from the first field after the object's header, which NumPy's ABI fixes.
_DATA_OFFSET, _pointer_at = object.__basicsize__, ctypes.c_size_t.from_address

_reports: dict[int, list[str]] = {}  # by thread: the phrases that describe an access out of bounds
_lock = threading.RLock()
_seconds_compiling = 0.0


def inline(function: F) -> F:
    """Mark a function that kernels may call. Its body is copied into each caller."""
    helpers[function] = True
    return function


def subroutine(function: F) -> F:
    """Mark a function that kernels may call, and that stays a call: a long one, or one that is rarely needed."""
    helpers[function] = False
    return function


def fields(names: str) -> Any:
    """Name the places in a row of a packed array: with `EDGE = fields("source target")`, write `edge[EDGE.target]`.

    `EDGE.length` is the length of a row.
    """
    places = [*names.split(), "length"]
    return namedtuple("Fields", places)(*range(len(places)))


def seconds_compiling() -> float:
    """The time that this process has spent on compiling and loading kernels."""
    return _seconds_compiling


class _Addresses(NamedTuple):
    for_kernels: int
    for_python: int  # takes its arguments packed in one struct


class Kernel(Definition, Generic[P]):
    """A function that returns an int, compiled or loaded from the cache when it is first needed."""

    _entries: _Addresses | None = None

    @property
    def address(self) -> int:
        """The address by which another kernel calls this one, through `intrinsics.call`."""
        return self._entry_points().for_kernels

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> int:
        if kwargs:
            raise TypeError("a kernel takes positional arguments only")
        layout, plan = self._packing
        result = int(_ENTRY(self._entry_points().for_python)(struct.pack(layout, *_flatten(plan, args, []))))
        if CHECKED and result == ABORTED:
            raise IndexError(", ".join(_reports.pop(threading.get_ident(), [self.name])))
        return result

    @cached_property
    def _packing(self) -> tuple[str, list[Any]]:
        return _plan(self.argument_types)

    def _entry_points(self) -> _Addresses:
        global _seconds_compiling
        if not self._entries:
            with _lock:
                started = time.perf_counter()
                self._entries = self._entries or self._load()
                _seconds_compiling += time.perf_counter() - started
        return self._entries

    def _load(self) -> _Addresses:
        key = fingerprint.cache_key(self)
        code, symbol = store.read(key), f"kernel_{key}"
        if code is None:
            with store.making():
                from cosimla_dsl.jit.toolchain import compile_kernel

                code = compile_kernel(self, symbol)
            store.write(key, code)
        return _Addresses(*machine.link(code, (symbol, symbol + FOR_PYTHON)))


def kernel(function: Callable[P, int]) -> Kernel[P]:
    """Mark a function that Python may call."""
    return Kernel(function)


_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


@ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)  # type: ignore[untyped-decorator]
def _report(template: bytes, first: int, second: int) -> None:
    _reports.setdefault(threading.get_ident(), []).append(template.decode().format(first, second))


machine.bind(machine.REPORT, _report)


def _plan(types: Iterable[Any]) -> tuple[str, list[Any]]:
    """The `struct` format that packs arguments of these types into 8-byte fields, and a plan for `_flatten`.

    The plan has None for a number, the dtype for an array, and a plan of its own for a record.
    """
    layout, plan = "", []
    for hint in types:
        if hint in (int, float):
            code, step = "q" if hint is int else "d", None
        elif hint in ELEMENTS:
            code, step = "Qqq" if CHECKED else "Q", np.dtype(ELEMENTS[hint])
        else:
            code, step = _plan(hints(hint).values())  # type: ignore[assignment]
        layout += code
        plan.append(step)
    return layout, plan


def _flatten(plan: list[Any], values: tuple[Any, ...], words: list[Any]) -> list[Any]:
    """Append the values to `words`, with each array as its address."""
    for step, value in zip(plan, values, strict=True):
        if step is None:
            words.append(value)
        elif type(step) is list:
            _flatten(step, value, words)
        elif isinstance(value, np.ndarray) and value.dtype == step and value.flags.c_contiguous:
            words.append(_pointer_at(id(value) + _DATA_OFFSET).value)
            if CHECKED:
                words += 0, value.size  # the position and the length of a checked pointer
        else:
            raise TypeError(f"a kernel needs a contiguous {step} array, not {getattr(value, 'dtype', type(value))}")
    return words
