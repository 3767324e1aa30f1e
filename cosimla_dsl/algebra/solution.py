"""A solved vector and its error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from cosimla_dsl.advice import Advice, Use, WithSet
from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError, Span

EPSILON = 2.0**-52  # the spacing of floating-point numbers above 1
SATURATION = 1e300  # where huge entries are cut off; it leaves room to add up 1e8 of them

_SMALLER = WithSet("give a smaller `truncation`"), "use a smaller model"
_SMALLER_OR_SIMULATED = *_SMALLER, Use("semi-regen", "simulation")


class StalledError(CosimlaError):
    """No iteration reached its tolerance. Unless another solver takes over, the user is told."""

    def __init__(
        self,
        message: str = "the linear system is too large to factorise, and iteration does not converge on it: "
        "the chain mixes too slowly, or has too many groups of states that are hard to leave",
        span: Span | None = None,
        hint: str | Sequence[Advice] | None = _SMALLER_OR_SIMULATED,
    ) -> None:
        super().__init__(message, span, hint)


def too_deep() -> StalledError:
    """The error for a chain that needs numbers of extended range, but is too large to eliminate in them."""
    return StalledError(
        "the chain has a group of states that it leaves with a probability below about 1e-270; "
        "only elimination can solve that, and the linear system is too large for it",
        hint=[*_SMALLER, "make the rarest moves less rare"],
    )


def too_large() -> CosimlaError:
    """The error for a solution that overflows floating point."""
    return CosimlaError(
        "the answer, or an expected time or sum that it needs, exceeds 1e308, "
        "which is beyond the range of floating-point numbers",
        hint="a `mean` or a `reach` needs no such sum; else scale the reward down, or make the rarest moves less rare",
    )


class LinearSolution:
    """The solution of a linear system, and a bound on the absolute error of each entry.

    The bound may cost another solve, so it is only computed when `error` is read.
    """

    def __init__(self, values: Floats, bound: Callable[[], Floats]) -> None:
        self.values = values
        self._bound = bound

    @cached_property
    def error(self) -> Floats:
        return self._bound()

    def __sub__(self, other: LinearSolution) -> LinearSolution:
        return LinearSolution(self.values - other.values, lambda: self.error + other.error)

    def saturated(self) -> LinearSolution:
        """This solution with each entry cut off at ±SATURATION. An entry that is cut off has an infinite error."""
        if np.abs(self.values).max() <= SATURATION:
            return self
        values = np.clip(self.values, -SATURATION, SATURATION)
        return LinearSolution(values, lambda: np.where(values == self.values, self.error, np.inf))

    def __truediv__(self, divisor: Floats) -> LinearSolution:
        return LinearSolution(self.values / divisor, lambda: self.error / divisor)
