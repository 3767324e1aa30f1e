"""The `cosimlac` command as a process: streams, signals and exit status."""

from __future__ import annotations

import contextlib
import errno
import gc
import io
import math
import os
import signal
import stat
import sys
import threading
import time
from collections.abc import Sequence
from typing import NoReturn

from cosimla_dsl import collector
from cosimla_dsl.cli import tuning
from cosimla_dsl.cli.exit_status import FAILED, INTERRUPTED, PIPE_CLOSED, WRONG_USAGE

# How long Ctrl-C may go unnoticed, in a library call that does not return to Python, before the process is ended.
_GRACE_SECONDS = 1.5
_ECHO_SECONDS = 0.2  # `timeout` and some shells send one Ctrl-C twice, which must not count as a second one
# New objects between garbage collections. At Python's 700, collecting during imports takes a tenth of a short run.
_YOUNG_OBJECTS = 50_000


def run(argv: Sequence[str]) -> int:
    """Do what the arguments ask and return the exit status. No failure leaves as an exception."""
    from cosimla_dsl.errors import CosimlaError, UsageError

    try:
        with collector.paused():
            from cosimla_dsl.cli.arguments import parse

            arguments = parse(argv)
            if not (arguments.check or arguments.lsp):
                tuning.defer_unused_imports()
            from cosimla_dsl.cli.actions import perform

        status = perform(arguments)
        sys.stdout.flush()
        return status
    except SystemExit:  # after --help or --version
        return 0
    except CosimlaError as error:
        return _fail(str(error), WRONG_USAGE if isinstance(error, UsageError) else FAILED)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except MemoryError:
        return _fail("error: out of memory", FAILED)
    except OSError as error:
        if _is_closed_pipe(error):
            return PIPE_CLOSED
        return _fail(f"error: input or output failed: {error}", FAILED)
    except Exception as error:
        if os.environ.get("COSIMLA_DEBUG"):
            raise
        hint = "this is a fault in cosimla; to see where, set the environment variable COSIMLA_DEBUG to 1"
        return _fail(f"error: internal {type(error).__name__}: {error}\nhint: {hint}", FAILED)


def _is_closed_pipe(error: OSError) -> bool:
    """Whether the reader of the output has gone. Windows reports that as an invalid argument."""
    if sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None:
        return stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)


def _fail(message: str, status: int) -> int:
    from cosimla_dsl.errors import printable

    with contextlib.suppress(OSError):
        print(printable(message), file=sys.stderr)
    return status


def main() -> NoReturn:
    """Set up the process, run the command on `sys.argv`, and exit with its status."""
    # The solvers are sparse, so these libraries' threads would only spin beside the sampler's.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    gc.set_threshold(_YOUNG_OBJECTS, 20)
    tuning.keep_freed_memory()
    _prepare_streams()
    try:
        _watch_for_interrupt()
        status = run(sys.argv[1:])
    except KeyboardInterrupt:
        status = INTERRUPTED
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    # Nothing is left to save, and tearing down the interpreter would take a tenth of a small run.
    os._exit(status)


def _prepare_streams() -> None:
    """Write UTF-8 to files and pipes. Make printing safe when a stream is closed, or a terminal lacks a character."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # the process was started with it closed
            setattr(sys, name, io.StringIO())
        else:
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")


def _watch_for_interrupt() -> None:
    """Make Ctrl-C end the process even inside a long library call, where Python runs no signal handler."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        return
    noticed, last_heard = threading.Event(), -math.inf
    reader, writer = os.pipe()

    def interrupt(number: int, frame: object) -> None:
        nonlocal last_heard
        noticed.set()
        is_echo, last_heard = time.monotonic() - last_heard < _ECHO_SECONDS, time.monotonic()
        if not is_echo:
            raise KeyboardInterrupt

    def watch() -> None:
        while os.read(reader, 1)[0] != signal.SIGINT:
            pass
        if not noticed.wait(_GRACE_SECONDS):
            os._exit(_fail("interrupted", INTERRUPTED))

    def unraisable(fault: sys.UnraisableHookArgs) -> None:
        # In a destructor or a callback from C, as the compiler has, Python would print Ctrl-C and go on.
        if fault.exc_type is KeyboardInterrupt:
            os._exit(_fail("interrupted", INTERRUPTED))
        sys.__unraisablehook__(fault)

    sys.unraisablehook = unraisable
    if sys.platform != "win32":  # there, Python takes a pipe that blocks
        os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=watch, daemon=True).start()
