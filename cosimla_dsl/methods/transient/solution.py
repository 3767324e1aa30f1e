"""The `Solution` of measures with a deadline: the projection's readings, and what paths add for the mass outside."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.interval import Scatter, Spread, tail_rise
from cosimla_dsl.inference.law import SECTIONS, Law, pooled
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.inference.solution import PATH_ROUNDING, MomentSlope
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.runtime.hash_table import HashTable

CELLS = 256  # the units of a sample are dealt to this many cells in turn: enough to show a skew and a tail
# A probability has no heavy tail, but among many cells its few hits would look like one. So its cells are merged into
# this many, which are too few for the test of the tail.
_CELLS_FOR_CHANCES = 64


class PathSums:
    """Sums over the simulated paths, by cell. A unit is a path or an ensemble, and cells are independent."""

    def __init__(self, centres: dict[Observable, float], scale: float, paths_per_unit: float) -> None:
        self.centres = centres  # c, near the mean of f
        self.scale, self.paths_per_unit = scale, paths_per_unit  # `scale` is the mass that one unit stands for
        self.units = np.zeros(CELLS)  # how many are in each cell
        # By cell: Σ (f − c) and Σ (f − c)², over the paths that had started by the observable's time.
        self.sums = {observable: np.zeros((CELLS, 2)) for observable in centres}
        # For a law: how many paths had each key, which is a section and the bits of two labels.
        self.visits: dict[Observable, tuple[HashTable, Floats]] = {}

    def by_cell(self, observable: Observable, around: float, power: int) -> Floats:
        """Return each cell's sum over its paths of (f − around)^power − (c − around)^power.

        Here f is the observable, c is its centre, and the power is 1 or 2.
        """
        first, second = self.sums[observable].T
        return first if power == 1 else second + 2 * (self.centres[observable] - around) * first


@dataclass(eq=False)
class TransientSolution:
    """Gives the moments and the law of each observable, with their errors."""

    readings: Mapping[Observable, Reading]
    ranges: Mapping[Observable, Interval]  # proved bounds on each observable's f
    path_sums: PathSums | None = None
    cell_weights: Floats | float = 1.0  # leave out cells, for sectioning
    key: object = field(default_factory=object)  # under which a tape collects its slopes

    def __post_init__(self) -> None:
        self.simulated = self.path_sums is not None

    def from_start(self, start: int) -> TransientSolution:
        """One start's part of a solution for many."""
        return replace(self, readings={observable: reading.at(start) for observable, reading in self.readings.items()})

    def moment(self, observable: Observable, around: Any = 0.0, power: int = 1) -> Value:
        """Estimate E (f − around)^power. The mass that was lost adds nothing; `lost_probability` allows for it."""
        reading, key = self.readings[observable], self.key
        value, rounding = reading.moment(around, power)
        if sums := self.path_sums:
            known = reading.followed * (sums.centres[observable] - around) ** power
            units = np.sum(sums.units * self.cell_weights)
            sampled = sums.scale * np.sum(sums.by_cell(observable, around, power) * self.cell_weights) / units
            value, rounding = value + known + sampled, rounding + PATH_ROUNDING * (abs(known) + abs(sampled))

        def backward(slope: Any, tape: Tape) -> None:
            tape.terms[key].append(MomentSlope(observable, around, power, slope, reading.followed))
            tape.solver_error = tape.solver_error + np.abs(slope) * rounding

        return Value(value, backward) if reading.unit == 1 else Value(value, backward) * reading.unit

    def spread(self, tape: Tape) -> Spread:
        """The sampling error of the result on this tape, by the delta method over the cells."""
        sums = self.path_sums
        if not sums:
            nothing = np.zeros(0)
            return Spread.of(Scatter(nothing, nothing.astype(np.int64), 0), nothing, nothing.astype(np.int64))
        counts, units, terms = sums.units, sums.units.sum(), tape.terms.get(self.key, [])
        deviations, exposure = np.zeros(len(counts)), 0.0
        for observable, around, power, slope, followed in terms:
            deviations += slope * sums.by_cell(observable, around, power)
            low, high = self.ranges[observable]
            width = high - low if high - low < np.inf else max(abs(sums.centres[observable]), 1.0)
            exposure += abs(slope) * followed * observable.span * width**power
        if sums.paths_per_unit == 1 and all(self.ranges[term.observable] == (0, 1) for term in terms):
            counts, deviations = (
                by_cell.reshape(-1, _CELLS_FOR_CHANCES).sum(axis=0) for by_cell in (counts, deviations)
            )
        used = counts > 0
        shares = counts[used] / units
        # A cell pulls the mean towards itself, and so understates its own deviation.
        influences = sums.scale * (deviations[used] - shares * deviations.sum()) / units / np.sqrt(1 - shares)
        scatter = Scatter(influences, np.zeros(len(shares), np.int64), len(shares) - 1, rise=tail_rise(influences))
        if sums.paths_per_unit > 1 and deviations.any():  # a clone is far lighter than a plain path
            exposure = min(exposure, abs(deviations.sum()) / units)
        return Spread.of(scatter, np.array([exposure]), np.array([units * sums.paths_per_unit]))

    def law(self, observable: Observable, confidence: float, stream: tuple[int, ...]) -> Law:
        """The law of the observable's labels: the masses in the projection, plus those of the paths."""
        reading, table = self.readings[observable], HashTable(2)
        values, inside = reading.law or (np.zeros((0, 2)), np.zeros(0))
        table.add(values.view(np.int64))
        outside, noise = self._sampled_law(observable, table, confidence, stream)
        masses = np.append(outside + np.pad(inside, (0, len(table) - len(inside))), reading.lost)
        return Law.of(table, masses, np.zeros(len(table), np.bool_), noise, reading.total.error + PATH_ROUNDING)

    def _sampled_law(
        self, observable: Observable, table: HashTable, confidence: float, stream: tuple[int, ...]
    ) -> tuple[Floats, float]:
        """Add the paths' values to the table. Return the paths' mass at each of its values, and their summed error."""
        if not (self.path_sums and observable in self.path_sums.visits):
            return np.zeros(len(table)), 0.0
        visits, counts = self.path_sums.visits[observable]
        places = table.add(visits.vectors[:, 1:])
        keys = visits.vectors[:, 0] * len(table) + places
        by_section = np.bincount(keys, counts[: len(visits)], SECTIONS * len(table))
        shares = by_section.reshape(SECTIONS, -1) * (self.readings[observable].followed / (by_section.sum() or 1.0))
        masses, noise = pooled(np.asarray(shares), confidence, stream)
        # Values that no path has taken may hold this share of the mass, which the others then lack.
        unseen = -np.expm1(np.log1p(-confidence) / max(by_section.sum(), 1.0))
        return masses, max(noise, 2 * self.readings[observable].followed * float(unseen))
