"""What only a real process shows: signals, streams, imports and the cache on disk."""

import contextlib
import json
import os
import re
import select
import shutil
import signal
import subprocess
import sys

import pytest

import cosimla_dsl

ON_WINDOWS = sys.platform == "win32"

COMMAND = [sys.executable, "-m", "cosimla_dsl"]
QUICK = ["--paths", "200", "--seed", "1", "--json"]
PATIENCE = 200  # seconds: only so that a hang ends


if ON_WINDOWS:  # a console of its own, so that its Ctrl-C does not reach the tests
    APART = {"creationflags": subprocess.CREATE_NO_WINDOW}
    PRESS_CTRL_C = "import ctypes; ctypes.windll.kernel32.GenerateConsoleCtrlEvent(0, 0)"
else:  # a background job inherits SIG_IGN. A signal that another thread raises ends no wait, as on Windows
    APART = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    PRESS_CTRL_C = "import signal; signal.raise_signal(signal.SIGINT)"


def start(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, command=COMMAND, **environment):
    return subprocess.Popen(
        [*command, *map(str, arguments)],
        stdout=stdout,
        stderr=stderr,
        encoding="utf-8",
        env=os.environ | {name: str(value) for name, value in environment.items()},
        **APART,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    return process.returncode, out, err


def imported(*arguments):
    status, _, err = finish(start(*arguments, PYTHONPROFILEIMPORTTIME=1))
    assert status == 0
    return set(re.findall(r"\| +(\w+)$", err, re.MULTILINE))


def test_help_and_check_import_nothing_heavy(queue_file):
    for modules in (imported("--help"), imported(queue_file, "--check")):
        assert "argparse" in modules
        assert not modules & {"numpy", "scipy", "numba", "rich", "jinja2"}


def test_a_second_run_does_not_import_the_compiler(queue_file, cosimlac):
    cosimlac(queue_file, *QUICK)
    modules = imported(queue_file, *QUICK)
    assert "numpy" in modules
    assert not modules & {"numba", "rich", "matplotlib", "distributed"}


def test_a_plain_model_is_compiled_without_numba(queue_file, cosimlac):
    cosimlac(queue_file, *QUICK)
    modules = imported(queue_file, *QUICK, "--query", "mean(n^3 + 7 / (n + 1234))")
    assert "llvmlite" in modules
    assert not modules & {"numba", "unittest"}  # NumPy's test tools would bring the latter


def test_a_small_exact_run_imports_only_what_it_needs(tmp_path, cosimlac):
    path = tmp_path / "flip.chain"
    path.write_text("ctmc flip state x in 0..1 rule flip rate 1 + x: x = 1 - x query on = mean(x)")
    cosimlac(path)
    # `-X importtime` leaves out what is imported by name, as methods are.
    script = "import sys; from cosimla_dsl import cli; cli.run(sys.argv[1:]); print(*sys.modules)"
    modules = set(finish(start(path, command=[sys.executable, "-c", script]))[1].split())
    methods = {name.split(".")[2] for name in modules if re.fullmatch(r"cosimla_dsl\.methods\.\w+\.\w+", name)}
    assert methods == {"selection", "reduced_chain"}
    assert not modules & {"scipy.linalg", "scipy.special", "numpy.ma", "numpy.polynomial", "threadpoolctl"}
    ours = "control.quantiles", "ir.cascades", "timeline.lowering", "clocks.lowering", "output.data", "result.fit"
    assert not modules & {f"cosimla_dsl.{name}" for name in ours}


def test_a_closed_pipe_is_quiet_and_loses_no_record(queue_file):
    reader, writer = os.pipe()
    os.close(reader)
    record = queue_file.with_name("run.json")
    process = start(queue_file, *QUICK, "--record", record, stdout=writer)
    os.close(writer)
    assert finish(process) == (141, None, "")
    assert json.loads(record.read_text())["results"]["results"]["length"]


def test_a_model_that_is_printed_to_a_file_can_be_read_again(queue_file):
    """Windows-1252, which Python takes for files on Windows, has `é` and lacks `ρ`."""
    queue_file.write_text(queue_file.read_text().replace("rho", "ρ").replace("idle", "désœuvré"), encoding="utf-8")
    copy = queue_file.with_name("copy.chain")
    with copy.open("wb") as file:
        assert finish(start(queue_file, "--emit", "chain", stdout=file, PYTHONIOENCODING="cp1252")) == (0, None, "")
    assert "désœuvré".encode() in copy.read_bytes()
    assert cosimla_dsl.load(copy).emit("ir") == cosimla_dsl.load(queue_file).emit("ir")


def test_files_have_the_line_ends_of_the_system_and_a_path_may_hold_anything(queue_file):
    folder = queue_file.with_name("Zoë's π, & more")
    folder.mkdir()
    data, table, record, report = (folder / name for name in ("a b.csv", "table.csv", "run.json", "run.html"))
    data.write_bytes(b"load\r\n0.25\r\n0.5\r\n")
    queue_file.write_text(
        queue_file.read_text().replace("param rho = 0.8", "param loads = [1]\nparam rho = max(loads)")
    )
    with table.open("wb") as file:
        arguments = "--set", f"loads=@{data}:load", "--csv", "--record", record, "--report", report, "--seed", 1
        assert finish(start(queue_file, *arguments, stdout=file)) == (0, None, "")
    for written in (table, record, report):
        assert set(re.findall(rb"[\r]*\n|\r", written.read_bytes())) == {os.linesep.encode()}
    replay = cosimla_dsl.replay(record)
    assert replay.agrees
    assert replay.outcome.params["rho"] == 0.5


def test_a_device_is_no_place_for_a_record(queue_file):
    status, out, err = finish(start(queue_file, *QUICK, "--record", os.devnull))
    assert (status, out) == (2, "")
    assert "cannot write" in err


def test_a_terminal_without_greek_gets_escapes_and_plain_bars(queue_file):
    screen, terminal = pytest.importorskip("pty").openpty()
    arguments = queue_file, "--query", "π = distribution(n)", "--paths", 200
    process = start(*arguments, stdout=terminal, PYTHONIOENCODING="ascii")
    os.close(terminal)
    seen = rest_of(screen)
    os.close(screen)
    assert finish(process)[0] == 0
    assert b"\\u03c0" in seen
    assert b"#" * 40 in seen


def rest_of(screen):
    """What a terminal shows until it closes with its process."""
    seen = b""
    with contextlib.suppress(OSError):
        while select.select([screen], [], [], PATIENCE)[0] and (more := os.read(screen, 4096)):
            seen += more
    return seen


def interrupted_at(shown, *arguments):
    """Run on a terminal, and press Ctrl-C once the progress bar shows this."""
    screen, terminal = pytest.importorskip("pty").openpty()
    process = start(*arguments, stderr=terminal, TERM="xterm", COLUMNS=100)
    os.close(terminal)
    try:
        seen = b""
        while not re.search(shown, seen):
            assert select.select([screen], [], [], PATIENCE)[0], seen
            seen += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in seen + rest_of(screen)
        status, out, _ = finish(process)
        return status, json.loads(out)
    finally:
        process.kill()
        os.close(screen)


def test_ctrl_c_prints_the_estimate_so_far(queue_file):
    status, printed = interrupted_at(rb" [1-9]%", queue_file, "--steps", "1e10", "--seed", 1, "--threads", 1, "--json")
    assert (status, printed["partial"]) == (130, True)
    assert printed["work"]["steps"] < 1e10
    length = printed["results"]["length"]
    assert abs(length["value"] - 4) < 4.5 * length["stderr"] < 0.2


def test_the_progress_line_shows_the_estimate_so_far_and_the_time_left(queue_file):
    shown = rb"length = (3\.99|4\.00)\d* \[.*\]  about \d+ (s|min) left"
    status, _ = interrupted_at(shown, queue_file, "--steps", "1e11", "--seed", 1, "--threads", 1, "--json")
    assert status == 130


def test_ctrl_c_keeps_the_finished_points_of_a_sweep(queue_file):
    arguments = [queue_file, "--sweep", "rho=0.5:0.8:1000", "--steps", "1e7", "--json"]
    status, printed = interrupted_at(rb"[1-9]\d* of 1000 points", *arguments)
    assert status == 130
    assert 0 < len(printed) < 1000
    assert all(point["results"] and not point["partial"] for point in printed)


IMPATIENT = f"""
import contextlib, threading
from cosimla_dsl import cli
from cosimla_dsl.cli import actions

ctrl_c = threading.Timer(0.3, exec, [{PRESS_CTRL_C!r}, {{}}])

def progress(phase, fraction):
    if fraction and not ctrl_c.ident:
        ctrl_c.start()

actions.progress_bar = lambda: contextlib.nullcontext(progress)
cli.main()
"""


@pytest.mark.parametrize("scheduler", [[], ["--scheduler", "local"]] if ON_WINDOWS else [[]], ids=len)
def test_ctrl_c_is_heard_while_a_sweep_waits_for_a_long_point(queue_file, scheduler):
    """With no arrivals, the first point is solved at once. The other would take hours."""
    arguments = queue_file, "--sweep", "rho=0,0.8", "--steps", "1e13", "--threads", 2, "--json", *scheduler
    status, out, err = finish(start(*arguments, command=[sys.executable, "-c", IMPATIENT]))
    assert (status, err) == (130, "interrupted: the results are partial\n")
    assert [point["results"]["idle"]["value"] for point in json.loads(out)] == [1]


STUCK = f"""
import hashlib, threading
from cosimla_dsl import cli

def stuck(arguments):
    threading.Timer(0.2, exec, [{PRESS_CTRL_C!r}, {{}}]).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

cli.run = stuck
cli.main()
"""


def test_ctrl_c_ends_a_library_call_that_never_returns_to_python():
    assert finish(start(command=[sys.executable, "-c", STUCK])) == (130, "", "interrupted\n")


def test_ctrl_c_is_not_swallowed_by_a_destructor():
    script = """
import signal
from cosimla_dsl import cli

class Handle:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

cli.run = lambda arguments: Handle() is None
cli.main()
"""
    assert finish(start(command=[sys.executable, "-c", script])) == (130, "", "interrupted\n")


class TestCacheFaults:
    """Each starts from the shared cache, with a model that is not in it, so that only that model is compiled."""

    @pytest.fixture
    def cache(self, queue_file, cosimlac, tmp_path):
        self.expected = cosimlac(queue_file, *QUICK).json["results"]
        cache = tmp_path / "cache"
        shutil.copytree(os.environ["COSIMLA_CACHE"], cache, ignore=shutil.ignore_patterns("*.tmp"))
        self.shared = set(cache.iterdir())
        queue_file.write_text(queue_file.read_text().replace("n > 0", "n > 0 and n != -17"))
        return cache

    def check(self, process):
        status, out, _ = finish(process)
        assert status == 0
        assert json.loads(out)["results"] == self.expected

    def test_two_runs_at_once_then_damaged_entries(self, queue_file, cache):
        for process in [start(queue_file, *QUICK, COSIMLA_CACHE=cache) for _ in range(2)]:
            self.check(process)
        written = set(cache.iterdir()) - self.shared
        assert written
        assert not [entry for entry in written if entry.suffix == ".tmp"]
        damaged = {entry: entry.read_bytes()[:-64] + bytes(range(64)) for entry in written}
        for entry, content in damaged.items():
            entry.write_bytes(content)
        self.check(start(queue_file, *QUICK, COSIMLA_CACHE=cache))
        assert all(entry.read_bytes() != content for entry, content in damaged.items())

    @pytest.mark.skipif(ON_WINDOWS, reason="it has no ulimit")
    def test_a_cache_that_cannot_be_written(self, queue_file, cache):
        # A size limit of 0 makes each write fail as on a full disk; unlike permissions, it binds root too.
        limited = ["bash", "-c", 'ulimit -f 0 && exec "$@"', "bash", *COMMAND]
        cache.chmod(0o555)
        try:
            self.check(start(queue_file, *QUICK, command=limited, COSIMLA_CACHE=cache, PYTHONDONTWRITEBYTECODE=1))
        finally:
            cache.chmod(0o755)
        assert set(cache.iterdir()) == self.shared
