"""Compiles a kernel to self-contained object code. Imported only when the cache misses."""

import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from cosimla_dsl.runtime import llvm_code, lowering, native
from cosimla_dsl.runtime.pointers import Pointer, types
from cosimla_dsl.runtime.records import Record

_C_LIBRARY = re.compile(r"llvm\..*|mem(cpy|set|move)|exp2?|expm1|log(1p|2|10)?|pow|sqrt|fmod|lgamma|ldexp|sched_yield")


def compile_kernel(kernel: native.Kernel[Any], symbol: str) -> bytes:
    return bytes(native.target_machine().emit_object(_module(kernel, symbol)))


def assembly(kernel: native.Kernel[Any]) -> str:
    return str(native.target_machine().emit_assembly(_module(kernel, "kernel")))


def _module(kernel: native.Kernel[Any], symbol: str) -> Any:
    arguments = tuple(map(_numba_type, kernel.argument_types))
    with global_compiler_lock, _without_collection():
        unit = lowering.lower(kernel.function, arguments, types.int64, noalias=kernel.is_generated)
        module = llvm.parse_assembly(llvm_code.entry_points(lowering.context(), unit.descriptor, symbol, kernel.name))
    units = [unit]
    for each in units:
        module.link_in(each.module, preserve=True)
        units += [callee for callee in dict.fromkeys(each.callees) if callee not in units]
    module.verify()
    _optimise(module, symbol)
    _require_c_library_only(module)
    return module


@contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes many objects that live on, so the garbage collector would search them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _optimise(module: Any, symbol: str) -> None:
    """With only the entry points public, so that all that they do not need can go."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and not value.name.startswith(symbol):
            value.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = llvm.create_pass_builder(native.target_machine(), tuning)
    builder.getModulePassManager().run(module, builder)


def _require_c_library_only(module: Any) -> None:
    needed = [function.name for function in module.functions if function.is_declaration]
    if foreign := [name for name in needed if name != native.REPORTER and not _C_LIBRARY.fullmatch(name)]:
        raise TypeError(f"a kernel cannot use {foreign}")


def _numba_type(hint: Any) -> Any:
    if hint is int:
        return types.int64
    if hint is float:
        return types.float64
    if hint == native.Flags:
        return Pointer(types.int8)  # Numba miscompiles a pointer to bool
    if hint in native.ELEMENTS:
        return Pointer(numba.from_dtype(np.dtype(native.ELEMENTS[hint])))
    return Record(hint.__name__, dict(zip(hint._fields, map(_numba_type, native.field_types(hint)), strict=True)))
