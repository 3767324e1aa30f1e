"""The measures that the random models ask for. Each has its text, and a tally that finds its value on each path.

A reward, a condition and a time are formulas. A tally's `is_open` marks the paths whose value can still change.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mixed.simulator import INSTANT, Scope

# A long-run mean is averaged over a window, in units of `unit`. The models forget their start within a few units, so
# the bias that is left after the warm-up is far below the standard error. The window is whole periods.
WARM_UP, WINDOW = 30, 60
NEGLIGIBLE_DISCOUNT = 1e-5  # a path ends at this weight, which is far below the relative standard error


def _text(function, argument, **clauses):
    return f"{function}({argument}{''.join(f' {word} {value}' for word, value in clauses.items() if value)})"


def _time(model, formula, default):
    return Scope(model, {}).value(formula) if formula else default


class Tally:
    def __init__(self, count):
        self.values, self.is_open = np.zeros(count), np.ones(count, bool)


class Integral(Tally):
    """The integral of a reward from `first` to `last`, or until a condition holds. Firings at `last` count."""

    def __init__(self, count, reward, first, last, until=None, scale=1):
        super().__init__(count)
        self.reward, self.first, self.last, self.until, self.scale = reward, first, last, until, scale

    def add(self, stay):
        if self.until:
            self.is_open &= ~stay.level(self.until)
        length = np.maximum(np.minimum(stay.end, self.last) - np.maximum(stay.begin, self.first), 0)
        ends_in_time = stay.end <= self.last + INSTANT
        firing_counts = ends_in_time & (stay.end >= self.first)
        gain = length * stay.level(self.reward) + firing_counts * stay.impulse(self.reward)
        self.values += self.scale * self.is_open * gain
        self.is_open &= ends_in_time


class DiscountedIntegral(Tally):
    def __init__(self, count, reward, rate, in_steps):
        super().__init__(count)
        self.reward, self.rate, self.in_steps = reward, rate, in_steps

    def add(self, stay):
        at_begin, at_end = np.exp(-self.rate * stay.begin), np.exp(-self.rate * stay.end)
        length = at_begin if self.in_steps else (stay.end - stay.begin) * np.exp(-self.rate * stay.moment)
        self.values += length * stay.level(self.reward) + at_end * stay.impulse(self.reward)
        self.is_open = at_end > NEGLIGIBLE_DISCOUNT


class Snapshot(Tally):
    """A reward at one time, after all the firings at that time."""

    def __init__(self, count, reward, time):
        super().__init__(count)
        self.reward, self.time = reward, time

    def add(self, stay):
        covers = self.is_open & (stay.end > self.time + INSTANT)
        self.values += covers * stay.at_begin.value(self.reward)
        self.is_open &= ~covers


class Ratio:
    """The ratio of two tallies' means. The paths' values are those of the delta method."""

    def __init__(self, above, below):
        self.above, self.below = above, below

    def add(self, stay):
        self.above.add(stay)
        self.below.add(stay)

    @property
    def is_open(self):
        return self.above.is_open

    @property
    def values(self):
        above, below = self.above.values, self.below.values
        ratio = above.mean() / below.mean()
        return ratio + (above - ratio * below) / below.mean()


def _given(tally_of, reward, condition):
    """The tally of a reward under a condition, which is a single comparison or None."""
    return Ratio(tally_of(f"({reward}) * ({condition})"), tally_of(condition)) if condition else tally_of(reward)


class Hit(Tally):
    """Whether the target holds at some time from `first` to `last`, and no later than the taboo."""

    def __init__(self, count, target, taboo, first, last):
        super().__init__(count)
        self.target, self.taboo, self.first, self.last = target, taboo, first, last

    def add(self, stay):
        counts = (stay.begin >= self.first - INSTANT) | (stay.end > self.first + INSTANT)
        hit = self.is_open & counts & stay.level(self.target)
        if self.taboo:
            hit &= ~stay.level(self.taboo) | (stay.begin >= self.first - INSTANT)
            self.is_open &= ~stay.level(self.taboo)
        self.values += hit
        self.is_open &= ~hit & (stay.end <= self.last + INSTANT)


@dataclass(frozen=True)
class LongRunMean:
    reward: str
    given: str | None = None
    deadline = None

    def __str__(self):
        return _text("mean", self.reward, given=self.given)

    def tally(self, model, count, rng):
        unit = model.params["unit"]
        # Each path has its own window, so that none is in step with a clock of a fixed time.
        first = unit * WARM_UP * rng.triangular(1, 1.25, 1.5, count)
        average = partial(Integral, count, first=first, last=first + unit * WINDOW, scale=1 / (unit * WINDOW))
        return _given(average, self.reward, self.given)


@dataclass(frozen=True)
class MeanAt:
    reward: str
    deadline: str
    given: str | None = None

    def __str__(self):
        return _text("mean", self.reward, given=self.given, at=self.deadline)

    def tally(self, model, count, rng):
        return _given(partial(Snapshot, count, time=_time(model, self.deadline, None)), self.reward, self.given)


@dataclass(frozen=True)
class MeanWithin:
    reward: str
    deadline: str
    given: str | None = None

    def __str__(self):
        return _text("mean", self.reward, given=self.given, within=self.deadline)

    def tally(self, model, count, rng):
        last = _time(model, self.deadline, None)
        return _given(partial(Integral, count, first=0, last=last, scale=1 / last), self.reward, self.given)


@dataclass(frozen=True)
class Total:
    reward: str
    until: str | None = None
    deadline: str | None = None

    def __str__(self):
        return _text("total", self.reward, until=self.until, within=self.deadline)

    def tally(self, model, count, rng):
        return Integral(count, self.reward, 0, _time(model, self.deadline, np.inf), self.until)


@dataclass(frozen=True)
class Reach:
    target: str
    before: str | None = None
    after: str | None = None
    deadline: str | None = None

    def __str__(self):
        return _text("reach", self.target, before=self.before, after=self.after, within=self.deadline)

    def tally(self, model, count, rng):
        return Hit(count, self.target, self.before, _time(model, self.after, 0), _time(model, self.deadline, np.inf))


@dataclass(frozen=True)
class Discounted:
    reward: str
    rate: str | None = None
    factor: str | None = None
    deadline = None

    def __str__(self):
        return _text("discounted", self.reward, rate=self.rate, factor=self.factor)

    def tally(self, model, count, rng):
        scope = Scope(model, {})
        rate = scope.value(self.rate) if self.rate else -np.log(scope.value(self.factor))
        return DiscountedIntegral(count, self.reward, rate, in_steps=model.kind == "dtmc")
