"""What the loader and the compiler agree on: how a kernel is defined, what it may call, and how it is called."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, get_type_hints

from cosimla_dsl.arrays import Flags, Floats, Indices, Ints

ELEMENTS: dict[Any, str] = {Floats: "float64", Ints: "int64", Indices: "int32", Flags: "bool"}

CHECKED = os.environ.get("COSIMLA_CHECKED", "") not in ("", "0")  # whether kernels check the bounds of arrays
ABORTED = -(2**63)  # what a checked kernel returns after an access out of bounds
FOR_PYTHON = "_packed"  # the suffix of the entry point that Python calls; other kernels call the one without it

helpers: dict[Callable[..., Any], bool] = {}  # the functions that kernels may call, and whether each is inlined
stand_ins: dict[Callable[..., Any], Callable[..., Any]] = {}  # what kernels call in place of some Python functions

hints = cache(get_type_hints)


@dataclass(eq=False)
class Definition:
    """What is compiled: a Python function that returns an int."""

    function: Callable[..., int]
    source: str = ""  # the module's text, if the function is generated. Its arrays then must not overlap
    vectorises: bool = True  # whether its loops are worth LLVM's whole optimiser, which takes five times as long

    @property
    def name(self) -> str:
        return f"{self.function.__module__}.{self.function.__name__}"

    @property
    def argument_types(self) -> list[Any]:
        return [hint for name, hint in hints(self.function).items() if name != "return"]
