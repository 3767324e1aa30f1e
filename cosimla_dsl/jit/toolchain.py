"""Compiles a kernel to self-contained object code. Imported only when the cache misses."""

from typing import Any

import llvmlite.binding as llvm

from cosimla_dsl import collector
from cosimla_dsl.jit import shortcut
from cosimla_dsl.jit.convention import Definition
from cosimla_dsl.jit.machine import PORTABLE_SYMBOLS, target_machine


def compile_kernel(kernel: Definition, symbol: str) -> bytes:
    """The kernel's object code, with its entry points named after `symbol`."""
    return bytes(target_machine().emit_object(_module(kernel, symbol)))


def assembly(kernel: Definition) -> str:
    """The kernel's machine code as a listing."""
    return str(target_machine().emit_assembly(_module(kernel, "kernel")))


def _module(kernel: Definition, symbol: str) -> Any:
    with collector.paused():  # compiling makes many objects that live on
        module = _by_shortcut(kernel, symbol) or _by_numba(kernel, symbol)
    module.verify()
    _optimise(module, symbol, kernel.vectorises)
    _require_portable_symbols(module)
    return module


def _by_shortcut(kernel: Definition, symbol: str) -> Any:
    """The LLVM module of a plain generated kernel, or None for any other kernel."""
    if not kernel.source:
        return None
    try:
        module = llvm.parse_assembly(shortcut.llvm_text(kernel, symbol))
    except shortcut.NotPlainError:
        return None
    module.triple, module.data_layout = llvm.get_process_triple(), str(target_machine().target_data)
    return module


def _by_numba(kernel: Definition, symbol: str) -> Any:
    from cosimla_dsl.jit import lowering  # this imports Numba, which is slow

    return lowering.linked(kernel, symbol)


def _optimise(module: Any, symbol: str, vectorises: bool) -> None:
    """Run LLVM's optimiser with only the entry points public, so that it can drop whatever they do not need."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and not value.name.startswith(symbol):
            value.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = llvm.create_pass_builder(target_machine(), tuning)
    (builder.getModulePassManager() if vectorises else _few_passes()).run(module, builder)


def _few_passes() -> Any:
    """What generated code needs if it is not to be vectorised: values in registers, and a jump table for its cases."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_instruction_combine_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    return passes


def _require_portable_symbols(module: Any) -> None:
    """Refuse a kernel that would work only on this system, or only while Numba's support library is loaded."""
    needed = [each.name for each in module.functions if each.is_declaration and not each.name.startswith("llvm.")]
    if foreign := [name for name in needed if not PORTABLE_SYMBOLS.fullmatch(name)]:
        raise TypeError(f"a kernel cannot use {foreign}")
