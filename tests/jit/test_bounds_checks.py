"""Kernels that go out of bounds on purpose. The mode is fixed at import, so they run in a process of their own."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from cosimla_dsl.arrays import Floats
from cosimla_dsl.jit import toolchain
from cosimla_dsl.jit.intrinsics import call, offset, prefetch, update_strip, update_tile
from cosimla_dsl.jit.native import Kernel, kernel, subroutine

LENGTH, MARGIN = 64, 32


class Window(NamedTuple):
    values: Floats
    shift: int


@subroutine
def store_one(values: Floats, index: int) -> None:
    values[index] = -1.0


@kernel
def peek(window: Window, index: int) -> int:
    prefetch(window.values, 1 << 40)
    return int(offset(window.values, window.shift)[index])


@kernel
def poke(window: Window, index: int) -> int:
    store_one(offset(window.values, window.shift), index)
    return 0


@kernel
def relay(address: int, window: Window, index: int) -> int:
    call(address, window, index)
    window.values[0] = -2.0
    return 0


@kernel
def product(values: Floats, tile: int, c: int, a: int, b: int) -> int:
    if tile:
        update_tile(offset(values, c), offset(values, a), offset(values, b), 16, 2)
    else:
        update_strip(offset(values, c), offset(values, a), offset(values, b), 16, 2)
    return 0


# A generated kernel that is plain, so that the shortcut compiles it.
PLAIN = """
@subroutine
def fetch(values, index) -> float:
    return values[index]

def copy(values: Floats, shift: int, source: int, target: int) -> int:
    values[target] = fetch(offset(values, shift), source)
    return 7
"""
generated = {"__name__": "__main__", "subroutine": subroutine, "offset": offset, "Floats": Floats}
exec(PLAIN, generated)
copy = Kernel(generated["copy"], PLAIN)


@kernel
def relay_copy(address: int, values: Floats, source: int) -> int:
    return call(address, values, 0, source, 1)


# Each call, and its result or the access that is refused.
ALLOWED = {
    "first": (lambda v: peek(Window(v, 10), -10), 1),
    "last": (lambda v: peek(Window(v, -10), 73), 64),
    "write": (lambda v: poke(Window(v, 70), -7) + v[63], -1),
    "relayed": (lambda v: relay(poke.address, Window(v, 10), -9) + v[0] + v[1], -3),
    "shortcut": (lambda v: copy(v, -10, 73, 0) + v[0], 7 + 64),
    "shortcut, relayed": (lambda v: relay_copy(copy.address, v, 63) + v[1], 7 + 64),
    "strip": (lambda v: product(v, 0, 48, 0, 0) + v[63], 64 + 1 * 16 + 17 * 32),
}
REFUSED = {
    "read before": (lambda v: peek(Window(v, 10), -11), "read", -1, ["peek"]),
    "read after": (lambda v: peek(Window(v, 10), 54), "read", 64, ["peek"]),
    "write before": (lambda v: poke(Window(v, 0), -1), "write", -1, ["poke"]),
    "write after": (lambda v: poke(Window(v, 64), 0), "write", 64, ["poke"]),
    "empty": (lambda v: poke(Window(v[:0], 0), 0), "write", 0, ["poke"]),
    "in a callee": (lambda v: relay(poke.address, Window(v, 10), 54), "write", 64, ["poke", "relay"]),
    "shortcut's read": (lambda v: copy(v, 10, 54, 0), "read", 64, ["copy"]),
    "shortcut's write": (lambda v: copy(v, 0, 0, -1), "write", -1, ["copy"]),
    "shortcut's read, relayed": (lambda v: relay_copy(copy.address, v, -1), "read", -1, ["copy", "relay_copy"]),
    # A product is added to its block, so the block is read first.
    "strip's end": (lambda v: product(v, 0, 49, 0, 0), "read", 64, ["product"]),
    "strip's left factor": (lambda v: product(v, 0, 0, 48, 0), "read", 64, ["product"]),
    "strip's right factor": (lambda v: product(v, 0, 0, 0, 33), "read", 64, ["product"]),
    "tile's last row": (lambda v: product(v, 1, 16, 0, 0), "read", 64, ["product"]),
    "tile's start": (lambda v: product(v, 1, -1, 0, 0), "read", -1, ["product"]),
}


def attempt(run):
    """The result or the error, and whether the array and the memory around it are as they were."""
    before = np.arange(1.0 - MARGIN, 1 + LENGTH + MARGIN)
    memory = before.copy()
    try:
        outcome = run(memory[MARGIN:-MARGIN])
    except IndexError as error:
        outcome = str(error)
    return outcome, np.array_equal(memory, before)


@pytest.fixture(scope="module")
def outcomes():
    environment = os.environ | {"COSIMLA_CHECKED": "1"}
    return json.loads(subprocess.check_output([sys.executable, "-P", __file__], env=environment))


@pytest.mark.parametrize("case", ALLOWED)
def test_an_access_within_the_array_works_with_and_without_checks(outcomes, case):
    run, expected = ALLOWED[case]
    assert outcomes[case][0] == attempt(run)[0] == expected


@pytest.mark.parametrize("case", REFUSED)
def test_an_access_out_of_bounds_is_named_and_not_made(outcomes, case):
    _, access, entry, kernels = REFUSED[case]
    places = "".join(f", in kernel __main__.{name}" for name in kernels)
    length = 0 if case == "empty" else LENGTH
    assert outcomes[case] == [f"{access} of entry {entry} in an array of length {length}{places}", True]


def test_the_checks_do_not_send_a_plain_kernel_through_numba(outcomes):
    assert outcomes["needs Numba"] is False


if __name__ == "__main__":
    toolchain.assembly(copy)  # compiles it, whatever the cache holds
    route = {"needs Numba": "numba" in sys.modules}
    print(json.dumps(route | {case: attempt(run) for case, (run, *_) in (REFUSED | ALLOWED).items()}))
