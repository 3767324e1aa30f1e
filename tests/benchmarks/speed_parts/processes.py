"""Each measurement has a process of its own, so that it has its own peak memory and can be stopped."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean

_CHILD = "from speed_parts.processes import serve; serve()"


class FailedRunError(Exception):
    pass


@dataclass(frozen=True)
class Run:
    seconds: float
    value: float | None = None
    margin: float = 0.0  # the half-width of the 95% interval
    steps: float = 0
    states: int = 0
    preparing: float = 0.0  # seconds to parse, check and compile, which `seconds` leaves out
    mebibytes: float = 0.0
    cores: float = 0.0  # CPU seconds over wall seconds, of the whole process
    stopped: bool = False  # then `seconds` is a lower bound
    text: str = ""

    @property
    def step_rate(self):
        return self.steps / self.seconds


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="cosimla-speed-")


def new_folder():
    return Path(tempfile.mkdtemp(dir=_scratch().name))


def saved(name, text):
    path = new_folder() / name
    path.write_text(text)
    return path


def process(command, cache=None, packages=None, limit=None):
    """Time a whole process. `text` is its standard output. `cache` replaces the usual cache folder, and `packages`
    replaces PYTHONPATH. The process is stopped after `limit` seconds.
    """
    replaced = {"COSIMLA_CACHE": cache, "PYTHONPATH": packages}
    environment = os.environ | {name: str(folder) for name, folder in replaced.items() if folder}
    home = Path(__file__).parents[1]
    set_alarm = partial(stop_after, limit) if limit else None  # the timer outlasts `exec`
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        child = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=errors, env=environment, cwd=home, preexec_fn=set_alarm
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        child.returncode = os.waitstatus_to_exitcode(status)
        stopped = child.returncode == -signal.SIGALRM
        if child.returncode and not stopped:
            errors.seek(0)
            raise FailedRunError(f"exit status {child.returncode}: {' '.join(errors.read().splitlines()[-3:])}")
        output.seek(0)
        mebibytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        cores = (usage.ru_utime + usage.ru_stime) / seconds
        return Run(seconds, mebibytes=mebibytes, cores=cores, stopped=stopped, text=output.read())


def apart(function, *args, cache=None, packages=None, **keywords):
    """Call a function that returns a Run in a new process, and add what the process used."""
    letter = new_folder() / "letter"
    letter.write_bytes(pickle.dumps((function, args, keywords)))
    whole = process([sys.executable, "-c", _CHILD, letter], cache, packages)
    if whole.stopped:
        return whole
    return replace(pickle.loads(letter.read_bytes()), mebibytes=whole.mebibytes, cores=whole.cores)


def serve():
    letter = Path(sys.argv[1])
    function, args, keywords = pickle.loads(letter.read_bytes())
    letter.write_bytes(pickle.dumps(function(*args, **keywords)))


def stop_after(seconds):
    """Have the system end this process, even in the middle of native code. 0 calls that off."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)


def fastest(runs):
    """With the least peak memory, since one of the runs may have had to load the compiler."""
    return replace(min(runs, key=lambda run: run.seconds), mebibytes=min(run.mebibytes for run in runs))


def mean_run(runs):
    """The geometric means of their times, memory and cores."""
    means = {name: geometric_mean(getattr(run, name) for run in runs) for name in ("seconds", "mebibytes", "cores")}
    return Run(**means, stopped=any(run.stopped for run in runs))


def best_of(repeats, function, *args):
    """The fastest of some calls in this process."""
    return fastest([function(*args) for _ in range(repeats)])


def in_turn(settings, *contenders, rounds=3):
    """The fastest run of each contender. They take turns, so that a slow spell of the machine hits all."""
    results = [[contender() for contender in contenders] for _ in range(1 if settings.quick else rounds)]
    return [fastest(runs) for runs in zip(*results, strict=True)]


def further_steps(settings, *contenders):
    """For each pair of a solver and a number of steps, what those steps add to a run of a tenth as many.

    So the fixed cost of a run, which is mostly that of its checks, drops out. The answer is the longer run's.
    """
    calls = [partial(solve, steps=steps // 10 + more) for solve, steps in contenders for more in (0, steps)]
    runs = in_turn(settings, *calls, rounds=2)
    return [
        replace(long, seconds=long.seconds - short.seconds, steps=long.steps - short.steps)
        for short, long in zip(runs[::2], runs[1::2], strict=True)
    ]
