"""What a forward pass has counted so far, apart from the law itself; and the readings that follow from both."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated
from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.methods.transient.window import Window
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.compiled import CompiledModel

_SUMMING = 64 * UNIT_ROUNDOFF  # the rounding of a level, and of a pairwise sum over the states
_SOUND = 1e-280  # the error of a smaller entry may have underflowed
_NEAR = 1e-6  # of the leak. Lost mass is taken to go at least as far as any state that is this likely


@dataclass(frozen=True)
class Ledger:
    compiled: CompiledModel
    totals: Mapping[Sum, Bounded]  # the integral of each level that a cumulative gauge reads
    peaks: Mapping[Sum, float]  # the largest size of each level, where the mass has been
    lost: float = 0.0
    followed: float = 0.0
    killed: float = 0.0
    share: float = _SUMMING  # the relative error of every entry of the law
    proved: bool = True

    @classmethod
    def empty(cls, compiled: CompiledModel, observables: Sequence[Observable]) -> Ledger:
        totals = {observable.level: Bounded() for observable in observables if observable.cumulative}
        return cls(compiled, totals, {observable.level: 0.0 for observable in observables})

    def after(self, window: Window, moved: Propagated, lost: float, leak: float) -> Ledger:
        """With a stretch of time added. `leak` is the mass that the whole pass may lose."""
        finite = np.where(moved.integral < np.inf, moved.integral, 0.0)
        totals, errors = {}, self.share * finite + moved.integral_error
        for level, (value, error) in self.totals.items():
            more = Reading.of(moved.integral, errors, self._levels(window, level), squared=False).total
            totals[level] = Bounded(value + more.value, error + more.error + UNIT_ROUNDOFF * abs(value))
        nearness = np.minimum((moved.end + finite * window.rates.totals) / (_NEAR * leak), 1.0)
        peaks = {
            level: max(peak, float(np.max(nearness * np.abs(self._levels(window, level)))))
            for level, peak in self.peaks.items()
        }
        return replace(self, totals=totals, peaks=peaks, lost=self.lost + lost)

    def absorbing(self, law: Floats, errors: Floats) -> Ledger:
        """With these errors of the law carried on: as a share of every entry, and what exceeds that as lost mass."""
        sound = law > _SOUND
        share = float(np.min(errors[sound] / law[sound])) if sound.any() else 0.0
        excess = float(np.sum(np.maximum(errors - 2 * share * law, 0.0)))
        return replace(self, share=self.share + share * (2 if excess else 1), lost=self.lost + excess)

    def reading(self, observable: Observable, window: Window, law: Floats, errors: Floats | float = 0.0) -> Reading:
        if observable.cumulative:
            reading = Reading(self.totals[observable.level])
        else:
            reading = Reading.of(
                law, self.share * law + errors, self._levels(window, observable.level), observable.squared
            )
            value, error = reading.total
            dead = self.killed * observable.killed
            reading = replace(reading, total=Bounded(value + dead, error + self.share * dead))
        if observable.labels:
            first, table = self.compiled.label_column(observable.labels), HashTable(2)
            places = table.add(np.ascontiguousarray(window.columns[law > 0, first : first + 2]).view(np.int64))
            masses = np.bincount(places, law[law > 0], len(table)).astype(float)
            reading = replace(reading, law=(table.vectors.view(np.float64), masses))
        peak = self.peaks[observable.level]
        return replace(reading, lost=self.lost, followed=self.followed, peak=peak, proved=self.proved)

    def _levels(self, window: Window, level: Sum) -> Floats:
        return window.columns[:, self.compiled.columns[level]]
