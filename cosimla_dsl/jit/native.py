"""Numba functions as cached machine code, called through ctypes.

Importing Numba and waking its compiler costs more than most runs do. So a kernel is compiled once,
its object code is stored, and later runs load that with llvmlite alone. The price is a narrow
dialect: a kernel sees each array as a bare pointer (`a[i]` only: no length, slices or negative
indices), allocates nothing and raises nothing. ctypes releases the GIL, so kernels run in parallel.

Arguments are annotated `int`, `float`, one of the array types below, or a NamedTuple of those.
With COSIMLA_CHECKED=1 every access to an array is checked, and one out of bounds raises an IndexError.
"""

import ctypes
import os
import struct
import threading
import time
from collections import namedtuple
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from cosimla_dsl import store
from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.jit import fingerprint

ELEMENTS: dict[Any, str] = {Floats: "float64", Ints: "int64", Indices: "int32", Flags: "bool"}

CHECKED = os.environ.get("COSIMLA_CHECKED", "") not in ("", "0")
ABORTED = -(2**63)  # what a checked kernel returns after an access out of bounds
REPORTER = "cosimla_report"  # the symbol by which it calls `_report` first
FOR_PYTHON = "_packed"  # ends the symbol of the entry point that Python calls

P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

helpers: dict[Callable[..., Any], bool] = {}  # whether each is inlined
stand_ins: dict[Callable[..., Any], Callable[..., Any]] = {}  # what kernels call for some functions of one argument
_reports: dict[int, list[str]] = {}  # by thread
_lock = threading.RLock()
_seconds_compiling = 0.0


def inline(function: F) -> F:
    """Mark a function that kernels may call. Its body is copied into each caller."""
    helpers[function] = True
    return function


def subroutine(function: F) -> F:
    """Like `inline`, for a long or rarely called function that is better left a call."""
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


class Kernel(Generic[P]):
    """A function that returns an int, compiled when it is first needed."""

    def __init__(self, function: Callable[P, int], source: str = "") -> None:
        """`source` is the text of a generated function. Those are never passed arrays that overlap."""
        self.function = function
        self.name = f"{function.__module__}.{function.__name__}"
        self.source = source
        self._entries: _Addresses | None = None

    @cached_property
    def argument_types(self) -> list[Any]:
        return [hint for name, hint in fingerprint.hints(self.function).items() if name != "return"]

    @property
    def address(self) -> int:
        """For other kernels, which pass it to `intrinsics.call` with the same arguments."""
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

    def cache_key(self) -> str:
        code = self.name, self.source, *fingerprint.of_code(self.function, helpers)
        arguments = map(fingerprint.of_type, self.argument_types)
        return store.key(*code, *arguments, fingerprint.of_compiler(), str(CHECKED))

    def _entry_points(self) -> _Addresses:
        global _seconds_compiling
        if not self._entries:
            with _lock:
                started = time.perf_counter()
                self._entries = self._entries or self._load()
                _seconds_compiling += time.perf_counter() - started
        return self._entries

    def _load(self) -> _Addresses:
        key = self.cache_key()
        code, symbol = store.read(key), f"kernel_{key}"
        if code is None:
            with store.making():
                from cosimla_dsl.jit.toolchain import compile_kernel

                code = compile_kernel(self, symbol)
            store.write(key, code)
        if not _engine().get_function_address(symbol):
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
        return _Addresses(*(int(_engine().get_function_address(name)) for name in (symbol, symbol + FOR_PYTHON)))


def kernel(function: Callable[P, int]) -> Kernel[P]:
    """Mark a function that Python may call."""
    return Kernel(function)


_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


@ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)  # type: ignore[untyped-decorator]
def _report(template: bytes, first: int, second: int) -> None:
    _reports.setdefault(threading.get_ident(), []).append(template.decode().format(first, second))


if CHECKED:
    llvm.add_symbol(REPORTER, ctypes.cast(_report, ctypes.c_void_p).value)


def field_types(record: type) -> list[Any]:
    return list(fingerprint.hints(record).values())


def _plan(hints: list[Any]) -> tuple[str, list[Any]]:
    """The C struct for these arguments, in which every field has 8 bytes; and the dtype or plan of each."""
    layout, plan = "", []
    for hint in hints:
        if hint in (int, float):
            code, step = "q" if hint is int else "d", None
        elif hint in ELEMENTS:
            code, step = "Qqq" if CHECKED else "Q", np.dtype(ELEMENTS[hint])
        else:
            code, step = _plan(field_types(hint))  # type: ignore[assignment]
        layout += code
        plan.append(step)
    return layout, plan


def _flatten(plan: list[Any], values: tuple[Any, ...], words: list[Any]) -> list[Any]:
    for step, value in zip(plan, values, strict=True):
        if step is None:
            words.append(value)
        elif type(step) is list:
            _flatten(step, value, words)
        elif value.dtype == step and value.flags.c_contiguous:
            words.append(_address(value))
            if CHECKED:
                words += 0, value.size  # the rest of a `pointers.CheckedPointer`
        else:
            raise TypeError(f"a kernel needs a contiguous {step} array, not {value.dtype}")
    return words


def _address(array: NDArray[Any]) -> int:
    """A call may pass a hundred arrays. Asking the buffer is three times as fast, if it is writable and not empty."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return int(array.ctypes.data)


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = fingerprint.processor()
    if "+avx512f" in features:
        features += ",-prefer-256-bit"  # LLVM would leave half of each of Intel's registers unused
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
