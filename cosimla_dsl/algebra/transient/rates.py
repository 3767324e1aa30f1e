"""A chain on a finite set that mass can leave, and the result of propagating a vector through time on it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.strips import Strips, in_strips
from cosimla_dsl.arrays import Floats
from cosimla_dsl.immutable import immutable

UNIT_ROUNDOFF = 2.0**-53  # the unit roundoff: the largest relative error of one operation


@immutable(eq=False)
class Rates:
    """The generator Q of a chain on a finite set. In discrete time, each rate is the probability of a step."""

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
        """The transpose of `inflow`: entry (i, j) is the rate from i to j."""
        return self.inflow.T.tocsr()

    @cached_property
    def strips(self) -> Strips:
        return in_strips(self.inflow)

    @cached_property
    def strips_backward(self) -> Strips:
        return in_strips(self.moves)

    @cached_property
    def uniformisation_rate(self) -> float:
        """The least rate at which the chain can be uniformised: the largest total rate, or 1 in discrete time."""
        return float(self.totals.max()) if self.continuous else 1.0

    def staying(self, rate: float) -> Floats:
        """For each state, the probability that a step changes nothing, if the chain is uniformised at this rate."""
        return (rate - self.totals) / rate if self.stays is None else self.stays


class Extrapolated(NamedTuple):
    """A vector that was extrapolated, with its errors' signs. Its entries may be negative.

    A front that is blurred has large errors in single entries, which all but cancel in the mean of a smooth reward.
    """

    values: Floats
    errors: Floats  # those whose signs are not known
    changes: Floats  # each row is an estimate of the other errors, with their signs


class Propagated(NamedTuple):
    """A vector v ≥ 0 after a time t: v e^{tQ} for a law, which moves forward, and e^{tQ} v for a reward."""

    end: Floats
    integral: Floats  # over the times from 0 to t; in discrete time, the sum over the steps 0 to t − 1
    end_error: Floats
    integral_error: Floats
    signed_end: Extrapolated | None = None
    signed_integral: Extrapolated | None = None

    @classmethod
    def within(cls, end: Floats, integral: Floats, share: float) -> Propagated:
        """The result whose error is at most this share of each entry. An infinite integral has no error."""
        return cls(end, integral, share * end, share * np.where(integral < np.inf, integral, 0.0))
