"""Makes the laws of `ir.laws` callable from kernels. A law is known there by its place in its registry."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from cosimla_dsl.ir.laws import COUNT_LAWS, TIME_LAWS, dialect
from cosimla_dsl.runtime import intrinsics, random
from cosimla_dsl.runtime.native import inline, stand_ins, subroutine

stand_ins.update(
    {
        dialect.uniform: random.next_uniform,
        dialect.exponential: random.next_exponential,
        dialect.normal: random.next_normal,
        dialect.bits: random.next_bits,
        dialect.floor: intrinsics.floor,
        dialect.truncate: intrinsics.truncate,
        dialect.lgamma: intrinsics.lgamma,
    }
)
for _function in dialect.COMPILED:
    inline(_function)


def _by_law(laws: Iterable[type], method: str) -> Callable[..., Any]:
    """A function of a law's number and then of the method's arguments. Numba has no switch, so it is written out."""
    functions = [getattr(law, method) for law in laws]
    arguments = ", ".join(inspect.signature(functions[0]).parameters)
    *cases, last = (f"return law_{number}({arguments})" for number in range(len(functions)))
    lines = [f"def {method}(law, {arguments}):", *(f"if law == {k}: {case}" for k, case in enumerate(cases)), last]
    namespace: dict[str, Any] = {"__name__": __name__} | {f"law_{k}": each for k, each in enumerate(functions)}
    exec("\n    ".join(lines), namespace)
    return subroutine(namespace[method])


count_flaw = _by_law(COUNT_LAWS.values(), "flaw")
count_sample = _by_law(COUNT_LAWS.values(), "sample")
count_extent = _by_law(COUNT_LAWS.values(), "extent")
count_term = _by_law(COUNT_LAWS.values(), "term")
count_score = _by_law(COUNT_LAWS.values(), "score")

time_flaw = _by_law(TIME_LAWS.values(), "flaw")
time_prepare = _by_law(TIME_LAWS.values(), "prepare")
time_draw = _by_law(TIME_LAWS.values(), "draw")
