"""Compiles a kernel with Numba to self-contained object code. Imported only when the cache misses."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload, register_jitable

from cosimla_dsl.runtime import llvm_code, native
from cosimla_dsl.runtime.pointers import Pointer, types

# No reference counts and no exceptions: the code must run where Numba was never imported.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_C_LIBRARY = re.compile(r"llvm\..*|mem(cpy|set|move)|exp2?|expm1|log(1p|2|10)?|pow|sqrt|fmod|lgamma|ldexp|sched_yield")


def compile_kernel(kernel: native.Kernel[Any], symbol: str) -> bytes:
    return bytes(native.target_machine().emit_object(_module(kernel, symbol)))


def assembly(kernel: native.Kernel[Any]) -> str:
    return str(native.target_machine().emit_assembly(_module(kernel, "kernel")))


def _module(kernel: native.Kernel[Any], symbol: str) -> Any:
    for helper in list(native.helpers):
        _register(helper)
    for function, stand_in in native.stand_ins.items():
        _replace(function, stand_in)
    argument_types = tuple(map(_numba_type, kernel.argument_types))
    with global_compiler_lock, _settings_of_the_key():
        compiled = numba.njit(types.int64(*argument_types), **_OPTIONS)(kernel.function).overloads[argument_types]
    module = llvm.parse_assembly(compiled.library.get_llvm_str())
    module.link_in(llvm.parse_assembly(llvm_code.entry_point(compiled, symbol, kernel.name)))
    _isolate(module, symbol)
    return module


@cache
def _register(helper: Callable[..., Any]) -> None:
    register_jitable(forceinline=native.helpers[helper], **_OPTIONS)(helper)


@cache
def _replace(function: Callable[..., Any], stand_in: Callable[..., Any]) -> None:
    overload(function, jit_options={"forceinline": True, **_OPTIONS})(
        lambda argument: lambda argument: stand_in(argument)
    )


@contextmanager
def _settings_of_the_key() -> Iterator[None]:
    """The cache key holds Numba's environment, so set aside what a program has assigned to `numba.config`."""
    config.reload_config()
    assigned = {name: value for name, value in vars(config).items() if name.isupper()}
    config._env_reloader.update(force=True)
    config.DISABLE_JIT = False  # a kernel cannot run as Python
    try:
        yield
    finally:
        vars(config).update(assigned)


def _isolate(module: Any, symbol: str) -> None:
    """Leave one public symbol, and make sure that the rest needs only the C library."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    builder = llvm.create_pass_builder(native.target_machine(), llvm.create_pipeline_tuning_options(0))
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)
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
    return types.BaseTuple.from_types([_numba_type(field) for field in native.field_types(hint)], hint)
