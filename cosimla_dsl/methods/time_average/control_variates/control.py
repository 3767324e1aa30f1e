"""Which sums get a control, their functions h, and the walks that add up (P − I)h over snapshots of their states."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.inference.solution import LongRun
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.measures.base import NOT_NEGATIVE, Measure
from cosimla_dsl.methods.bases.basis import Observer, ProductBasis
from cosimla_dsl.methods.bases.kernel import Observation
from cosimla_dsl.simulation.walks import Trajectory, Walk, Watcher, run_walk

# What a variance constant needs of each snapshot: products of a step's excess reward F, its time T, h and D = (P − I)h.
_MOMENTS = "ff", "ft", "tt", "fd", "td", "dd", "hd"


class SquaredReward(NamedTuple):
    """A reward whose variance constant is wanted."""

    column: int
    control: int  # the number of its h
    centre: float  # F is the reward, less this times T


@immutable(eq=False)
class ControlFunctions:
    """Some functions h in one basis, and how often to evaluate them. It is all that a worker needs of a control."""

    basis: ProductBasis
    weights: Floats  # by control and function: h = Σ weight × φ
    offsets: Floats  # about the mean of each h
    gap: float  # the mean number of steps from one snapshot to the next
    squared: tuple[SquaredReward, ...] = ()

    @property
    def width(self) -> int:
        """The number of columns of `amounts`."""
        return self.basis.program.layout.sum_count + len(self.weights) + len(_MOMENTS) * len(self.squared)

    def amounts(self, seen: Observation) -> Floats:
        """Return, by state: one step's sums, each (P − I)h, and the moments of each squared reward."""
        drifts = np.einsum("sk,ck->sc", seen.drifts, self.weights)
        columns, times = [seen.sums, drifts], seen.sums[:, TIME_COLUMN]
        for reward in self.squared:
            excess, drift = seen.sums[:, reward.column] - reward.centre * times, drifts[:, reward.control]
            h = np.einsum("sk,k->s", seen.values, self.weights[reward.control]) - self.offsets[reward.control]
            factors = {"f": excess, "t": times, "d": drift, "h": h}
            columns += [factors[moment[0]] * factors[moment[1]] for moment in _MOMENTS]
        return np.column_stack(columns)

    def split(self, amounts: Floats) -> tuple[Floats, Floats, Floats]:
        """Split `amounts` into its three parts. The last is by row, squared reward and moment."""
        columns = self.basis.program.layout.sum_count
        sums, drifts, moments = np.split(amounts, [columns, columns + len(self.weights)], axis=1)
        return sums, drifts, moments.reshape(len(amounts), -1, len(_MOMENTS)) if self.squared else moments


def run_controlled_walk(functions: ControlFunctions, walk: Walk) -> Trajectory:
    """Run a walk. In the trajectory, its sums are followed by the `ControlFunctions.amounts` of its snapshots."""
    observer, cells = Observer(functions.basis), walk.segments * len(walk.starts)
    totals = np.zeros((cells, functions.width))

    def see(places: Ints, states: Ints) -> None:
        if not len(places):
            return
        if functions.squared:  # products have to be taken state by state
            np.add.at(totals, places, np.concatenate([functions.amounts(seen) for seen in observer.in_chunks(states)]))
        else:
            first, stop = places.min(), places.max() + 1
            totals[first:stop] += functions.amounts(observer.add_up(states, places - first, stop - first))

    trajectory = run_walk(functions.basis.program, walk, Watcher(walk, functions.gap, see))
    sums = np.concatenate([trajectory.sums, totals.reshape(walk.segments, len(walk.starts), -1)], axis=2)
    return replace(trajectory, sums=sums)


class VarianceConstant(Measure):
    """Stands in for a `tavc`, whose amounts are added to the cells as a column of their own."""

    def __init__(self, tavc: Measure) -> None:
        self.node, self.leaf = tavc.node, tavc.leaf
        self.reward = tavc.sums[0]
        self.sums = (self.reward,)
        self.amounts = Sum(None)

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return NOT_NEGATIVE

    def solve(self, solution: LongRun) -> Value:
        return solution.long_run(solution.total(self.amounts))


class Rewards:
    """The sums that the measures read. Each of `columns` gets an h of its own; a distribution gets none."""

    def __init__(self, measures: Sequence[Measure], columns: Mapping[Sum, int]) -> None:
        self.measures = [measure for measure in measures if measure.sums]
        self.constants = [measure for measure in measures if isinstance(measure, VarianceConstant)]
        owned = [(k, columns[each]) for k, measure in enumerate(self.measures) for each in measure.sums if each.adds]
        self.owners, self.columns = np.array(owned, np.int64).reshape(-1, 2).T
        self.is_constant = np.array([measure in self.constants for measure in self.measures], np.bool_)

    def squared(self, rates: Floats) -> tuple[SquaredReward, ...]:
        """Return the rewards of the variance constants. `rates` is roughly the long-run mean of each column."""
        controls = np.flatnonzero(self.is_constant[self.owners])
        return tuple(SquaredReward(int(self.columns[k]), int(k), float(rates[self.columns[k]])) for k in controls)

    def linearised(self, plain: Batches) -> tuple[Floats, Floats]:
        """Return each measure's value, and its slope in each column. For a `tavc`, those of its reward's mean."""
        values = [
            plain.long_run(plain.total(measure.sums[0])) if is_constant else measure.solve(plain)
            for measure, is_constant in zip(self.measures, self.is_constant, strict=True)
        ]
        return np.array([float(value.data) for value in values]), np.array([plain.slopes(Tape.of(v)) for v in values])
