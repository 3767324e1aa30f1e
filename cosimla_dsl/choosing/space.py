"""The points that a search may try: a box with one axis for each number that may change."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import UsageError, suggestion
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages.text import canonical, plain

Point = tuple[float, ...]  # by axis; the value on a whole axis is an int

_NUMBER = r"\s*([-+]?(?:\d+(?:\.(?!\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_DIGITS = 7  # of a real value, so that the best one can be typed in again
_WIDE = 100  # a real range whose ends differ by a larger factor is searched on a logarithmic scale
_LARGEST_WHOLE = 10**15
_MOST_AXES = 500


@immutable
class Axis:
    """One number that may change. Steps are taken in its *position*: its value, or the logarithm of that."""

    param: str
    indices: tuple[int, ...]  # from 1, for an element of a list or a matrix
    low: float
    high: float
    is_whole: bool

    @property
    def name(self) -> str:
        return f"{self.param}[{','.join(map(str, self.indices))}]" if self.indices else self.param

    @property
    def is_logarithmic(self) -> bool:
        return not self.is_whole and 0 < _WIDE * self.low < self.high

    @property
    def width(self) -> float:
        return self.position(self.high) - self.position(self.low)

    def position(self, value: float) -> float:
        return math.log(value) if self.is_logarithmic else value

    def nearest(self, value: float) -> float:
        """The value on this axis that is nearest to a number."""
        return min(max(round(value) if self.is_whole else float(f"{value:.{_DIGITS}g}"), self.low), self.high)

    def moved(self, value: float, step: float) -> float:
        if self.is_logarithmic:
            return self.nearest(value * math.exp(min(step, self.width)))
        return self.nearest(value + step)

    def share(self, value: float) -> float:
        """How far along the axis a value lies, from 0 to 1."""
        return (self.position(value) - self.position(self.low)) / (self.width or 1)

    def at(self, share: float) -> float:
        return self.high if share >= 1 else self.moved(self.low, float(share) * self.width)


class Space:
    """The axes that `--over` names. `params` are the model's own values, which give the shapes of its lists."""

    def __init__(self, over: Mapping[str, str], params: Mapping[str, Any]) -> None:
        self._params = params
        self.axes = [axis for name, ends in over.items() for axis in _axes(name, ends, params)]
        names = [axis.name for axis in self.axes]
        if len(names) > _MOST_AXES:
            raise UsageError(f"--over names {len(names):,} numbers, and a search can change at most {_MOST_AXES}")
        if twice := [name for name in names if names.count(name) > 1]:
            raise UsageError(f"{twice[0]} is in --over twice")
        self._are_whole_params = {axis.param: axis.param in map(_name_of, over) for axis in self.axes}
        changing = [number for number, axis in enumerate(self.axes) if axis.low < axis.high]
        self.wholes = [number for number in changing if self.axes[number].is_whole]
        self.reals = [number for number in changing if not self.axes[number].is_whole]

    @property
    def size(self) -> float:
        """The number of points."""
        return math.inf if self.reals else math.prod(self.axes[number].width + 1 for number in self.wholes)

    @property
    def given(self) -> Point:
        """The point nearest to the model's own values."""
        values = (np.array(self._params[axis.param], float)[tuple(k - 1 for k in axis.indices)] for axis in self.axes)
        return tuple(axis.nearest(min(max(float(x), axis.low), axis.high)) for axis, x in self.along(values))

    def __iter__(self) -> Iterator[Point]:
        """Every point, if there is no real axis."""
        ranges = (range(int(axis.low), int(axis.high) + 1) if axis.is_whole else [axis.low] for axis in self.axes)
        return itertools.product(*ranges)

    def along(self, numbers: Iterable[float]) -> Iterator[tuple[Axis, float]]:
        return zip(self.axes, numbers, strict=True)

    def at(self, shares: Iterable[float]) -> Point:
        return tuple(axis.at(share) for axis, share in self.along(shares))

    def shares(self, point: Point) -> Floats:
        return np.array([axis.share(value) for axis, value in self.along(point)])

    def moved(self, point: Point, steps: Mapping[int, float]) -> Point:
        """The point after a step along each of some axes, which are given by their numbers."""
        return tuple(self.axes[k].moved(value, steps[k]) if steps.get(k) else value for k, value in enumerate(point))

    def settings(self, point: Point) -> dict[str, Any]:
        """The point as `--set` would give it."""
        values: dict[str, Any] = {}
        for param, pairs in itertools.groupby(self.along(point), lambda pair: pair[0].param):
            named = {axis.name: value for axis, value in pairs}
            if self._are_whole_params[param]:
                values[param] = np.array([*named.values()], object).reshape(np.shape(self._params[param])).tolist()
            else:
                values |= named
        return values


def ends_of(name: str, text: str) -> tuple[float, float]:
    """Read `A..B`. The ends are ints if both are written as whole numbers."""
    if not (match := re.fullmatch(rf"{_NUMBER}\.\.{_NUMBER}", plain(text))):
        hint = f"write {name}=1..20 for whole numbers, or {name}=0.5..2.0 for reals"
        raise UsageError(f"cannot read --over {name}={text}", hint=hint)
    low, high = map(float, match.groups())
    is_whole = all(end.lstrip("+-").isdecimal() for end in match.groups())
    if max(-low, high) > _LARGEST_WHOLE if is_whole else not math.isfinite(high - low):
        raise UsageError(f"the range of --over {name}={text} is too wide")
    if low > high:
        raise UsageError(f"the range of --over {name}={text} is empty", hint="write the smaller end first")
    return (int(low), int(high)) if is_whole else (low, high)


def _name_of(text: str) -> str:
    return canonical(plain(text).strip())


def param_of(name: str) -> str:
    """The parameter that a name such as `beds[2]` belongs to."""
    return _name_of(name.partition("[")[0])


def _axes(name: str, ends: str, params: Mapping[str, Any]) -> list[Axis]:
    """An axis for a parameter or for one element of it, or for each element of a list."""
    param, (low, high) = param_of(name), ends_of(name, ends)
    if param not in params:
        listed = f"the parameters are {', '.join(params)}" if params else "the model has no parameters"
        raise UsageError(f"unknown parameter `{param}` in --over", hint=suggestion(param, params) or listed)
    if np.asarray(params[param]).dtype == bool:
        raise UsageError(f"--over takes numbers, and `{param}` is true or false", hint="compare the two with --sweep")
    first = tuple(map(int, re.findall(r"-?\d+", name.partition("[")[2])))
    elements = (tuple(k + 1 for k in indices) for indices in np.ndindex(np.shape(params[param])))
    axes = [Axis(param, each, low, high, isinstance(low, int)) for each in elements if each[: len(first)] == first]
    if not axes or ("[" in name and not first):
        raise UsageError(f"there is no `{name}` to change")
    return axes
