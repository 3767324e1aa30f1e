"""A chain on a finite set that mass can leave, and what comes of moving a vector through time on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.strips import Strips, in_strips
from cosimla_dsl.arrays import Floats

UNIT = 2.0**-53  # the relative error of one operation


@dataclass(frozen=True, eq=False)
class Rates:
    """In discrete time a rate is the probability of a step."""

    inflow: Any  # compressed rows: entry (i, j) is the rate from j to i. There is no diagonal
    leaks: Floats  # the rate out of the set
    totals: Floats  # the rate out of each state, leaks included
    stays: Floats | None  # in discrete time, the probability of a step that changes nothing

    @property
    def size(self) -> int:
        return len(self.totals)

    @property
    def continuous(self) -> bool:
        return self.stays is None

    @cached_property
    def moves(self) -> Any:
        """Entry (i, j) is the rate from i to j."""
        return self.inflow.T.tocsr()

    @cached_property
    def strips(self) -> Strips:
        return in_strips(self.inflow)

    @cached_property
    def strips_backward(self) -> Strips:
        return in_strips(self.moves)

    @cached_property
    def pace(self) -> float:
        """The steps in a unit of time, once every state is made as fast as the fastest."""
        return float(self.totals.max()) if self.continuous else 1.0

    def staying(self, pace: float) -> Floats:
        """The probability that a step at this pace changes nothing."""
        return (pace - self.totals) / pace if self.stays is None else self.stays


class Moved(NamedTuple):
    """A vector v ≥ 0 after a time t: v e^{tQ} for a law, which moves forward, and e^{tQ} v for a reward."""

    end: Floats
    integral: Floats  # over the times from 0 to t; in discrete time, the sum over the steps 0 to t − 1
    end_error: Floats
    integral_error: Floats

    @classmethod
    def within(cls, end: Floats, integral: Floats, share: float) -> Moved:
        """With an error of this share of each entry."""
        return cls(end, integral, share * end, share * np.where(integral < np.inf, integral, 0.0))
