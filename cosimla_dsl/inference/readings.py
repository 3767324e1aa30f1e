"""What a measure with a deadline asks for, and the part of the answer that a finite state projection gives exactly."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr


@immutable(eq=False)
class Observable:
    """A random variable whose mean is wanted: f(X_t), or the integral of f(X_s) over the times s up to t."""

    level: Sum  # a function f of the state
    time: float
    cumulative: bool = False  # the integral of f up to that time, and not its value then
    killed: float = 0.0  # what f counts for on a path that was killed before its target opened
    squared: bool = False  # its second moment is wanted too
    labels: tuple[Expr, ...] = ()  # the expressions whose joint law is wanted, if any

    @property
    def reward(self) -> Expr:
        return self.level.operands[0]

    @property
    def span(self) -> float:
        """The value that the observable would have if f were 1 everywhere."""
        return self.time if self.cumulative else 1.0


class Bounded(NamedTuple):
    """A value and a bound on its absolute error. Both may be arrays, by start."""

    value: Any = 0.0
    error: Any = 0.0


_ZERO = Bounded()


@immutable
class Reading:
    """An observable's sums over the mass p that stayed in the projection. Numbers may be arrays, by start."""

    total: Bounded = _ZERO  # Σ p f
    mass: Any = 0.0  # Σ p
    centre: Any = 0.0  # c, near the mean, so that nothing cancels in a variance
    first: Bounded = _ZERO  # Σ p (f − c)
    second: Bounded = _ZERO  # Σ p (f − c)²
    lost: Any = 0.0  # the mass that left, and that no path follows
    followed: float = 0.0  # the mass that left, and that paths follow
    peak: float = 0.0  # the largest size of f, where the mass has been
    proved: bool = True  # the errors are bounds, and not estimates
    law: tuple[Floats, Floats] | None = None  # pairs of values of the labels, and the mass of each
    unit: float = 1.0  # of its sums. For a derivative it is the size of a score, so that they have the size of f

    @classmethod
    def of(
        cls, masses: Floats, errors: Floats, levels: Floats, squared: bool = False, signed: Iterable[Floats] = ()
    ) -> Reading:
        """Sum the `levels` under these masses and their errors, all by state. With `squared`, add central moments.

        Each of the `signed` errors is a further one, whose entries may cancel.
        """

        def summed(amounts: Floats) -> Bounded:
            counts = amounts != 0  # an infinite time in a state that pays nothing adds nothing
            error = np.sum(errors * np.abs(amounts)) + sum(abs(np.sum(each * amounts)) for each in signed)
            return Bounded(float(np.sum(masses[counts] * amounts[counts])), float(error))

        reading = cls(summed(levels), float(masses.sum()))
        if not squared:
            return reading
        likeliest = levels[np.argmax(masses)]
        centre = likeliest + float(np.sum(masses * (levels - likeliest))) / (reading.mass or 1.0)
        return replace(reading, centre=centre, first=summed(levels - centre), second=summed((levels - centre) ** 2))

    def moment(self, around: Any, power: int) -> Bounded:
        """Return Σ p (f − around)^power, for a power of 1 or 2."""
        if power == 1 and not np.any(around):
            return self.total
        shift, first, second = self.centre - around, self.first, self.second
        if power == 1:
            return Bounded(first.value + shift * self.mass, first.error)
        value = second.value + 2 * shift * first.value + shift**2 * self.mass
        return Bounded(value, second.error + 2 * np.abs(shift) * first.error)

    def at(self, start: int) -> Reading:
        """Pick one start's numbers from a reading that has them by start."""

        def picked(field: Any) -> Any:
            if isinstance(field, Bounded):
                return Bounded(*map(picked, field))
            return float(field[start]) if isinstance(field, np.ndarray) else field

        return Reading(**{name: picked(field) for name, field in vars(self).items()})

    def unfollowed(self) -> Reading:
        """The reading when no paths are run, so that all the mass that left is lost."""
        return replace(self, lost=self.lost + self.followed, followed=0.0)
