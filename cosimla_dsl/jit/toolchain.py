"""Compiles a kernel to self-contained object code. Imported only when the cache misses."""

import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm

from cosimla_dsl.jit import native, shortcut

_C_LIBRARY = re.compile(r"llvm\..*|mem(cpy|set|move)|exp2?|expm1|log(1p|2|10)?|pow|sqrt|fmod|lgamma|ldexp|sched_yield")


def compile_kernel(kernel: native.Kernel[Any], symbol: str) -> bytes:
    return bytes(native.target_machine().emit_object(_module(kernel, symbol)))


def assembly(kernel: native.Kernel[Any]) -> str:
    return str(native.target_machine().emit_assembly(_module(kernel, "kernel")))


def _module(kernel: native.Kernel[Any], symbol: str) -> Any:
    with _without_collection():
        module = _by_shortcut(kernel, symbol) or _by_numba(kernel, symbol)
    module.verify()
    _optimise(module, symbol)
    _require_c_library_only(module)
    return module


def _by_shortcut(kernel: native.Kernel[Any], symbol: str) -> Any:
    """None if the kernel is not plain. Only Numba's code can check bounds."""
    if native.CHECKED or not kernel.source:
        return None
    try:
        module = llvm.parse_assembly(shortcut.llvm_text(kernel, symbol))
    except shortcut.NotPlainError:
        return None
    module.triple, module.data_layout = llvm.get_process_triple(), str(native.target_machine().target_data)
    return module


def _by_numba(kernel: native.Kernel[Any], symbol: str) -> Any:
    from cosimla_dsl.jit import lowering

    return lowering.linked(kernel, symbol)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes many objects that live on, so the garbage collector would search them again and again."""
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
