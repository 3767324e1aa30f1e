"""Python functions to LLVM code, by Numba's front end, type inference and lowering alone.

`numba.njit` would load all of NumPy's functions, run some thirty passes, and then optimise and assemble every helper
on its own. A kernel needs none of that: its pieces are linked unoptimised, and `toolchain` optimises the whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import bytecode, callconv, cgutils, cpu, funcdesc, interpreter, lowering, ssa, targetconfig, typing
from numba.core.compiler import Flags
from numba.core.compiler_lock import global_compiler_lock
from numba.core.datamodel import DataModelManager, models
from numba.core.ir_utils import build_definitions
from numba.core.rewrites.static_getitem import RewriteConstGetitems
from numba.core.typed_passes import PreLowerStripPhis, type_inference_stage
from numba.core.typing import builtins, collections, mathdecl, templates  # noqa: F401 (they register themselves)
from numba.core.typing.templates import AbstractTemplate, signature
from numba.cpython import iterators, mathimpl, numbers, rangeobj, tupleobj  # noqa: F401 (they register themselves)

from cosimla_dsl import arrays
from cosimla_dsl.jit import llvm_code
from cosimla_dsl.jit.convention import ELEMENTS, Definition, helpers, hints, stand_ins
from cosimla_dsl.jit.numba_types import Pointer, RecordPointer, types


@dataclass(eq=False)
class Unit:
    """One function's code for one list of argument types. It has the methods that Numba asks of a code library."""

    descriptor: Any
    module: Any = None
    callees: list["Unit"] = field(default_factory=list)

    def create_ir_module(self, name: str) -> Any:
        return context().create_module(name)

    def add_ir_module(self, module: Any) -> None:
        self.module = llvm.parse_assembly(cgutils.normalize_ir_text(str(module)))


def linked(kernel: Definition, symbol: str) -> Any:
    """A module with the kernel's entry points, and all the helpers that it reaches."""
    arguments = tuple(map(_numba_type, kernel.argument_types))
    with global_compiler_lock:
        unit = lower(kernel.function, arguments, types.int64, noalias=bool(kernel.source))
        module = llvm.parse_assembly(llvm_code.entry_points(context(), unit.descriptor, symbol, kernel.name))
    units = [unit]
    for each in units:
        module.link_in(each.module, preserve=True)
        units += [callee for callee in dict.fromkeys(each.callees) if callee not in units]
    return module


def _numba_type(hint: Any) -> Any:
    if hint is int:
        return types.int64
    if hint is float:
        return types.float64
    if hint == arrays.Flags:
        return Pointer(types.int8)  # Numba miscompiles a pointer to bool
    if hint in ELEMENTS:
        return Pointer(numba.from_dtype(np.dtype(ELEMENTS[hint])))
    return RecordPointer(hint.__name__, {name: _numba_type(each) for name, each in hints(hint).items()})


@cache
def lower(function: Callable[..., Any], arguments: tuple[Any, ...], result: Any = None, noalias: bool = False) -> Unit:
    """Compile one function for these argument types, to LLVM code that is not yet optimised.

    The result's type is inferred if it is not given. `noalias` promises that no two arrays overlap.
    """
    target = context()
    with targetconfig.ConfigStack().enter(Flags()):
        code = _numba_ir(function)
        typemap, result, calltypes, _ = type_inference_stage(target.typing_context, target, code, arguments, result)
        code = PreLowerStripPhis()._strip_phi_nodes(code)
        code._definitions = build_definitions(code.blocks)
        inlined = helpers.get(function, False)
        descriptor = funcdesc.PythonFunctionDescriptor.from_specialized_function(
            code, typemap, result, calltypes, target.mangler, inlined, noalias, abi_tags=()
        )
        unit = Unit(descriptor)
        with target.push_code_library(unit):
            _Lower(target, unit, descriptor, code).lower()
        if helpers.get(function) is False:
            unit.module.get_function(descriptor.mangled_name).add_function_attribute("noinline")
    return unit


def _numba_ir(function: Callable[..., Any]) -> Any:
    """The function in Numba's IR, in single-assignment form and with constant indices marked as such."""
    identity = bytecode.FunctionIdentity.from_function(function)
    code = interpreter.Interpreter(identity).interpret(bytecode.ByteCode(identity))
    rewrite = RewriteConstGetitems()
    for label, block in code.blocks.items():
        if rewrite.match(code, block, None, None):
            code.blocks[label] = rewrite.apply()
    code = ssa.reconstruct_ssa(code)
    code._definitions = build_definitions(code.blocks)
    return code


@cache
def context() -> Any:
    """Our own Numba target. It leaves Numba's as it is, for a program that uses Numba itself."""
    target = _Target(_Typing())
    target.error_model = callconv.create_error_model("numpy", target)  # a division by zero raises nothing
    target.data_model_manager = DataModelManager().chain(target.data_model_manager)
    target.data_model_manager.register(_Function, models.OpaqueModel)
    target.refresh()
    return target


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Numba's lowering, without the work that serves only `try` blocks and debugging."""

    def debug_print(self, message: str) -> None:
        """Do nothing. Under NUMBA_DEBUG_JIT, Numba would make the code print."""

    def lower_block(self, block: Any) -> None:
        for statement in block.body:
            self.loc = statement.loc
            self.lower_inst(statement)


class _Target(cpu.CPUContext):  # type: ignore[misc]
    """A target with only numbers, tuples, ranges and pointers. Its code must run where Numba is not loaded."""

    def load_additional_registries(self) -> None:
        self.install_registry(mathimpl.registry)

    def post_lowering(self, module: Any, library: Unit) -> None:
        """Do nothing. Numba would link its run-time library here."""


class _Typing(typing.Context):  # type: ignore[misc]
    """Type inference that knows our helpers and intrinsics, and the `math` module, but not NumPy."""

    def load_additional_registries(self) -> None:
        self.install_registry(mathdecl.registry)

    def _load_builtins(self) -> None:
        self.install_registry(_typing_rules())

    def resolve_value_type(self, value: Any) -> Any:
        if not callable(value):
            return super().resolve_value_type(value)
        return self._callable_type(value)

    @cache  # noqa: B019 (there is one context, and it lives as long as the process)
    def _callable_type(self, value: Callable[..., Any]) -> Any:
        value = stand_ins.get(value, value)
        if value in llvm_code.OPERATIONS:
            return _operation_type(value, *llvm_code.OPERATIONS[value])
        if value in helpers:
            return _helper_type(value)
        kind = super().resolve_value_type(value)
        return _Function(kind.templates) if type(kind) is types.Function else kind


@cache
def _typing_rules() -> Any:
    """Numba's typing rules, but for those of functions written in Python, which would load its whole compiler."""
    every, rules = templates.builtin_registry, templates.Registry()
    in_python = templates._OverloadFunctionTemplate, templates._OverloadAttributeTemplate, templates._IntrinsicTemplate
    rules.functions = [rule for rule in every.functions if not issubclass(rule, in_python)]
    rules.attributes = [rule for rule in every.attributes if not issubclass(rule, in_python)]
    for value, kind in every.globals:
        if not any(issubclass(rule, in_python) for rule in getattr(kind, "templates", ())):
            rules.globals.append((value, kind))
    return rules


class _Function(types.Function):  # type: ignore[misc]
    """A function type that caches its signatures. Numba would try every overload again at each use of an operator."""

    def get_call_type(self, typing_context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            raise TypeError("a kernel passes positional arguments only")
        return self._signature(typing_context, tuple(arguments))

    @cache  # noqa: B019 (these types live as long as the process)
    def _signature(self, typing_context: Any, arguments: tuple[Any, ...]) -> Any:
        return super().get_call_type(typing_context, arguments, {})


def _helper_type(helper: Callable[..., Any]) -> Any:
    def typer(*arguments: Any) -> Any:
        return signature(lower(helper, arguments).descriptor.restype, *arguments)

    def call(target: Any, builder: Any, call_signature: Any, values: Any) -> Any:
        unit = lower(helper, call_signature.args)
        target.active_code_library.callees.append(unit)
        return target.call_internal(builder, unit.descriptor, call_signature, values)

    return _declare(helper.__name__, typer, call)


def _operation_type(stub: Callable[..., Any], typer: Callable[..., Any], emit: Callable[..., Any]) -> Any:
    def call(target: Any, builder: Any, _signature: Any, values: Any) -> Any:
        result = emit(builder, *values)
        return target.get_dummy_value() if result is None else result

    return _declare(stub.__name__, typer, call)


def _declare(name: str, typer: Callable[..., Any], call: Callable[..., Any]) -> Any:
    """The type of a function that `typer` gives a signature, and whose calls `call` writes."""

    def generic(_template: Any, arguments: Any, _keywords: Any) -> Any:
        return typer(*map(types.unliteral, arguments))

    context().insert_func_defn([(call, call, (types.VarArg(types.Any),))])
    return _Function(type(name, (AbstractTemplate,), {"key": staticmethod(call), "generic": generic}))
