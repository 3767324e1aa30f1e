"""An approximate solution of a linear system, improved by whichever iteration makes progress on it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cosimla_dsl.algebra.iterative.downstream import in_drift_order
from cosimla_dsl.algebra.iterative.halves import Subdomain, row_of
from cosimla_dsl.algebra.iterative.krylov import IncompleteLU
from cosimla_dsl.algebra.iterative.multilevel import Cycles, Hierarchy
from cosimla_dsl.algebra.iterative.triangles import SplitOperator
from cosimla_dsl.algebra.solution import StalledError
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.immutable import immutable
from cosimla_dsl.jit.intrinsics import add_unordered
from cosimla_dsl.jit.native import kernel

_STEPS_PER_DIGIT = (20, 40, 128)  # how long a method may take for each digit; all are tried before any is given longer
# A *stage* is a run of multilevel cycles between restarts. These are its cycles at the first and at later values of
# _STEPS_PER_DIGIT. Each cycle keeps two more vectors.
_FIRST_STAGE_CYCLES, _STAGE_CYCLES = 4, 6
_LARGEST_UPDATE = 1e10  # in tolerances; the rounding of a larger correction would show in an updated residual
_RESTART_GAIN = 1.5  # BiCGSTAB is restarted only if the true residual fell by this factor
_PATIENCE_IF_DRIFTING = 0.4  # BiCGSTAB then stalls only for about as long as it takes to renumber the states
_RELAX_GAIN = 10  # plain iteration, whose runs are longer, is restarted only if the residual fell by this factor
_STAGE_GAIN = 2  # a multilevel stage that gains less on the best residual so far is a poor one
_GOOD_STAGE_GAIN = 100  # after a stage that gains this much, new lumps would not repay their cost
_STALE_CHANGE = 0.2  # lumps are made again once the visits that weight them have changed by this share


@dataclass
class WarmStart:
    """The preconditioner and the solutions of earlier solves, as a start for those on a similar operator."""

    hierarchy: Hierarchy | None = None
    mixes_fast: bool = False  # then a stall comes from drift, against which lumps do not help
    follows_drift: bool = True  # until sweeps in the order of the drift have failed too
    certificates: dict[bool, Floats] = field(default_factory=dict)  # by `left`
    solutions: dict[tuple[bool, int], Floats] = field(default_factory=dict)  # by `left` and the solve's number

    def resized(self, size: int) -> WarmStart:
        """A copy for a chain that may have gained states."""

        def fit(vector: Floats) -> Floats:
            return vector if len(vector) == size else np.append(vector, np.zeros(size - len(vector)))

        return WarmStart(
            self.hierarchy.resized(size) if self.hierarchy else None,
            self.mixes_fast,
            self.follows_drift,
            {side: fit(vector) for side, vector in self.certificates.items()},
            {turn: fit(vector) for turn, vector in self.solutions.items()},
        )


@immutable
class System:
    """The linear system Bx = source, or if `left`, xB = source."""

    operator: SplitOperator
    source: Floats
    left: bool
    support: Flags  # x is 0 elsewhere
    steep: bool = False  # whether entries of very different sizes matter; lumps would mix them


class Approximation:
    """The current `values` of x in a system, with their residual."""

    def __init__(self, system: System, warm: WarmStart, guess: Floats | None) -> None:
        self._system, self._warm, self._halves = system, warm, system.operator.halves(system.left)
        self._counts_visits = system.left and system.source.min() >= 0
        if guess is not None:
            self.restart(guess * system.support)
        if guess is None or not np.abs(self._residual).sum() < np.abs(system.source).sum():
            self._restart_smoothly(np.zeros(len(system.source)))

    def restart(self, values: Floats) -> None:
        """Take these values, and compute their residual afresh."""
        system = self._system
        self.values, self._residual = values, system.operator.residual(values, system.source, system.left)

    def _restart_smoothly(self, values: Floats) -> None:
        """Restart from these values after one Gauss-Seidel sweep over them, which overwrites them."""
        system = self._system
        system.operator.smooth(values, system.source, system.left, 1)
        self.restart(values)

    def converge(self, tolerance: Floats) -> float:
        """Bring each entry of the residual within its tolerance, or raise StalledError.

        Return the largest ratio of an entry to its tolerance. The array of tolerances is overwritten.
        """
        self._weights = np.divide(self._system.support, tolerance, out=tolerance)
        if self._system.operator.downstream and self._excess() > 1:  # that order has done better on an earlier system
            self._downstream(_STEPS_PER_DIGIT[0])
        for steps_per_digit in _STEPS_PER_DIGIT:
            for method in (self._multilevel, self._bicgstab, self._first_multilevel, self._downstream, self._relax):
                if self._excess() > 1:
                    method(steps_per_digit)
                if (excess := self._excess()) <= 1:
                    del self._weights
                    return excess
        raise StalledError

    def _excess(self) -> float:
        """The largest entry of the residual, in units of its tolerance."""
        return self._sizes(self._residual)[1]

    def _norm(self) -> np.float64:
        return self._sizes(self._residual)[0]

    def _sizes(self, vector: Floats) -> tuple[np.float64, float]:
        """The Euclidean norm and the largest entry of a vector, with each entry in units of its tolerance."""
        squares, largest = self._halves.by_half(_measure, vector, self._weights)[:, :2].T
        return np.float64(np.sqrt(squares.sum())), float(np.nan if np.isnan(squares.sum()) else largest.max())

    def _add(self, correction: Floats) -> None:
        """Add a correction to the values. They take over its memory, since fresh memory costs as much as a sweep."""
        system = self._system
        correction *= system.support
        if self._sizes(correction)[1] < _LARGEST_UPDATE:
            # This is the residual of the sum before rounding, which can be far below that of any stored vector.
            self._residual = system.operator.residual(correction, self._residual, system.left)
            self.values = np.add(correction, self.values, out=correction)
        else:
            self.restart(np.add(correction, self.values, out=correction))

    def _is_far_from(self, earlier: Floats) -> bool:
        """Whether some value has changed so much that lumps which were weighted by the `earlier` ones are stale."""
        mean = self._halves.sums(_add_up, self.values)[0] / len(earlier)
        return bool(self._halves.sums(_count_stale, self.values, earlier, mean)[0])

    def _incomplete(self) -> IncompleteLU:
        return IncompleteLU(self._system.operator, self._system.left, self._residual, self._weights)

    def _bicgstab(self, steps_per_digit: int) -> None:
        """Restart preconditioned BiCGSTAB for as long as the true residual falls."""
        while self._excess() > 1:
            before, norm = (self.values, self._residual), self._norm()
            iteration = self._incomplete()
            patience = _PATIENCE_IF_DRIFTING if self._may_drift and not self._system.operator.downstream else 1.0
            correction, finished = iteration.bicgstab(steps_per_digit, patience)
            self._add(correction)
            if not (self._norm() < norm or self._excess() <= 1):
                self.values, self._residual = before
            digits = np.log10(norm / self._norm())
            with_ease = iteration.steps < steps_per_digit * digits / 2  # in half the steps allowed
            self._warm.mixes_fast |= bool(digits > 2 and with_ease)
            if not (finished and _RESTART_GAIN * self._norm() < norm):
                return

    @property
    def _may_drift(self) -> bool:
        """Whether a stall would point to a drift against the states' order, which another order might cure."""
        return not self._system.steep and self._warm.mixes_fast and self._warm.follows_drift

    def _downstream(self, steps_per_digit: int) -> None:
        """Run BiCGSTAB once with the states in the order of the drift, if the chain is known to mix fast."""
        system, warm = self._system, self._warm
        if not self._may_drift:
            return
        operator, states, places = renumbered = system.operator.downstream or in_drift_order(system.operator)
        iteration = IncompleteLU(operator, system.left, self._residual[states], self._weights[states])
        correction, warm.follows_drift = iteration.bicgstab(steps_per_digit)
        system.operator.downstream = renumbered if warm.follows_drift else None
        if warm.follows_drift:
            self._add(correction[places])

    def _relax(self, steps_per_digit: int) -> None:
        """Restart plain preconditioned iteration for as long as the true residual falls fast."""
        norm = np.inf
        while self._excess() > 1 and _RELAX_GAIN * self._norm() < norm:
            norm = self._norm()
            self._add(self._incomplete().relax(steps_per_digit))

    def _first_multilevel(self, steps_per_digit: int) -> None:
        """Build the coarse chains from a rough solution for the visits, which weight the lumps, and then use them."""
        system, warm = self._system, self._warm
        if system.steep or (warm.mixes_fast and steps_per_digit == _STEPS_PER_DIGIT[0]):
            return
        if not self._counts_visits:
            everywhere = ~system.operator.stopped
            visits = System(system.operator, everywhere.astype(float), True, everywhere)
            helper = Approximation(visits, warm, None)
            helper._weights = visits.source
            helper._first_multilevel(steps_per_digit)
            self._multilevel(steps_per_digit)
            return
        system.operator.drop_pivots()
        before = self.values, self._residual
        self._restart_smoothly(system.support * system.source.max())
        values, image = np.empty((2, len(system.source)))
        Cycles(self._lump(), system.operator, True, 0).cycle(system.source, values, image)
        self._restart_smoothly(np.abs(values) * system.support)
        del values, image
        self._lump()
        self._multilevel(steps_per_digit)
        if not warm.hierarchy:
            self.values, self._residual = before

    def _lump(self) -> Hierarchy:
        """Build the coarse chains afresh, with the current values as the visits that weight their lumps."""
        self._warm.hierarchy = None  # free the old one first
        self._warm.hierarchy = Hierarchy(self._system.operator, self.values)
        return self._warm.hierarchy

    def _multilevel(self, steps_per_digit: int) -> None:
        """Run stages of multilevel cycles. If several in a row gain little, drop the lumps and keep the best values."""
        system, warm = self._system, self._warm
        best, least, poor = (self.values, self._residual), self._norm(), 0
        cycles, stage = None, _FIRST_STAGE_CYCLES if steps_per_digit == _STEPS_PER_DIGIT[0] else _STAGE_CYCLES
        while warm.hierarchy and not system.steep and self._excess() > 1:
            earlier, norm = self.values, self._norm()
            cycles = cycles or Cycles(warm.hierarchy, system.operator, system.left, stage)
            self._add(cycles.correction(self._residual.copy()))
            poor += 1
            if _STAGE_GAIN * self._norm() < least:
                best, least, poor = (self.values, self._residual), self._norm(), 0
            if self._excess() <= 1:
                return
            if poor > steps_per_digit**0.5 or not np.isfinite(self._norm()):
                warm.hierarchy = None
                self.values, self._residual = best
            elif self._counts_visits and _GOOD_STAGE_GAIN * self._norm() > norm and self._is_far_from(earlier):
                cycles = None
                self._restart_smoothly(np.abs(self.values))
                self._lump()


@kernel
def _measure(part: Subdomain, residual: Floats, weights: Floats, rows: Floats) -> int:
    """The sum of the squares of the weighted residual, and its largest entry. Only the sum shows a NaN."""
    squares = largest = 0.0
    for i in range(part.first, part.stop):
        entry = abs(residual[i] * weights[i])
        squares = add_unordered(squares, entry * entry)
        largest = entry if entry > largest else largest
    measures = row_of(part, rows)
    measures[0], measures[1] = squares, largest
    return 0


@kernel
def _add_up(part: Subdomain, values: Floats, rows: Floats) -> int:
    """Sum the absolute values."""
    total = 0.0
    for i in range(part.first, part.stop):
        total = add_unordered(total, abs(values[i]))
    row_of(part, rows)[0] = total
    return 0


@kernel
def _count_stale(part: Subdomain, values: Floats, earlier: Floats, mean: float, rows: Floats) -> int:
    """Count the entries that have moved from `earlier` by more than _STALE_CHANGE of their size plus `mean`."""
    count = 0
    for i in range(part.first, part.stop):
        count += abs(values[i] - earlier[i]) > _STALE_CHANGE * (abs(values[i]) + mean)
    row_of(part, rows)[0] = count
    return 0
