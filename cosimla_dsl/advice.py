"""Pieces of advice, as values. An error or a warning lists those that may help, and only some will suit a given run.

`control.advising` keeps those that the run can follow, and works out the values to set. A piece that is plain text
suits every run. The text of each is an imperative, so that they can be joined by "or".
"""

import math
from collections.abc import Iterable

from cosimla_dsl.immutable import immutable

_WRITTEN_OUT = 10_000  # smaller numbers are shown with all their digits


class Use:
    """Name another estimator: those of these that can serve and have not just run. With no names, any that can."""

    def __init__(self, *estimators: str, purpose: str = "") -> None:
        self.estimators, self.purpose = estimators, purpose

    def __str__(self) -> str:
        return f"use --estimator {either(self.estimators or ['auto'])} {self.purpose}".rstrip()


@immutable
class WithSet:
    """Advice about the truncation set. Only a model with exact rows can have one."""

    text: str

    def __str__(self) -> str:
        return self.text


class WithTilt(WithSet):
    """Advice to add a `tilt`. Paths to a deadline do not follow one."""


@immutable
class MoreSteps:
    """Make the sample longer."""

    def __str__(self) -> str:
        return "simulate more"


@immutable
class MoreWork:
    """Raise the limit that has ended the run, or a path in it. That takes a --max-steps of `at_least` this much."""

    at_least: float = 0.0
    seconds: float = 0.0  # or a --seconds of at least this much

    def __str__(self) -> str:
        return "raise --max-steps"


@immutable
class MoreStates:
    """Raise the limit on states."""

    def __str__(self) -> str:
        return "raise --max-states"


Advice = str | Use | WithSet | MoreSteps | MoreWork | MoreStates


def either(names: Iterable[str]) -> str:
    """Join names as `a, b or c`."""
    *others, last = names
    return f"{', '.join(others)} or {last}" if others else last


def alternatives(pieces: Iterable[object]) -> str:
    """Join pieces of advice, which may hold commas of their own."""
    return "; or ".join(dict.fromkeys(map(str, pieces)))


def rounded_up(number: float) -> str:
    """The least number with one significant digit that is no smaller, as an option takes it: `20`, or `4e9`."""
    power = math.floor(math.log10(number))
    digit = math.ceil(round(number / 10.0**power, 9))
    digit, power = (1, power + 1) if digit == 10 else (digit, power)
    return f"{digit * 10.0**power:g}" if 1 / _WRITTEN_OUT < number < _WRITTEN_OUT else f"{digit}e{power}"
