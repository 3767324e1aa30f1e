"""The clock of a run. Only --seconds lets it decide anything."""

import math
import time

from cosimla_dsl.jit.native import seconds_compiling

# A run plans to end on time. Work that is still going on this much later is broken off: a share, and at least seconds.
_GRACE, _LEAST_GRACE = 0.2, 1.0
_PATIENCE, _LEAST_PATIENCE = 0.5, 5.0  # the same for a first answer that nothing quicker could take the place of


class OutOfTime(Exception):
    """Unwinds a solve or a task that is far past the time limit, as Ctrl-C would. It is no fault of the model."""


def now() -> float:
    """The time in seconds, on a clock that stands still while kernels compile."""
    return time.perf_counter() - seconds_compiling()


class WallClock:
    """The time that a run has taken, against its limit if it has one."""

    def __init__(self, limit: float | None = None, first_answer_due: float | None = None) -> None:
        """With `first_answer_due`, a run that has no answer after so many seconds is broken off then."""
        self.limit = math.inf if limit is None else limit
        self.first_answer_due = first_answer_due  # None, once there is an answer
        self.has_decided = False  # the run would have gone otherwise with more time, so its digits will not repeat
        self._started = now()

    @property
    def elapsed(self) -> float:
        return max(now() - self._started, 0.0)

    @property
    def left(self) -> float:
        return self.limit - self.elapsed

    @property
    def left_with_grace(self) -> float:
        """The seconds until work that is still going on is broken off."""
        if self.first_answer_due is not None:
            return self.first_answer_due - self.elapsed
        return self.left + max(_GRACE * self.limit, _LEAST_GRACE)

    @property
    def left_with_patience(self) -> float:
        """The seconds until a run gives up on a first answer altogether."""
        return self.left + max(_PATIENCE * self.limit, _LEAST_PATIENCE)

    def wait_for_first_answer(self) -> None:
        """Let the work on a first answer go on past the time when it was due, since starting again would be slower."""
        if self.first_answer_due is not None:
            self.first_answer_due = max(self.first_answer_due, self.elapsed + self.left_with_patience)

    def keep_time_to_simulate(self) -> float:
        """Put off the end, if a first look at the model has left less than the grace. Return that in seconds."""
        grace = _GRACE * self.limit
        self.limit = max(self.limit, self.elapsed + grace)
        return grace

    def allows(self, seconds: float) -> bool:
        """Whether this much time is left. The caller acts on a refusal, so it is noted."""
        allowed = seconds <= self.left
        self.has_decided |= not allowed
        return allowed

    def break_off_if_late(self) -> None:
        if self.left_with_grace < 0:
            raise OutOfTime
