"""What a forward pass has added up so far, and how an observable is read from that and from the law."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Extrapolated, Propagated
from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.methods.transient.growth import (
    LEAST_LEAK,
)
from cosimla_dsl.methods.transient.projection import Projection

_READING_ROUNDING = 64 * UNIT_ROUNDOFF  # the relative rounding of a level, and of a pairwise sum over the states
_REACHED_SHARE = 1e-6  # of the leak. Lost mass is taken to go at least as far as any state that is this likely


@immutable
class RunningSums:
    """What a forward pass has accumulated so far, apart from the law itself."""

    projection: Projection
    totals: Mapping[Sum, Bounded]  # the integral of each level that a cumulative observable reads
    peaks: Mapping[Sum, float]  # the largest size of each level, where the mass has been
    lost: float = 0.0  # the mass that has left, and that no path follows
    followed: float = 0.0  # the mass that has left, and that paths follow
    killed: float = 0.0  # the mass that was stopped before its target opened
    share: float = _READING_ROUNDING  # the relative error of every entry of the law
    proved: bool = True  # the errors are bounds, and not estimates

    def after(self, moved: Propagated, lost: float, leak: float) -> RunningSums:
        """Add a stretch of time in which this mass was `lost`. `leak` is the mass that the whole pass may lose."""
        finite, values_of = np.where(moved.integral < np.inf, moved.integral, 0.0), self.projection.values_of
        totals = {}
        for level, (value, error) in self.totals.items():
            more = self.summed(moved.integral, moved.integral_error, moved.signed_integral, level).total
            totals[level] = Bounded(value + more.value, error + more.error + UNIT_ROUNDOFF * abs(value))
        reached = np.minimum((moved.end + finite * self.projection.rates.totals) / (_REACHED_SHARE * leak), 1.0)
        peaks = {f: max(peak, float(np.max(reached * np.abs(values_of(f))))) for f, peak in self.peaks.items()}
        return replace(self, totals=totals, peaks=peaks, lost=self.lost + lost)

    def with_errors(self, law: Floats, errors: Floats) -> RunningSums:
        """Carry on these errors of the law: as a share of every entry, and what exceeds that as lost mass."""
        sound = law > LEAST_LEAK  # the error of a smaller entry may have underflowed
        share = float(np.min(errors[sound] / law[sound])) if sound.any() else 0.0
        excess = float(np.sum(np.maximum(errors - 2 * share * law, 0.0)))
        return replace(self, share=self.share + share * (2 if excess else 1), lost=self.lost + excess)

    def summed(
        self, masses: Floats, errors: Floats | float, signed: Extrapolated | None, level: Sum, squared: bool = False
    ) -> Reading:
        """Sum a level under masses with these errors besides their relative one; or under their `signed` form."""
        values = self.projection.values_of(level)
        plain = Reading.of(masses, self.share * np.where(masses < np.inf, masses, 0.0) + errors, values, squared)
        if signed is None:
            return plain
        unsigned = self.share * np.abs(signed.values) + signed.errors
        cancelled = Reading.of(signed.values, unsigned, values, squared, signed.changes)
        return min(plain, cancelled, key=lambda reading: reading.total.error)

    def reading(
        self, observable: Observable, law: Floats, errors: Floats | float = 0.0, signed: Extrapolated | None = None
    ) -> Reading:
        """Read an observable from the law at its time. The law has these `errors` besides its relative one."""
        level = observable.level
        if observable.cumulative:
            reading = Reading(self.totals[level])
        else:
            reading = self.summed(law, errors, None if observable.labels else signed, level, observable.squared)
            (value, error), of_killed = reading.total, self.killed * observable.killed
            reading = replace(reading, total=Bounded(value + of_killed, error + self.share * of_killed))
        if observable.labels:
            reading = replace(reading, law=self.projection.law_of(observable.labels, law))
        return replace(reading, lost=self.lost, followed=self.followed, peak=self.peaks[level], proved=self.proved)
