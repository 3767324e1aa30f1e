"""A fitted control for each of some moments, and the batches of paths that evaluate them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.immutable import immutable
from cosimla_dsl.methods.bases.basis import ProductBasis
from cosimla_dsl.methods.bases.kernel import Observation
from cosimla_dsl.methods.transient.controlled.origins import Origins
from cosimla_dsl.methods.transient.controlled.snapshots import SnapshotObserver, SnapshotPaths
from cosimla_dsl.methods.transient.paths import Batch, BatchSetup, BatchSums, Readout
from cosimla_dsl.methods.transient.solution import CELLS
from cosimla_dsl.simulation.bundle import PathBundle


class Moment(NamedTuple):
    """A mean that gets a control of its own: that of (f − centre)^power, for a readout f."""

    number: int  # of the readout
    readout: Readout
    power: int

    def values(self, bundle: PathBundle) -> Floats:
        return (self.readout.values(bundle) - self.readout.centre) ** self.power


@immutable(eq=False)
class Control:
    """The function g = θ(t) · φ for each moment. A *piece* is the time between two knots.

    It is plain data, so that it can be sent to a worker.
    """

    setup: BatchSetup
    basis: ProductBasis
    moments: list[Moment]
    knots: Floats
    finals: Floats  # by moment and function: θ at the moment's time, after which it is 0
    ends: Floats  # by piece, moment and function: θ at the end of the piece
    slopes: Floats  # likewise: its derivative by time
    trends: Floats  # by piece, side and moment: about the mean residual, which is integrated exactly in its place
    offsets: Floats  # by moment: the mean of g at the time 0, plus the integral of the trend
    chances: Floats  # by piece: its share of the snapshots
    snapshots: int = 1  # on one path, about
    shares: Floats | float = 1.0  # by moment: the factor on its martingale
    spikes: Floats | float = 0.0  # by moment: the most that one snapshot is expected to add to a path's value

    @property
    def spacings(self) -> Floats:
        """The mean time between two snapshots of a path, for each piece between two knots."""
        return np.diff(self.knots) / self.chances / self.snapshots

    def pieces_at(self, times: Floats) -> Ints:
        return np.searchsorted(self.knots[1:-1], times, side="right")

    def theta(self, times: Floats) -> Floats:
        """Return θ just after each of these times, by time, moment and function."""
        pieces = self.pieces_at(times)
        return np.asarray(self.ends[pieces] - (self.knots[pieces + 1] - times)[:, None, None] * self.slopes[pieces])

    def snapshots_between(self, start: float, end: float) -> int:
        """How many snapshots a path takes between two successive times of readouts."""
        first, stop = np.searchsorted(self.knots, [start, end])
        return max(round(self.snapshots * self.chances[first:stop].sum()), 1) if end > start else 0

    def draw_times(
        self, start: float, end: float, count: int, random: np.random.Generator
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield rising times for each of `count` paths: their pieces, themselves, and the length that each stands for.

        The chances are cut into equal strata, and each path has one independent time in each.
        """
        first, stop = np.searchsorted(self.knots, [start, end])
        cumulative, strata = np.cumsum([0.0, *self.chances[first:stop]]), self.snapshots_between(start, end)
        for stratum in range(strata):
            drawn = (stratum + random.random(count)) * (cumulative[-1] / strata)
            places = np.searchsorted(cumulative[1:-1], drawn, side="right")
            pieces = first + places
            stretches = np.diff(self.knots)[pieces] / self.chances[pieces]
            times = self.knots[pieces] + (drawn - cumulative[places]) * stretches
            if not self.setup.timekeeping.continuous:
                times = np.minimum(np.floor(times), self.knots[pieces + 1] - 1)
            yield pieces, times, stretches * (cumulative[-1] / strata)

    def residuals(self, seen: Observation, pieces: Ints, times: Floats) -> Floats:
        """Return, by path and moment: (∂ₜ + Q) g, plus the reward if that is integrated, less the trend."""
        begins, ends, slopes = self.knots[pieces], self.knots[pieces + 1], self.slopes[pieces]
        time_left = (ends - times - self.setup.timekeeping.tick)[:, None]
        changes = np.einsum("pmk,pk->pm", slopes, seen.values - time_left * seen.drifts)
        changes += np.einsum("pmk,pk->pm", self.ends[pieces], seen.drifts)
        before, after = self.trends[pieces].swapaxes(0, 1)
        trends = before + (after - before) * ((times - begins) / (ends - begins))[:, None]
        return np.asarray(changes + rewards(self.moments, seen, ends[:, None]) - trends)


def rewards(moments: list[Moment], seen: Observation, time: Floats | float) -> Floats:
    """Return, by path and moment, the level that the moment integrates just before this time; or else 0."""
    last_times = np.array([each.readout.time if each.readout.cumulative else -np.inf for each in moments])
    return np.asarray(seen.sums[:, [each.readout.column for each in moments]] * (time <= last_times))


class ControlledValues(NamedTuple):
    """What some paths have given. The arrays are by path and moment."""

    plain: Floats
    martingales: Floats
    steps: int
    origins: Origins


class ControlledSums(NamedTuple):
    """What one batch adds to the sample."""

    sums: BatchSums  # of the controlled values
    powers: Floats  # the sums of the first and second powers: by power, then subtracted or plain value, then moment
    origins: Origins


def simulate(control: Control, batch: Batch) -> ControlledValues:
    """Simulate a batch of independent paths with their snapshots."""
    count, random = len(batch.cells), np.random.default_rng([*batch.stream, 2])
    paths, observer = SnapshotPaths(control.setup, batch.stream, count, batch.seconds), SnapshotObserver(control.basis)
    plain, controlled = np.zeros((count, len(control.moments))), np.tile(control.offsets, (count, 1))
    first_steps = np.array([0.0 if control.setup.timekeeping.tick else count])  # no snapshot of a ctmc shows them
    start, origins = 0.0, [Origins(control.setup.exits.states, np.zeros(1), first_steps, np.array([float(count)]))]
    for end, due in groupby(enumerate(control.moments), lambda each: each[1].readout.time):
        for pieces, times, lengths in control.draw_times(start, end, count, random):
            snapshot = paths.at(times)
            residuals = lengths[:, None] * control.residuals(observer.observe(snapshot), pieces, times)
            controlled += residuals
            origins.append(Origins.of(snapshot.states, times, lengths * snapshot.speeds, residuals))
        start, values = end, observer.observe(paths.read_at(end)).values
        for k, moment in due:
            plain[:, k] = moment.values(paths.bundle)
            if moment.readout.cumulative:  # the snapshots have estimated its integral
                controlled[:, k] -= moment.readout.centre
            else:
                controlled[:, k] += plain[:, k] - np.einsum("pk,k->p", values, control.finals[k])
    return ControlledValues(plain, plain - controlled, paths.bundle.steps + count, Origins.merged(origins))


def run_controlled_batch(control: Control, batch: Batch) -> ControlledSums:
    """Simulate a batch, and add up its controlled values by cell."""
    plain, martingales, steps, origins = simulate(control, batch)
    subtracted, sums = martingales * control.shares, np.zeros((len(control.setup.readouts), CELLS, 2))
    for moment, values in zip(control.moments, (plain - subtracted).T, strict=True):
        sums[moment.number, :, moment.power - 1] = np.bincount(batch.cells, values, CELLS)
    powers = np.array([np.sum(np.array([subtracted, plain]) ** power, axis=1) for power in (1, 2)])
    return ControlledSums(BatchSums(sums, {}, steps, len(plain)), powers, origins)
