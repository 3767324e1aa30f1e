"""Reverse-mode differentiation of a measure.

A measure is written as plain arithmetic and linear solves on the rows of the reduced chain. Walking
that computation backwards gives each simulated path's influence on the result, and so the interval
and the best use of more paths, and what the solvers' errors can do to it. No measure derives its own.
"""

from __future__ import annotations

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats, Indices

_serial = itertools.count()
_TERM_ROUNDING = 2.0**-49  # of a term, over the few operations that made it
_NEARLY_CERTAIN = 0.999  # above this, 1 - p would lose three digits or more


class Tape:
    """What one backward pass collects."""

    def __init__(self, with_errors: bool) -> None:
        self.with_errors = with_errors  # bounding a solver's error may cost another solve
        self.solver_error = 0.0
        self.terms: dict[Any, list[Any]] = defaultdict(list)  # by the rows that they refer to
        self._gradients: dict[int, Any] = {}
        self._pending: list[tuple[int, Value]] = []

    def send(self, value: Value, gradient: Any) -> None:
        """Add to the gradient of the result by this value."""
        if value.backward is None:
            return
        if np.ndim(gradient) > np.ndim(value.data):
            gradient = np.sum(gradient)
        if value.serial in self._gradients:
            self._gradients[value.serial] = self._gradients[value.serial] + gradient
        else:
            self._gradients[value.serial] = gradient
            heapq.heappush(self._pending, (-value.serial, value))

    @classmethod
    def of(cls, result: Value, with_errors: bool = True) -> Tape:
        """Walk back from a result, through its values from the newest to the oldest."""
        tape = cls(with_errors)
        tape.send(result, np.float64(1))
        while tape._pending:
            _, value = heapq.heappop(tape._pending)
            gradient = np.broadcast_to(tape._gradients.pop(value.serial), np.shape(value.data))
            assert value.backward
            if np.any(gradient):
                value.backward(gradient, tape)
        return tape


class Value:
    """A number or a vector, with the function that passes a gradient back. Without that it is free of error."""

    __array_ufunc__ = None  # so that array * value comes here

    def __init__(self, data: Any, backward: Callable[[Any, Tape], None] | None = None) -> None:
        self.data, self.backward, self.serial = data, backward, next(_serial)
        self.complement: Any = None  # 1 - data, where that is known better than by subtracting
        self.rounding = 0.0  # of the arithmetic that made it, where that may have cancelled

    @staticmethod
    def probability(hit: Value, miss: Callable[[], Value]) -> Value:
        """The chance of a hit. Near 1 it is taken from that of a miss, which alone can tell certainty from
        near-certainty.
        """
        near = np.asarray(hit.data >= _NEARLY_CERTAIN)
        if not near.any():
            return hit
        missed = miss()
        rest = np.where(missed.data > 0, np.minimum(1 - missed.data, np.nextafter(1, 0)), 1.0)
        result = derived(np.where(near, rest, hit.data)[()], (hit, lambda g: g * ~near), (missed, lambda g: -g * near))
        result.complement = np.where(near, missed.data, 1 - hit.data)[()]
        return result

    def __add__(self, other: Any) -> Value:
        other = lift(other)
        return derived(self.data + other.data, (self, lambda g: g), (other, lambda g: g))

    def __neg__(self) -> Value:
        return derived(-self.data, (self, lambda g: -g))

    def __sub__(self, other: Any) -> Value:
        return self + -lift(other)

    def __mul__(self, other: Any) -> Value:
        other = lift(other)
        return derived(self.data * other.data, (self, lambda g: g * other.data), (other, lambda g: g * self.data))

    def __truediv__(self, other: Any) -> Value:
        other = lift(other)
        ratio = self.data / other.data
        return derived(ratio, (self, lambda g: g / other.data), (other, lambda g: -g * ratio / other.data))

    __radd__, __rmul__ = __add__, __mul__

    def at(self, index: int) -> Value:
        return derived(self.data[index], (self, lambda g: g * (np.arange(len(self.data)) == index)))

    def gather(self, groups: Indices) -> Value:
        """Element `groups[i]` for each i; 0 where that is -1."""
        return derived(_gather(self.data, groups), (self, lambda g: _scatter(g, groups, len(self.data))))

    def scatter(self, groups: Indices, count: int) -> Value:
        """The sum over each group; -1 is no group."""
        return derived(_scatter(self.data, groups, count), (self, lambda g: _gather(g, groups)))

    def scatter_times(self, other: Value, groups: Indices, count: int) -> Value:
        """`(self * other).scatter(groups, count)`, with no product left on the tape."""
        return derived(
            _scatter(self.data * other.data, groups, count),
            (self, lambda g: _gather(g, groups) * other.data),
            (other, lambda g: _gather(g, groups) * self.data),
        )


def lift(value: Any) -> Value:
    """A number or an array as a `Value` that is free of error."""
    return value if isinstance(value, Value) else Value(np.asarray(value))


def derived(data: Any, *inputs: tuple[Value, Callable[[Any], Any]]) -> Value:
    """A result, with the function that turns its gradient into that of each input."""
    uncertain = [(value, pull) for value, pull in inputs if value.backward]

    def backward(gradient: Any, tape: Tape) -> None:
        for value, pull in uncertain:
            tape.send(value, pull(gradient))

    return Value(data, backward if uncertain else None)


def cancelling(*terms: Value) -> Value:
    """The sum of terms that may cancel. Their rounding counts as an error."""

    def backward(gradient: Any, tape: Tape) -> None:
        for term in terms:
            tape.send(term, gradient)
            tape.solver_error += _TERM_ROUNDING * float(np.sum(np.abs(gradient * term.data)))

    return Value(sum(term.data for term in terms), backward)


def _gather(values: Floats, groups: Indices) -> Floats:
    return np.append(values, 0.0)[groups]


def _scatter(values: Floats, groups: Indices, count: int) -> Floats:
    if count == 1:  # pairwise summation loses fewer digits than bincount's running sum
        return np.array([np.sum(values * (groups == 0))])
    return np.bincount(groups + 1, values, count + 1)[1:].astype(float)
