"""The functions that kernels take from outside must exist on every system."""

import sys

import llvmlite.binding as llvm
import pytest

from cosimla_dsl.jit import intrinsics, machine, scalar_code, toolchain
from cosimla_dsl.jit.native import kernel

pytestmark = pytest.mark.skipif(sys.platform == "darwin", reason="object code is not ELF there")


@kernel
def wait() -> int:
    intrinsics.give_way()
    return 5


def object_code(body, declaration):
    module = llvm.parse_assembly(f"{declaration}\ndefine void @caller(ptr %a, ptr %b, i64 %n) {{ {body} ret void }}")
    module.triple = llvm.get_process_triple()
    return machine.target_machine().emit_object(module)


def test_giving_way_needs_no_function_of_one_system_alone():
    """Windows has no `sched_yield`."""
    needed = set(machine.undefined_symbols(toolchain.compile_kernel(wait, "wait")))
    assert needed - {machine.REPORT} == {machine.GIVE_WAY}
    assert wait() == 5


def test_a_kernel_that_calls_a_function_outside_iso_c_does_not_compile(monkeypatch):
    monkeypatch.setattr(scalar_code, "GIVE_WAY", "sched_yield")

    def posix_only() -> int:
        return intrinsics.give_way()

    with pytest.raises(TypeError, match="sched_yield"):
        toolchain.compile_kernel(kernel(posix_only), "posix_only")


def test_a_missing_function_is_an_error_and_no_crash():
    code = object_code("call void @no_such_function()", "declare void @no_such_function()")
    with pytest.raises(RuntimeError, match="needs no_such_function, which this system does not provide"):
        machine.link(code, ("caller",))


def test_a_function_that_llvm_adds_by_itself_is_seen():
    copy = "call void @llvm.memmove.p0.p0.i64(ptr %a, ptr %b, i64 %n, i1 false)"
    code = object_code(copy, "declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)")
    assert machine.undefined_symbols(code) == ["memmove"]
