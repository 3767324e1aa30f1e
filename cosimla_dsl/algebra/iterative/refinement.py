"""Iterative solves with a proof of their error.

B⁻¹ has no negative entry. So if a *certificate* w has Bw ≥ s for a positive scale s, and a residual is
at most ρs in every entry, then the error is at most ρw in every entry. Where the chain has a trap, w is
huge or cannot be found, however small the residual is; the solve then fails rather than mislead.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from cosimla_dsl.algebra.iterative.convergence import Approximation, System, WarmStart
from cosimla_dsl.algebra.iterative.triangles import SplitOperator
from cosimla_dsl.algebra.solution import EPSILON, LinearSolution, StalledError
from cosimla_dsl.algebra.structure import ChainStructure
from cosimla_dsl.arrays import Flags, Floats

_DEFAULT_ACCURACY = 5e-11  # half of the 1e-10 that is promised, since the scale is only near the solution
_ROUGH_TOLERANCE = 1e-4  # enough for a solution that only weights a standard error
_SCALE_TOLERANCE = 1e-3  # enough to tell the size of each entry
_SCALE_RANGE = (0.3, 3)  # if the ratio of the solution to its scale leaves this, the bound is loose, so scale again
_MOST_RESCALINGS = 4  # a solution that still moves after these is not converging
_LARGEST_CERTIFICATE = 1e13  # as a multiple of its source; rounding would swamp the residual of a larger one
_TAIL_TOLERANCE = 1e-11  # for each step into the tails, which leaves five digits to the entries of the next
_TAIL_STEP = 1e-6  # the factor by which each step into the tails lowers the floor
_LEAST_SCALE = 1e-280  # tolerances are far smaller still, and must not underflow
_KEPT_SOLUTIONS = 3  # this many on each side are kept to start the next round's solves; each costs a vector


class CertifiedIteration:
    """Solves among the states that are not `stopped`, with a proved bound on the error.

    If `careful`, each entry has the relative error `accuracy`. Otherwise that holds for the sum of the errors.
    """

    def __init__(
        self,
        structure: ChainStructure,
        stopped: Flags,
        careful: bool,
        warm: WarmStart,
        threads: int,
        accuracy: float = _DEFAULT_ACCURACY,
    ) -> None:
        helper = ThreadPoolExecutor(1) if threads > 1 else None  # its thread starts on demand, and ends with it
        self.operator, self._warm = SplitOperator(structure.graph, stopped, helper), warm
        self._reducible, self._careful, self._accuracy = structure.reducible, careful, accuracy
        self._turns = {False: 0, True: 0}

    def solve(self, source: Floats, left: bool, rough: bool = False) -> LinearSolution:
        """x with Bx = source, or if `left`, xB = source. Raises StalledError."""
        source = np.where(self.operator.stopped, 0.0, source)
        if not source.any():
            return LinearSolution(source, lambda: np.zeros(len(source)))
        if source.min() < 0 and (self._careful or source.max() <= 0):
            return self.solve(np.maximum(source, 0), left, rough) - self.solve(np.maximum(-source, 0), left, rough)
        unit = np.ldexp(1.0, int(np.frexp(np.abs(source).max())[1]) - 1)  # a power of 2 divides exactly
        source /= unit
        support = self.operator.support(source, left) if self._reducible or self._careful else ~self.operator.stopped
        system = System(self.operator, source, left, support)
        turn = self._turns[left]
        self._turns[left] += 1
        with np.errstate(all="ignore"):  # an iteration that overflows is rejected like any other that fails
            x = Approximation(system, self._warm, self._guess(left, turn, unit))
            if rough and not self._careful:
                x.converge(_ROUGH_TOLERANCE * (np.abs(source) + np.abs(source).mean()))
                values, error = x.values, np.full(1, np.inf)
            else:
                values, error = self._certified(system, x)
        values = values * unit
        if turn < _KEPT_SOLUTIONS:
            self._warm.solutions[left, turn] = values
        return LinearSolution(values, lambda: np.broadcast_to(error, len(values)) * unit)

    def _guess(self, left: bool, turn: int, unit: float) -> Floats | None:
        earlier = self._warm.solutions.pop((left, turn), None)
        return None if earlier is None else earlier / unit

    def _certified(self, system: System, x: Approximation) -> tuple[Floats, Floats]:
        """Converge to the full accuracy. Return the values, and a bound on the error of each."""
        x.converge(_SCALE_TOLERANCE * (np.abs(x.values) + np.abs(x.values).mean()))
        floor = float(np.abs(x.values).mean())
        if self._careful:
            system = replace(system, steep=True)
            x = Approximation(system, self._warm, x.values)
            floor = _descend(x, floor, system.support)
        for _ in range(_MOST_RESCALINGS):
            scale = np.abs(x.values) + floor
            certificate = self._certificate(replace(system, source=scale * system.support))
            slack = (certificate / scale).max() if self._careful else certificate.sum() / scale.sum()
            share = x.converge(self._accuracy / slack * scale) * self._accuracy / slack
            change = (np.abs(x.values) + floor) / scale
            if change.min() > _SCALE_RANGE[0] and change.max() < _SCALE_RANGE[1]:
                break
            floor = min(floor, float(np.abs(x.values).mean()))
            x.restart(x.values)
        else:
            raise StalledError
        if system.source.min() >= 0:
            values = gross = np.maximum(x.values, 0.0)
        else:
            values, gross = x.values, np.abs(system.source / scale).max() * certificate
        # The weights themselves are rounded. Bound that as one more residual, or as elimination does if that is less.
        return values, share * certificate + EPSILON * np.minimum(16 * certificate, (len(scale) + 32) * gross)

    def _certificate(self, system: System) -> Floats:
        """A vector w with Bw ≥ source."""
        x = Approximation(system, self._warm, self._warm.certificates.pop(system.left, None))
        shortfall = x.converge(np.where(system.support, system.source / 2, 1.0)) / 2
        self._warm.certificates[system.left] = x.values
        if not (x.values <= _LARGEST_CERTIFICATE * system.source).all():
            raise StalledError
        return x.values / (1 - shortfall)


def _descend(x: Approximation, floor: float, support: Flags) -> float:
    """Resolve ever smaller entries, a few digits at a time. Return a floor below all that are in range."""
    while True:
        x.converge(_TAIL_TOLERANCE * (np.abs(x.values) + floor))
        if floor <= _LEAST_SCALE or x.values[support].min() > floor:
            return floor
        floor = max(floor * _TAIL_STEP, _LEAST_SCALE)
        # Noise in the far tails would take long to drain away.
        x.restart(np.where(x.values > _TAIL_STEP**0.5 * floor, x.values, 0.0))
