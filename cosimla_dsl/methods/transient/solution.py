"""The `Solution` of measures with a deadline: the readings of the window, and what paths add for the mass outside."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.interval import Scatter, Spread, tail_rise
from cosimla_dsl.inference.law import Law, summed_error
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.inference.solution import PATH_ROUNDING, MomentSlope
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.methods.transient.timed_paths import SECTIONS
from cosimla_dsl.runtime.hash_table import HashTable

# A chance has no heavy tail, but among many cells its few hits would look like one. So few are not searched for that.
_CELLS_FOR_CHANCES = 64


@dataclass
class Payoffs:
    """What the paths have shown. A cell is a batch of them, and cells are independent."""

    centres: dict[Observable, float]  # c, near the mean of f
    units: Floats  # by cell: its paths, or its swarms of clones
    sums: dict[Observable, Floats]  # by cell: Σ (f − c) and Σ (f − c)², over the paths that had started by then
    scale: float = 1.0  # the mass that one unit stands for
    paths_per_unit: float = 1.0
    visits: dict[Observable, tuple[HashTable, Floats]] = field(default_factory=dict)  # keyed by section and two values

    @classmethod
    def empty(
        cls, centres: dict[Observable, float], cells: int, scale: float = 1.0, paths_per_unit: float = 1.0
    ) -> Payoffs:
        return cls(
            centres,
            np.zeros(cells),
            {observable: np.zeros((cells, 2)) for observable in centres},
            scale,
            paths_per_unit,
        )

    def by_cell(self, observable: Observable, around: float, power: int) -> Floats:
        """The part of Σ (f − around)^power that depends on the paths."""
        first, second = self.sums[observable].T
        return first if power == 1 else second + 2 * (self.centres[observable] - around) * first


class TransientSolution:
    """`ranges` has proved bounds on each gauge's f. `cell_weights` leaves out cells, for sectioning."""

    def __init__(
        self,
        readings: Mapping[Observable, Reading],
        ranges: Mapping[Observable, Interval],
        payoffs: Payoffs | None = None,
        cell_weights: Floats | None = None,
    ) -> None:
        self.readings, self.ranges, self.payoffs = readings, ranges, payoffs
        self.key, self.simulated = object(), payoffs is not None
        self._weights = 1.0 if cell_weights is None else cell_weights

    def from_start(self, start: int) -> TransientSolution:
        other = TransientSolution(
            {observable: reading.at(start) for observable, reading in self.readings.items()}, self.ranges
        )
        other.key = self.key
        return other

    def moment(self, observable: Observable, around: Any = 0.0, power: int = 1) -> Value:
        """E (f − around)^power. The mass that was lost adds nothing; a check allows for it."""
        reading, key = self.readings[observable], self.key
        value, rounding = reading.moment(around, power)
        if self.payoffs:
            known = reading.followed * (self.payoffs.centres[observable] - around) ** power
            units = np.sum(self.payoffs.units * self._weights)
            sampled = (
                self.payoffs.scale * np.sum(self.payoffs.by_cell(observable, around, power) * self._weights) / units
            )
            value, rounding = value + known + sampled, rounding + PATH_ROUNDING * (abs(known) + abs(sampled))

        def backward(slope: Any, tape: Tape) -> None:
            tape.terms[key].append(MomentSlope(observable, around, power, slope, reading.followed))
            tape.solver_error = tape.solver_error + np.abs(slope) * rounding

        return Value(value, backward)

    def spread(self, tape: Tape) -> Spread:
        payoffs = self.payoffs
        if not payoffs:
            nothing = np.zeros(0)
            return Spread.of(Scatter(nothing, nothing.astype(np.int64), 0), nothing, nothing.astype(np.int64))
        counts, units, terms = payoffs.units, payoffs.units.sum(), tape.terms.get(self.key, [])
        pulls, exposure = np.zeros(len(counts)), 0.0
        for observable, around, power, slope, followed in terms:
            pulls += slope * payoffs.by_cell(observable, around, power)
            low, high = self.ranges[observable]
            width = high - low if high - low < np.inf else max(abs(payoffs.centres[observable]), 1.0)
            exposure += abs(slope) * followed * observable.span * width**power
        if payoffs.paths_per_unit == 1 and all(self.ranges[term.observable] == (0, 1) for term in terms):
            counts, pulls = (by_cell.reshape(-1, _CELLS_FOR_CHANCES).sum(axis=0) for by_cell in (counts, pulls))
        used = counts > 0
        shares = counts[used] / units
        # A cell pulls the mean towards itself, and so understates its own deviation.
        influences = payoffs.scale * (pulls[used] - shares * pulls.sum()) / units / np.sqrt(1 - shares)
        scatter = Scatter(influences, np.zeros(len(shares), np.int64), len(shares) - 1, rise=tail_rise(influences))
        if payoffs.paths_per_unit > 1 and pulls.any():  # a clone is far lighter than a plain path
            exposure = min(exposure, abs(pulls.sum()) / units)
        return Spread.of(scatter, np.array([exposure]), np.array([units * payoffs.paths_per_unit]))

    def law(self, observable: Observable, confidence: float, stream: tuple[int, ...]) -> Law:
        reading, table = self.readings[observable], HashTable(2)
        values, inside = reading.law or (np.zeros((0, 2)), np.zeros(0))
        table.add(values.view(np.int64))
        outside, noise = self._sampled_law(observable, table, confidence, stream)
        masses = np.append(outside + np.pad(inside, (0, len(table) - len(inside))), reading.lost)
        return Law.of(table, masses, np.zeros(len(table), np.bool_), noise, reading.total.error + PATH_ROUNDING)

    def _sampled_law(
        self, observable: Observable, table: HashTable, confidence: float, stream: tuple[int, ...]
    ) -> tuple[Floats, float]:
        """The masses of the values in the table, to which it adds those of the paths; and their summed error."""
        if not (self.payoffs and observable in self.payoffs.visits):
            return np.zeros(len(table)), 0.0
        visits, counts = self.payoffs.visits[observable]
        places: Ints = table.add(visits.vectors[:, 1:])
        by_section = np.bincount(
            visits.vectors[:, 0] * len(table) + places, counts[: len(visits)], SECTIONS * len(table)
        )
        shares = by_section.reshape(SECTIONS, -1) * (self.readings[observable].followed / (by_section.sum() or 1.0))
        masses = shares.sum(axis=0)
        shifts = shares - shares.sum(axis=1, keepdims=True) * masses / (masses.sum() or 1.0)
        return masses, summed_error(shifts[shares.any(axis=1)], confidence, stream) if shares.any() else 0.0
