"""The likelihood as a search uses it."""

import math

from cosimla_dsl.arrays import Floats
from cosimla_dsl.fitting.likelihood import Likelihood, LogLikelihood
from cosimla_dsl.options import Display, Progress
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock


class Watched:
    """The likelihood, with a count of its evaluations and the best of them. It shows progress, and ends on time."""

    def __init__(self, likelihood: Likelihood, progress: Progress | None, clock: WallClock, seconds: float) -> None:
        self._likelihood, self._progress, self._clock, self._seconds = likelihood, progress, clock, seconds
        self._phase: tuple[str, float | None] = "fitting", None
        self.has_totals, self.thrifty = likelihood.has_totals, likelihood.thrifty
        self.fails_far_out = likelihood.fails_far_out
        self.count, self.best_value = 0, -math.inf
        self.best: Floats | None = None

    def tell(self, phase: str, fraction: float | None) -> None:
        self._phase = phase, fraction

    def allow(self, share: float) -> None:
        self._likelihood.allow(share)

    def is_invalid(self, values: Floats) -> bool:
        self._begin()
        return self._likelihood.is_invalid(values)

    def probe(self, values: Floats) -> LogLikelihood:
        """Evaluate at values that may lie outside their ranges, and so do not count as the best."""
        self._begin()
        return self._likelihood.at(values, self.best_value)

    def _begin(self) -> None:
        if self._progress:
            self._progress(*self._phase)
        if self._clock.elapsed > self._seconds and (self.best is not None or self._clock.left_with_patience < 0):
            raise OutOfTime
        self.count += 1

    def __call__(self, values: Floats) -> LogLikelihood:
        found = self.probe(values)
        if found.value > self.best_value:
            self.best, self.best_value = values, found.value
            if isinstance(self._progress, Display):
                self._progress.foresee(f"log-likelihood {found.value:.3f}", math.inf)
        return found
