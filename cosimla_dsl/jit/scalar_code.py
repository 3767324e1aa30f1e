"""The LLVM code behind the `intrinsics` that work on single numbers. It needs no Numba."""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir

from cosimla_dsl.jit import intrinsics
from cosimla_dsl.jit.machine import GIVE_WAY

BOOL, INT, REAL = ir.IntType(1), ir.IntType(64), ir.DoubleType()
INT32, BYTES = ir.IntType(32), ir.IntType(8).as_pointer()


class Operation(NamedTuple):
    """A function with fixed LLVM types, and what writes its code."""

    result: Any
    arguments: tuple[Any, ...]
    emit: Callable[..., Any]  # takes a builder and the arguments' values


def external(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Write a call of one of LLVM's own functions, or of one of `machine.PORTABLE_SYMBOLS`."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), args)


def real_function(name: str, arity: int = 1) -> Operation:
    return Operation(REAL, (REAL,) * arity, lambda builder, *args: external(builder, name, REAL, *args))


def _to_real(builder: Any, word: Any) -> Any:
    """Convert an integer to a real with instructions that AVX2 has.

    Each half of the word is laid into the mantissa of a power of two. The powers are subtracted exactly, so the sum of
    the halves rounds only once.
    """
    features = binding.get_host_cpu_features()
    if not features.get("avx2") or features.get("avx512dq"):
        return builder.sitofp(word, REAL)
    high = builder.xor(builder.lshr(word, INT(32)), INT(0x4530000080000000))  # 2^84 + 2^63 + its value
    low = builder.or_(builder.and_(word, INT(2**32 - 1)), INT(0x4330000000000000))  # 2^52 + its value
    high, low = builder.bitcast(high, REAL), builder.bitcast(low, REAL)
    return builder.fadd(builder.fsub(high, REAL(2.0**84 + 2.0**63 + 2.0**52)), low)


def _add_overflows(builder: Any, a: Any, b: Any) -> Any:
    # Spelled out because LLVM does not vectorise its own overflow test.
    total = builder.add(a, b)
    return builder.icmp_signed("<", builder.and_(builder.xor(a, total), builder.xor(b, total)), INT(0))


def _mul_overflows(builder: Any, a: Any, b: Any) -> Any:
    return builder.extract_value(builder.smul_with_overflow(a, b), 1)


OPERATIONS: dict[Callable[..., Any], Operation] = {
    intrinsics.shift_right: Operation(INT, (INT, INT), ir.IRBuilder.lshr),
    intrinsics.leading_zeros: Operation(INT, (INT,), lambda b, word: b.ctlz(word, BOOL(0))),
    intrinsics.wrapping_add: Operation(INT, (INT, INT), ir.IRBuilder.add),
    intrinsics.wrapping_mul: Operation(INT, (INT, INT), ir.IRBuilder.mul),
    intrinsics.add_overflows: Operation(BOOL, (INT, INT), _add_overflows),
    intrinsics.mul_overflows: Operation(BOOL, (INT, INT), _mul_overflows),
    intrinsics.truncate: Operation(INT, (REAL,), lambda b, x: external(b, "llvm.fptosi.sat.i64.f64", INT, x)),
    intrinsics.to_real: Operation(REAL, (INT,), _to_real),
    intrinsics.bits_of: Operation(INT, (REAL,), lambda b, x: b.bitcast(x, INT)),
    intrinsics.from_bits: Operation(REAL, (INT,), lambda b, word: b.bitcast(word, REAL)),
    intrinsics.floor: real_function("llvm.floor.f64"),
    intrinsics.lgamma: real_function("lgamma"),
    intrinsics.multiply_add: real_function("llvm.fmuladd.f64", 3),
    intrinsics.add_unordered: Operation(REAL, (REAL, REAL), lambda b, *args: b.fadd(*args, flags=["reassoc"])),
    intrinsics.give_way: Operation(INT, (), lambda b: b.sext(external(b, GIVE_WAY, INT32), INT)),
}
