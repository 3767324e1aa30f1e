"""What Numba needs to know of the `intrinsics`, and a kernel's C entry points."""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.typing.templates import signature

from cosimla_dsl.jit import intrinsics, pointers, scalar_code, vector_code
from cosimla_dsl.jit.convention import ABORTED, FOR_PYTHON
from cosimla_dsl.jit.numba_types import RecordPointer, field_at, packed_type, types
from cosimla_dsl.jit.scalar_code import BYTES, INT, INT32, REAL

_I, _F, _B = types.int64, types.float64, types.boolean
_ENTRY = ir.FunctionType(INT, [BYTES])


def entry_points(context: Any, descriptor: Any, symbol: str, name: str) -> str:
    """The LLVM text of the kernel's two C entry points, each of which takes a pointer to the arguments.

    Among those arguments, Python packs a record whole, and another kernel passes a pointer to it.
    """
    module, kinds = context.create_module(symbol), descriptor.argtypes
    for_kernels = ir.Function(module, _ENTRY, symbol)
    for_kernels.attributes.add("noinline")
    builder = ir.IRBuilder(for_kernels.append_basic_block())
    block = builder.bitcast(for_kernels.args[0], ir.LiteralStructType(map(context.get_value_type, kinds)).as_pointer())
    args = [builder.load(cgutils.gep_inbounds(builder, block, 0, place), align=8) for place in range(len(kinds))]
    for arg, kind in zip(args, kinds, strict=True):
        if isinstance(kind, RecordPointer):  # so that a field may be loaded before it is known to be needed
            for fact, value in (("dereferenceable", context.get_abi_sizeof(arg.type.pointee)), ("align", 8)):
                arg.set_metadata(fact, module.add_metadata([INT(value)]))
    callee = context.declare_function(module, descriptor)
    status, result = context.call_conv.call_function(builder, callee, _I, kinds, args)
    pointers.abort_if_failed(builder, status.code, name)
    builder.ret(result)

    for_python = ir.Function(module, _ENTRY, symbol + FOR_PYTHON)
    builder = ir.IRBuilder(for_python.append_basic_block())
    packed = builder.bitcast(for_python.args[0], packed_type(context.data_model_manager, kinds).as_pointer())
    args = [field_at(builder, packed, place, kind) for place, kind in enumerate(kinds)]
    builder.ret(builder.call(for_kernels, [_block(builder, args)]))
    return str(module)


def _block(builder: Any, args: Any) -> Any:
    """Put the arguments into a struct on the stack, and return its address."""
    return builder.bitcast(cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, args)), BYTES)


def _fixed(result: Any, *args: Any) -> Callable[..., Any]:
    return lambda *_: signature(result, *args)


def _on_arrays(count: int) -> Callable[..., Any]:
    """The typer of a function that takes `count` arrays and then integers, and has no result."""
    return lambda *args: signature(types.none, *args[:count], *[_I] * len(args[count:]))


def _call(builder: Any, address: Any, *args: Any) -> Any:
    result = builder.call(builder.inttoptr(address, _ENTRY.as_pointer()), [_block(builder, args)])
    pointers.fail_if_equal(builder, result, INT(ABORTED))
    return result


def _call_type(_address: Any, *args: Any) -> Any:
    if any(isinstance(arg, types.BaseTuple) for arg in args):
        raise TypeError("a kernel can pass on a record that it was given, but not one that it has made")
    return signature(_I, _I, *args)


def _prefetch(builder: Any, array: Any, index: Any) -> None:
    target = builder.bitcast(pointers.address(builder, array, index, access=None), BYTES)
    for_reading, keep, is_data = (INT32(flag) for flag in (0, 3, 1))
    scalar_code.external(builder, "llvm.prefetch.p0", ir.VoidType(), target, for_reading, keep, is_data)


def _select_type(_condition: Any, yes: Any, no: Any) -> Any:
    kind = yes if yes == no else _F if _F in (yes, no) else _I
    return signature(kind, _B, kind, kind)


def _atomic_max(builder: Any, array: Any, index: Any, value: Any) -> Any:
    return builder.atomic_rmw("max", pointers.address(builder, array, index, "write"), value, "seq_cst")


def _pick(comparison: str, builder: Any, best: Any, *others: Any) -> Any:
    """Write `min` or `max`. As in Python, a later number wins only if the comparison holds, and so never with a NaN."""
    compare = builder.fcmp_ordered if best.type == REAL else builder.icmp_signed
    for other in others:
        best = builder.select(compare(comparison, other, best), other, best)
    return best


def _pick_type(*kinds: Any) -> Any:
    kind = _F if _F in kinds else _I
    return signature(kind, *[kind] * len(kinds))


_NUMBA_TYPES = {scalar_code.BOOL: _B, INT: _I, REAL: _F}

# For each function, a typer and an emitter. The typer maps argument types to a signature. The emitter takes a builder
# and the arguments' values, and writes the code.
OPERATIONS: dict[Callable[..., Any], tuple[Callable[..., Any], Callable[..., Any]]] = {
    stub: (_fixed(_NUMBA_TYPES[result], *map(_NUMBA_TYPES.get, arguments)), emit)
    for stub, (result, arguments, emit) in scalar_code.OPERATIONS.items()
} | {
    intrinsics.call: (_call_type, _call),
    intrinsics.offset: (lambda array, _: signature(array, array, _I), pointers.offset),
    intrinsics.prefetch: (lambda array, _: signature(types.none, array, _I), _prefetch),
    intrinsics.select: (_select_type, lambda b, *args: b.select(*args)),
    intrinsics.update_strip: (_on_arrays(3), partial(vector_code.update, 1)),
    intrinsics.update_tile: (_on_arrays(3), partial(vector_code.update, 4)),
    intrinsics.sum_diagonals: (_on_arrays(4), vector_code.sum_diagonals),
    intrinsics.add_to_four: (_on_arrays(2), vector_code.add_to_four),
    intrinsics.descend_four: (_on_arrays(3), vector_code.descend_four),
    intrinsics.sum_eight: (lambda array: signature(_F, array), vector_code.sum_eight),
    intrinsics.descend_wide: (_on_arrays(3), vector_code.descend_wide),
    intrinsics.atomic_max: (lambda array, *_: signature(_I, array, _I, _I), _atomic_max),
    # Numba has these three as Python functions, which only its whole compiler could call.
    int: (_fixed(_I, _I), lambda _, converted: converted),
    min: (_pick_type, lambda *args: _pick("<", *args)),
    max: (_pick_type, lambda *args: _pick(">", *args)),
}
