"""What a kernel's machine code depends on, as text for its cache key. Nothing here imports Numba."""

import sys
from collections.abc import Callable, Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from cosimla_dsl import store
from cosimla_dsl.jit.convention import CHECKED, Definition, helpers, hints, stand_ins
from cosimla_dsl.jit.machine import processor


def cache_key(kernel: Definition) -> str:
    """The name under which the kernel's object code is stored."""
    arguments = map(of_type, kernel.argument_types)
    compiler = f"{of_compiler()} {CHECKED} {kernel.vectorises}"
    return store.key(kernel.name, kernel.source, *of_code(kernel.function), *arguments, compiler)


def of_code(kernel: Callable[..., Any]) -> Iterator[str]:
    """The source files of a kernel and of the helpers that it reaches, and the values that their names stand for."""
    functions: list[Any] = [kernel]
    for function in functions:
        yield _file_hash(function.__globals__.get("__file__"))
        for value in _values_used(function):
            if isinstance(value, FunctionType | BuiltinFunctionType):
                called = stand_ins.get(value, value)
                yield f"{called.__module__}.{called.__qualname__} {helpers.get(called)}"
                if called in helpers and called not in functions:
                    functions.append(called)
            elif isinstance(value, int | float | tuple | np.generic):
                yield repr(value)
            elif isinstance(value, np.ndarray):
                yield f"{value.dtype} {value.tolist()}"
            elif isinstance(value, type) and issubclass(value, tuple):
                yield of_type(value)


@cache
def of_type(hint: Any) -> str:
    """An argument's type as text. A record is spelled out as the names and types of its fields."""
    if not hasattr(hint, "_fields"):
        return repr(hint)
    return str([f"{name}: {of_type(field)}" for name, field in hints(hint).items()])


@cache
def of_compiler() -> str:
    """The source of this package, the versions of Python, NumPy, Numba and LLVM, and the processor."""
    ours = [_file_hash(path) for path in sorted(map(str, Path(__file__).parent.glob("*.py")))]
    spec = find_spec("numba")
    numba_version = Path(spec.origin).with_name("_version.py").read_text("utf-8") if spec and spec.origin else ""
    versions = sys.version, np.__version__, numba_version, llvmlite.__version__, llvm.llvm_version_info
    return f"{ours} {versions} {llvm.get_process_triple()} {processor()}"


def _values_used(function: Any) -> list[Any]:
    """The values from outside that a function names, as `X` or as `module.X`. Numba freezes them into its code."""
    names = _names(function.__code__)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = [vars(value) for value in values if isinstance(value, ModuleType)]
    return [*values, *(module[name] for module in modules for name in names if name in module), function.__defaults__]


def _names(code: CodeType) -> list[str]:
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]


@cache
def _file_hash(path: str | None) -> str:
    return store.key(Path(path).read_text(encoding="utf-8")) if path else ""
