"""The processor that kernels run on, and the linking of their object code into this process."""

import ctypes
import re
import struct
import sys
from functools import cache
from typing import Any

import llvmlite.binding as llvm

# A kernel may call these functions of ISO C, which every system has, and functions of our own that `bind` has named.
PORTABLE_SYMBOLS = re.compile(
    r"cosimla_\w+|mem(cpy|set|move)|exp2?|expm1|log(1p|2|10)?|pow|sqrt|sin|cos|a?tan|tanh|asinh|fmod|lgamma|ldexp"
)
GIVE_WAY = "cosimla_give_way"  # the system's call that lets another thread run
REPORT = "cosimla_report"  # takes a phrase for the message of an access out of bounds


@cache
def processor() -> tuple[str, str]:
    """The name and the features of this machine's processor, as LLVM spells them."""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def vector_length() -> int:
    """How many words this processor's widest vector holds. Two instructions may share that work."""
    return 8 if "+avx512f" in processor()[1] else 4


@cache
def target_machine() -> Any:
    """LLVM's code generator for this processor. It is kept, since it builds large tables when it is first used."""
    return _new_target_machine()


def _new_target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = processor()
    if "+avx512f" in features:
        features += ",-prefer-256-bit"  # LLVM would leave half of each of Intel's registers unused
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


def bind(symbol: str, function: Any) -> None:
    """Let kernels call a ctypes function by this name."""
    llvm.add_symbol(symbol, ctypes.cast(function, ctypes.c_void_p).value)


def link(code: bytes, symbols: tuple[str, ...]) -> list[int]:
    """Load object code, unless it is loaded already, and return the addresses of these symbols of it."""
    engine = _engine()
    if not engine.get_function_address(symbols[0]):
        # LLVM would end the process over a symbol that it cannot find, or leave a call to address 0.
        if missing := [name for name in undefined_symbols(code) if not _resolve(name)]:
            raise RuntimeError(f"compiled code needs {', '.join(missing)}, which this system does not provide")
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    return [engine.get_function_address(symbol) for symbol in symbols]


def _resolve(symbol: str) -> int | None:
    """Settle which function a name from outside stands for, and return its address."""
    # On Windows, LLVM takes it from the library that was loaded last. That may be the obsolete msvcrt.dll, whose `exp`
    # and `pow` round differently, so the digits would depend on what else had been imported.
    if sys.platform == "win32" and hasattr(ctypes.cdll.ucrtbase, symbol):
        bind(symbol, ctypes.cdll.ucrtbase[symbol])
    return llvm.address_of_symbol(symbol)


def undefined_symbols(code: bytes) -> list[str]:
    """The functions that object code takes from outside, including those that LLVM has added, such as `memcpy`.

    It reads the symbol table of a 64-bit little-endian ELF file, which is what LLVM's JIT makes on Linux and on
    Windows. For another format the list is empty: on macOS, one system library has all these functions.
    """
    if not code.startswith(b"\x7fELF\x02\x01"):
        return []
    first_section, section_count = struct.unpack_from("<40xQ12xH", code)
    sections = list(struct.iter_unpack("<4xI16xQQI20x", code[first_section : first_section + 64 * section_count]))
    start, size, names_section = next(rest for kind, *rest in sections if kind == 2)  # SHT_SYMTAB
    names = code[sections[names_section][1] :]
    symbols = struct.iter_unpack("<I2xH16x", code[start : start + size])
    return [names[name : names.index(0, name)].decode() for name, section in symbols if name and not section]


@cache
def _engine() -> Any:
    if sys.platform == "win32":
        bind(GIVE_WAY, ctypes.windll.kernel32.SwitchToThread)
    else:
        bind(GIVE_WAY, ctypes.CDLL(None).sched_yield)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_target_machine())  # which it then owns
