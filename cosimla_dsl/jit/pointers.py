"""The LLVM code that reaches into arrays, for both routes to machine code. It needs no Numba.

An array is a bare pointer. Under COSIMLA_CHECKED it is a *checked pointer*: the start of the whole array, a position
in it, and its length. An access out of bounds is then reported and not made, and each function up to the entry point
returns the status FAILED. As in Numba, a compiled function returns its status, and its result through a pointer.
"""

from typing import Any

from llvmlite import ir

from cosimla_dsl.jit.convention import ABORTED, CHECKED
from cosimla_dsl.jit.machine import REPORT
from cosimla_dsl.jit.scalar_code import BYTES, INT, INT32, external

SUCCEEDED, FAILED = INT32(0), INT32(-1)  # Numba's RETCODE_OK and RETCODE_EXC
_POSITION = 1  # among the three members of a checked pointer


def array_type(element: Any) -> Any:
    """The LLVM type of an array of such elements."""
    return ir.LiteralStructType([element.as_pointer(), INT, INT]) if CHECKED else element.as_pointer()


def offset(builder: Any, pointer: Any, count: Any) -> Any:
    """Move a pointer on by `count` entries. It may point outside the array: only an access is checked."""
    if not CHECKED:
        return builder.gep(pointer, [count])
    return builder.insert_value(pointer, builder.add(builder.extract_value(pointer, _POSITION), count), _POSITION)


def address(builder: Any, pointer: Any, index: Any, access: str | None, count: int = 1) -> Any:
    """The address of `pointer[index]`, for a "read" or a "write" of `count` entries. With no `access`, no check."""
    moved = offset(builder, pointer, index)
    if not CHECKED:
        return moved
    array, first, length = (builder.extract_value(moved, member) for member in range(3))
    for extra in sorted({0, count - 1}) if access else ():
        entry = builder.add(first, INT(extra))
        with builder.if_then(builder.icmp_unsigned(">=", entry, length), likely=False):  # a negative one is huge
            _report(builder, f"{access} of entry {{}} in an array of length {{}}", entry, length)
            builder.ret(FAILED)
    return builder.gep(array, [first])


def fail_if_equal(builder: Any, returned: Any, failure: Any) -> None:
    """After a call: if the callee has returned this sign of failure, the caller fails too."""
    if CHECKED:
        with builder.if_then(builder.icmp_signed("==", returned, failure), likely=False):
            builder.ret(FAILED)


def abort_if_failed(builder: Any, status: Any, kernel_name: str) -> None:
    """In an entry point: if the kernel's body has failed, add its name to the report and return ABORTED."""
    if CHECKED:
        with builder.if_then(builder.icmp_signed("==", status, FAILED), likely=False):
            _report(builder, f"in kernel {kernel_name}", INT(0), INT(0))
            builder.ret(INT(ABORTED))


def _report(builder: Any, template: str, first: Any, second: Any) -> None:
    """Add a phrase, with up to two integers filled in, to the message of the error that Python will raise."""
    text = bytearray(template.encode() + b"\0")
    kind = ir.ArrayType(BYTES.pointee, len(text))
    phrase = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("phrase"))
    phrase.linkage, phrase.global_constant, phrase.initializer = "internal", True, kind(text)
    external(builder, REPORT, ir.VoidType(), builder.bitcast(phrase, BYTES), first, second)
