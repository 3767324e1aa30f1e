"""The LLVM code behind `intrinsics`, and a kernel's C entry point."""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba.core import callconv, cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

from cosimla_dsl.runtime import intrinsics, native, pointers
from cosimla_dsl.runtime.pointers import types

_INT, _REAL, _BYTES = ir.IntType(64), ir.DoubleType(), ir.IntType(8).as_pointer()
_I, _F, _B = types.int64, types.float64, types.boolean


def entry_point(compiled: Any, symbol: str, name: str) -> str:
    """A C function that takes a pointer to the packed arguments and calls the compiled one."""
    context, descriptor = compiled.target_context, compiled.fndesc
    module = context.create_module(symbol)
    entry = ir.Function(module, ir.FunctionType(_INT, [_BYTES]), symbol)
    builder = ir.IRBuilder(entry.append_basic_block())
    layout = ir.LiteralStructType([context.get_value_type(kind) for kind in descriptor.argtypes])
    block = builder.load(builder.bitcast(entry.args[0], layout.as_pointer()), align=8)
    args = cgutils.unpack_tuple(builder, block)
    callee = context.declare_function(module, descriptor)
    status, result = context.call_conv.call_function(builder, callee, _I, descriptor.argtypes, args)
    if native.CHECKED:
        with cgutils.if_unlikely(builder, status.is_error):
            pointers.report(builder, f"in kernel {name}")
            builder.ret(_INT(native.ABORTED))
    builder.ret(result)
    return str(module)


def _define(stub: Callable[..., Any], typer: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """`typer` maps argument types to a signature; `emit` takes a builder and the argument values."""

    def generic(_self: Any, args: Any, _keywords: Any) -> Any:
        return typer(*map(types.unliteral, args))

    def lower(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        result = emit(builder, *args)
        return context.get_dummy_value() if result is None else result

    infer_global(stub)(type(stub.__name__, (AbstractTemplate,), {"generic": generic}))
    lower_builtin(stub, types.VarArg(types.Any))(lower)


def _fixed(result: Any, *args: Any) -> Callable[..., Any]:
    return lambda *_: signature(result, *args)


def _external(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _call(builder: Any, address: Any, *args: Any) -> Any:
    block = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, args))
    entry = builder.inttoptr(address, ir.FunctionType(_INT, [_BYTES]).as_pointer())
    result = builder.call(entry, [builder.bitcast(block, _BYTES)])
    if native.CHECKED:
        with cgutils.if_unlikely(builder, builder.icmp_signed("==", result, _INT(native.ABORTED))):
            builder.ret(callconv.RETCODE_EXC)
    return result


def _prefetch(builder: Any, array: Any, index: Any) -> None:
    target = builder.bitcast(pointers.address(builder, array, index, access=None), _BYTES)
    for_reading, keep, is_data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
    _external(builder, "llvm.prefetch.p0", ir.VoidType(), target, for_reading, keep, is_data)


def _select_type(_condition: Any, yes: Any, no: Any) -> Any:
    kind = yes if yes == no else _F if _F in (yes, no) else _I
    return signature(kind, _B, kind, kind)


def _add_overflows(builder: Any, a: Any, b: Any) -> Any:
    # Spelled out because LLVM does not vectorise its own overflow test.
    total = builder.add(a, b)
    return builder.icmp_signed("<", builder.and_(builder.xor(a, total), builder.xor(b, total)), _INT(0))


def _update(rows: int, builder: Any, c: Any, a: Any, b: Any, stride: Any, depth: Any) -> None:
    """A block of a matrix product. Four rows of 16 sums fit the registers only with AVX-512."""
    width = 16 if rows == 1 or binding.get_host_cpu_features().get("avx512f") else 8
    vector, lanes = ir.VectorType(_REAL, width), ir.VectorType(ir.IntType(32), width)

    def at(array: Any, row: Any, column: int, access: str, count: int = 1) -> Any:
        return pointers.address(builder, array, builder.add(builder.mul(row, stride), _INT(column)), access, count)

    def vector_at(array: Any, row: Any, column: int, access: str) -> Any:
        return builder.bitcast(at(array, row, column, access, width), vector.as_pointer())

    for first in range(0, 16, width):
        places = [vector_at(c, _INT(row), first, "write") for row in range(rows)]
        sums = [cgutils.alloca_once_value(builder, builder.load(place, align=8)) for place in places]
        with cgutils.for_range(builder, depth) as loop:
            right = builder.load(vector_at(b, loop.index, first, "read"), align=8)
            for row, total in enumerate(sums):
                left = builder.insert_element(vector(None), builder.load(at(a, loop.index, row, "read")), _INT(0))
                left = builder.shuffle_vector(left, left, lanes(None))
                product = _external(builder, f"llvm.fmuladd.v{width}f64", vector, left, right, builder.load(total))
                builder.store(product, total)
        for place, total in zip(places, sums, strict=True):
            builder.store(builder.load(total), place, align=8)


def _update_type(c: Any, a: Any, b: Any, *_: Any) -> Any:
    return signature(types.none, c, a, b, _I, _I)


def _sum_diagonals(builder: Any, out: Any, vector: Any, table: Any, pairs: Any, count: Any) -> None:
    four = ir.VectorType(_REAL, 4)

    def four_at(array: Any, index: Any, access: str) -> Any:
        return builder.bitcast(pointers.address(builder, array, index, access, 4), four.as_pointer())

    total = cgutils.alloca_once_value(builder, four(None))
    with cgutils.for_range(builder, count) as loop:
        factors = []
        for half, array in enumerate((vector, table)):
            place = pointers.address(builder, pairs, builder.add(builder.shl(loop.index, _INT(1)), _INT(half)), "read")
            factors.append(builder.load(four_at(array, builder.sext(builder.load(place), _INT), "read"), align=8))
        builder.store(builder.fadd(builder.load(total), builder.fmul(*factors)), total)
    builder.store(builder.load(total), four_at(out, _INT(0), "write"), align=8)


def _atomic_max(builder: Any, array: Any, index: Any, value: Any) -> Any:
    return builder.atomic_rmw("max", pointers.address(builder, array, index, "write"), value, "seq_cst")


_define(intrinsics.call, lambda _, *args: signature(_I, _I, *args), _call)
_define(intrinsics.offset, lambda array, _: signature(array, array, _I), pointers.offset)
_define(intrinsics.prefetch, lambda array, _: signature(types.none, array, _I), _prefetch)
_define(intrinsics.select, _select_type, lambda b, *args: b.select(*args))
_define(intrinsics.shift_right, _fixed(_I, _I, _I), lambda b, *args: b.lshr(*args))
_define(intrinsics.leading_zeros, _fixed(_I, _I), lambda b, word: b.ctlz(word, cgutils.false_bit))
_define(intrinsics.wrapping_add, _fixed(_I, _I, _I), lambda b, *args: b.add(*args))
_define(intrinsics.wrapping_mul, _fixed(_I, _I, _I), lambda b, *args: b.mul(*args))
_define(intrinsics.add_overflows, _fixed(_B, _I, _I), _add_overflows)
_define(intrinsics.mul_overflows, _fixed(_B, _I, _I), lambda b, *args: b.extract_value(b.smul_with_overflow(*args), 1))
_define(intrinsics.truncate, _fixed(_I, _F), lambda b, x: _external(b, "llvm.fptosi.sat.i64.f64", _INT, x))
_define(intrinsics.bits_of, _fixed(_I, _F), lambda b, x: b.bitcast(x, _INT))
_define(intrinsics.from_bits, _fixed(_F, _I), lambda b, word: b.bitcast(word, _REAL))
_define(intrinsics.floor, _fixed(_F, _F), lambda b, x: _external(b, "llvm.floor.f64", _REAL, x))
_define(intrinsics.lgamma, _fixed(_F, _F), lambda b, x: _external(b, "lgamma", _REAL, x))
_define(intrinsics.multiply_add, _fixed(_F, _F, _F, _F), lambda b, *xs: _external(b, "llvm.fmuladd.f64", _REAL, *xs))
_define(intrinsics.add_unordered, _fixed(_F, _F, _F), lambda b, *args: b.fadd(*args, flags=["reassoc"]))
_define(intrinsics.update_strip, _update_type, lambda *args: _update(1, *args))
_define(intrinsics.update_tile, _update_type, lambda *args: _update(4, *args))
_define(intrinsics.sum_diagonals, lambda *args: signature(types.none, *args[:-1], _I), _sum_diagonals)
_define(intrinsics.atomic_max, lambda array, *_: signature(_I, array, _I, _I), _atomic_max)
_define(intrinsics.give_way, _fixed(_I), lambda b: b.sext(_external(b, "sched_yield", ir.IntType(32)), _INT))
