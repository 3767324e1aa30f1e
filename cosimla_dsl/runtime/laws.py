"""Makes the laws of `ir.laws` callable from kernels. A law is known there by its place in its registry."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from cosimla_dsl.ir.laws import COUNT_LAWS, TIME_LAWS, dialect
from cosimla_dsl.ir.laws.hazards import HAZARDS, no_density
from cosimla_dsl.jit import intrinsics
from cosimla_dsl.jit.convention import stand_ins
from cosimla_dsl.jit.native import inline, subroutine
from cosimla_dsl.runtime import elementary, random
from cosimla_dsl.runtime.lanes import LANES

stand_ins.update(
    {
        dialect.uniform: random.next_uniform,
        dialect.exponential: random.next_exponential,
        dialect.normal: random.next_normal,
        dialect.bits: random.next_bits,
        dialect.exp: elementary.exp,
        dialect.log: elementary.log,
        dialect.log1p: elementary.log1p,
        dialect.log_ratio: elementary.log_ratio,
        dialect.select: intrinsics.select,
        dialect.floor: intrinsics.floor,
        dialect.truncate: intrinsics.truncate,
        dialect.lgamma: intrinsics.lgamma,
    }
)
for _function in dialect.COMPILED:
    inline(_function)


def _switch(name: str, arguments: str, case: str, functions: list[Callable[..., Any]]) -> Callable[..., Any]:
    """Make a helper that takes a law's number and these arguments, and runs that law's function.

    Numba has no switch, so a chain of `if`s is written out. `case` is the line for one law, with `{}` for its function.
    """
    lines = [f"def {name}(law, {arguments}):"]
    for number in range(len(functions)):
        test = "else" if number == len(functions) - 1 else f"{'elif' if number else 'if'} law == {number}"
        lines += [f"    {test}:", f"        {case.format(f'law_{number}')}"]
    namespace: dict[str, Any] = {f"law_{number}": each for number, each in enumerate(functions)}
    # `__file__` puts this file, which holds the function's text, into the cache key of each kernel that calls it.
    namespace |= {"__name__": __name__, "__file__": __file__, "offset": intrinsics.offset, "LANES": LANES}
    exec("\n".join(lines), namespace)
    return subroutine(namespace[name])


def _by_law(laws: Iterable[type], method: str) -> Callable[..., Any]:
    functions = [getattr(law, method) for law in laws]
    arguments = ", ".join(inspect.signature(functions[0]).parameters)
    return _switch(method, arguments, f"return {{}}({arguments})", functions)


count_flaw = _by_law(COUNT_LAWS.values(), "flaw")
count_sample = _by_law(COUNT_LAWS.values(), "sample")
count_extent = _by_law(COUNT_LAWS.values(), "extent")
count_term = _by_law(COUNT_LAWS.values(), "term")
count_score = _by_law(COUNT_LAWS.values(), "score")

time_flaw = _by_law(TIME_LAWS.values(), "flaw")
time_never_ends = _by_law(TIME_LAWS.values(), "never_ends")
time_prepare = _by_law(TIME_LAWS.values(), "prepare")
time_draw = _by_law(TIME_LAWS.values(), "draw")
time_hazard = _switch(
    "hazard", "args, count, age", "return {}(args, count, age)", [HAZARDS.get(name, no_density) for name in TIME_LAWS]
)
# A fresh time from each lane's generator. With the loop inside the switch, it vectorises for most laws.
time_batch = _switch(
    "batch",
    "args, count, lanes, times",
    "for i in range(LANES): times[i] = {}(args, count, 0.0, offset(lanes, i))",
    [law.draw for law in TIME_LAWS.values()],
)
