"""The progress line, on a terminal that the test makes."""

import io
import sys
import threading

from cosimla_dsl import store
from cosimla_dsl.output import progress

PATIENCE = 60  # seconds: only so that a hang ends


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.written:
            self.written.notify_all()
            return super().write(text)

    def shows(self, text):
        with self.written:
            return self.written.wait_for(lambda: text in self.getvalue(), PATIENCE)


def test_the_line_says_when_a_kernel_is_being_compiled_and_then_goes_on(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.0)
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress_bar() as line:
        with store.making():
            line("solving", None)
            assert terminal.shows("compiling; later runs will use the cache")
            assert "solving" not in terminal.getvalue()
        assert terminal.shows("solving")
