"""What a kernel's cache key holds."""

import os
import subprocess
import sys
from pathlib import Path

import llvmlite
import pytest

from cosimla_dsl import store
from cosimla_dsl.ir.laws import dialect
from cosimla_dsl.jit import convention, fingerprint, intrinsics
from cosimla_dsl.runtime import draws, elementary, events, laws, random, rules, successors

# A kernel whose helper, constants and record each come from another module.
MODULES = {
    "far": "SCALE = 2\nSHIFT = 0\n",
    "records": """
from typing import NamedTuple
class Pair(NamedTuple):
    a: int
    b: int
""",
    "helping": """
import far
from far import SCALE
from cosimla_dsl.jit.native import inline
@inline
def scaled(x):
    return SCALE * max(x, 0) + far.SHIFT
""",
    "main": """
import sys
from helping import scaled
from records import Pair
from cosimla_dsl.arrays import Ints
from cosimla_dsl.jit import fingerprint
from cosimla_dsl.jit.native import kernel
@kernel
def first(pair: Pair) -> int:
    return scaled(pair.a)
@kernel
def total(values: Ints, count: int) -> int:
    result = 0
    for i in range(count):
        result += scaled(values[i])
    return result
if "key" in sys.argv:
    print(fingerprint.cache_key(first))
elif "code" in sys.argv:
    from cosimla_dsl.jit import toolchain
    print(toolchain.compile_kernel(total, "total").hex())
elif "beside" in sys.argv:
    import gc, numba, numpy
    print(first(Pair(3, 5)), numba.njit(lambda x: max(x.mean(), int(1.5)))(numpy.arange(6)), gc.isenabled())
else:
    print((first(Pair(3, 5)), "numba" in sys.modules))
""",
}


@pytest.fixture
def project(tmp_path):
    for name, text in MODULES.items():
        (tmp_path / f"{name}.py").write_text(text)
    return tmp_path


def run(project, *arguments, **settings):
    environment = os.environ | {"COSIMLA_CACHE": str(project / "cache")} | settings
    command = [sys.executable, "-B", "main.py", *arguments]
    return subprocess.check_output(command, cwd=project, env=environment, text=True).strip()


@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        ("far", "SCALE = 2", "SCALE = 3"),
        ("far", "SHIFT = 0", "SHIFT = 1"),
        ("helping", "max", "min"),
        ("records", "a: int\n    b", "b: int\n    a"),
    ],
)
def test_the_key_follows_what_a_kernel_takes_from_other_modules(project, module, old, new):
    before = run(project, "key")
    assert run(project, "key") == before
    (project / f"{module}.py").write_text(MODULES[module].replace(old, new))
    assert run(project, "key") != before


def test_a_kernel_compiles_with_the_jit_disabled_and_then_loads_without_numba(project):
    assert run(project, NUMBA_DISABLE_JIT="1") == "(6, True)"
    assert run(project) == "(6, False)"


@pytest.mark.parametrize(
    "settings",
    [
        {"NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0", "NUMBA_SLP_VECTORIZE": "1", "NUMBA_ENABLE_AVX": "0"},
        {"NUMBA_CPU_NAME": "generic", "NUMBA_BOUNDSCHECK": "1", "NUMBA_DEBUGINFO": "1", "NUMBA_DEBUG_JIT": "1"},
    ],
)
def test_numbas_settings_do_not_reach_the_code(project, settings):
    """So the key need not hold them."""
    assert run(project, "code", **settings) == run(project, "code")


def test_compiling_leaves_numba_as_it_was(project):
    """For a program that uses Numba itself."""
    assert run(project, "beside") == "6 2.5 True"


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (rules, "PROBABILITY_SLACK", 0.5),
        (fingerprint, "CHECKED", not convention.CHECKED),
        (llvmlite, "__version__", "0.0"),
    ],
)
def test_the_key_holds_the_irs_constants_the_mode_and_the_versions(monkeypatch, owner, name, value):
    monkeypatch.setattr(fingerprint, "of_compiler", fingerprint.of_compiler.__wrapped__)
    before = fingerprint.cache_key(successors.list_successors)
    monkeypatch.setattr(owner, name, value)
    assert fingerprint.cache_key(successors.list_successors) != before


def test_the_key_follows_the_functions_that_stand_in_for_those_of_a_law(monkeypatch):
    keys = [fingerprint.cache_key(events.draw_time)]
    monkeypatch.setattr(elementary, "_LOG_TWO", 0.7)  # no law reaches it but through a stand-in
    keys.append(fingerprint.cache_key(events.draw_time))
    monkeypatch.setitem(convention.stand_ins, dialect.exp, intrinsics.floor)
    keys.append(fingerprint.cache_key(events.draw_time))
    assert len(set(keys)) == 3


def test_the_key_follows_the_order_of_the_laws(monkeypatch):
    before, switch = fingerprint.cache_key(draws.flaw), laws.count_flaw.__globals__
    first, second = switch["law_0"], switch["law_1"]
    monkeypatch.setitem(switch, "law_0", second)
    monkeypatch.setitem(switch, "law_1", first)
    assert fingerprint.cache_key(draws.flaw) != before


@pytest.mark.parametrize("module", [laws, elementary, random], ids=lambda module: module.__name__)
def test_the_key_holds_the_files_that_a_draw_runs(module):
    text = Path(module.__file__).read_text(encoding="utf-8")
    assert store.key(text) in fingerprint.of_code(events.draw_time.function)
