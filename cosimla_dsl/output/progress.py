"""A progress line for runs that take more than a second: the phase, the estimate so far, and the time left."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

from cosimla_dsl import store
from cosimla_dsl.errors import printable
from cosimla_dsl.options import Progress

DELAY_SECONDS = 1.0
_REFRESH_SECONDS = 0.1
_COMPILING = "compiling; later runs will use the cache"


class ProgressLine:
    """The contents of the progress line. The run writes to it, and another thread draws it."""

    def __init__(self) -> None:
        self.phase: tuple[str, float | None] = "starting", None
        self._estimate, self._ends_at = "", math.inf

    def __call__(self, phase: str, fraction: float | None) -> None:
        self.phase = phase, fraction

    def foresee(self, estimate: str, seconds: float) -> None:
        """Set the estimate so far, and the seconds that the run is expected to go on."""
        self._estimate, self._ends_at = printable(estimate), time.monotonic() + seconds

    @property
    def outlook(self) -> str:
        left = self._ends_at - time.monotonic()
        return "  ".join(filter(None, [self._estimate, _time_left(left) if 0 < left < math.inf else ""]))


def _time_left(seconds: float) -> str:
    amount, unit = (seconds, "s") if seconds < 100 else (seconds / 60, "min")
    return f"about {math.ceil(amount):,} {unit} left"


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """Yield the function that feeds the line, or None if standard error is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    line, finished = ProgressLine(), threading.Event()
    painter = threading.Thread(target=_draw, args=(line, finished), daemon=True)
    painter.start()
    try:
        yield line
    finally:
        finished.set()
        painter.join()


def _draw(line: ProgressLine, finished: threading.Event) -> None:
    if finished.wait(DELAY_SECONDS):
        return
    from rich import progress
    from rich.console import Console

    if sys.platform == "win32":
        import colorama

        # Make the console obey escape codes. Rich's way without them steers standard output, which may be a file.
        colorama.just_fix_windows_console()
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=10),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[outlook]}", markup=False),
        console=Console(stderr=True, legacy_windows=False),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    ) as bar:
        bar.console.show_cursor()  # or a run that is killed would leave it hidden
        bar.add_task("", outlook="")
        (task,) = bar.tasks
        while not finished.wait(_REFRESH_SECONDS):
            task.description, fraction = (_COMPILING, None) if store.is_making.is_set() else line.phase
            task.total, task.completed = (None, 0) if fraction is None else (1, fraction)
            task.fields["outlook"] = line.outlook
            bar.refresh()
