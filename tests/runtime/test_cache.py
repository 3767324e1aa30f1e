"""What a kernel's cache key holds, and how the cache is trimmed."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import llvmlite
import pytest

from cosimla_dsl import store
from cosimla_dsl.jit import fingerprint, native
from cosimla_dsl.runtime import rules, successors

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
from cosimla_dsl.runtime.native import inline
@inline
def scaled(x):
    return SCALE * max(x, 0) + far.SHIFT
""",
    "main": """
import sys
from helping import scaled
from records import Pair
from cosimla_dsl.runtime.native import Ints, kernel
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
    print(first.cache_key())
elif "code" in sys.argv:
    from cosimla_dsl.runtime import toolchain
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
    [(rules, "PROBABILITY_SLACK", 0.5), (native, "CHECKED", not native.CHECKED), (llvmlite, "__version__", "0.0")],
)
def test_the_key_holds_the_irs_constants_the_mode_and_the_versions(monkeypatch, owner, name, value):
    monkeypatch.setattr(fingerprint, "of_compiler", fingerprint.of_compiler.__wrapped__)
    before = successors.list_successors.cache_key()
    monkeypatch.setattr(owner, name, value)
    assert successors.list_successors.cache_key() != before


class TestTrimming:
    CONTENT = bytes(10_000)
    NAMES = tuple(store.key(str(number)) for number in range(200))

    @pytest.fixture(autouse=True)
    def room_for_eight(self, monkeypatch, tmp_path):
        monkeypatch.setenv("COSIMLA_CACHE", str(tmp_path))
        monkeypatch.setattr(store, "MOST_BYTES", 85_000)

    def test_the_entries_used_longest_ago_go_first(self, tmp_path):
        for age, name in enumerate(self.NAMES[:8]):
            store.write(name, self.CONTENT)
            os.utime(tmp_path / name, (time.time() - 100 - age,) * 2)
        assert len(os.listdir(tmp_path)) == 8
        assert store.read(self.NAMES[7])
        store.write(self.NAMES[8], self.CONTENT)
        assert set(os.listdir(tmp_path)) == {*self.NAMES[:4], *self.NAMES[7:9]}

    def test_only_our_own_files_go(self, tmp_path):
        foreign, (abandoned, in_hand) = ["notes.tmp", "a" * 40], (f"{'b' * 40}.{pid}.1.tmp" for pid in (1, 2))
        for name in (*foreign, abandoned):
            (tmp_path / name).write_bytes(bytes(100_000))
            os.utime(tmp_path / name, (0, 0))
        (tmp_path / in_hand).touch()
        store.write(self.NAMES[0], self.CONTENT)
        assert set(os.listdir(tmp_path)) == {*foreign, in_hand, self.NAMES[0]}

    def test_writers_that_trim_at_once_see_whole_entries_or_none(self, tmp_path):
        def write_and_read(name):
            store.write(name, self.CONTENT)
            return store.read(name)

        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(write_and_read, self.NAMES)) - {None} == {self.CONTENT}
        store.write(self.NAMES[0], self.CONTENT)
        assert sum(entry.stat().st_size for entry in tmp_path.iterdir()) <= store.MOST_BYTES
