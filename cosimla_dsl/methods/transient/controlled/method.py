"""Independent paths with the control that promises the least work, or with none if that is quicker."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from cosimla_dsl import blas
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.ir.jumps import has_all_moments
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.bases.basis import ProductBasis
from cosimla_dsl.methods.bases.functions import CandidateFunctions
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Check
from cosimla_dsl.methods.remedies import DropControl
from cosimla_dsl.methods.transient.controlled.control import Control, Moment, run_controlled_batch, simulate
from cosimla_dsl.methods.transient.controlled.fitting import fit, knots_for
from cosimla_dsl.methods.transient.controlled.hidden_rules import may_hide_a_spike
from cosimla_dsl.methods.transient.controlled.misfit import UNLISTED, UNSEEN, UNSEEN_SPREADS, giving_up, misfit
from cosimla_dsl.methods.transient.controlled.origins import Origins
from cosimla_dsl.methods.transient.controlled.snapshots import SnapshotObserver, Unobservable
from cosimla_dsl.methods.transient.controlled.unseen import largest_spikes, leap_shifts, outskirts
from cosimla_dsl.methods.transient.needs import Needs, paths_for
from cosimla_dsl.methods.transient.paths import Batch, BatchSums, IndependentPaths
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.work import charge

_FITTING_SHARE = 0.4  # of the work that the sample would still take may go to trying another basis
_LEAST_FITTING_WORK = 0.1 * SECOND  # that `--estimator control-variates` may always spend on its first basis
_PATHS_PER_FUNCTION, _FEWEST_PILOT_PATHS = 8, 128  # with fewer, the error of the fit takes much of what it gains
_MOST_PILOT_FACTOR = 4  # a pilot run with work to spare takes up to so many times the fewest paths
_TRIAL_PATHS = 256  # judge a control; their variance is good to a tenth
_LEAST_PATHS = 1024  # of a sample, if the budget allows. With fewer, the checks take ordinary moves for rare ones
_CLEAR_GAIN = 1.3  # in work, two standard errors of a trial: a costlier candidate must win by this much
_MOST_GAIN = 1e4  # in variance. No snapshots are spent on more, since the floor then decides the width
_MOST_NUMBERS = 1 << 23  # in the snapshots of a pilot run, or in a control's table: 64 MiB
_BATCH_NUMBERS = 1 << 18  # paths times moments times functions in a batch, which then stay in the cache
_SCALING_STATES, _COSTING_STATES = 1024, 16
# The nanoseconds of a snapshot beyond its observation: once, mostly for lanes that stand idle as paths stop; and for
# each function and moment. Those of a fit: at each knot, and there for each path by function, and by pair.
_SNAPSHOT_WORK, _PRODUCT_WORK = 1200.0, 4.0
_KNOT_WORK, _CENTRING_WORK, _GRAM_WORK = 4e5, 15.0, 0.15
_SURE_COVARIANCE = 3  # standard errors. An event must occur about nine times in a trial for its control to be used


class _Candidate(NamedTuple):
    """A way to make the sample."""

    control: Control | None
    snapshot_work: float  # on one path
    work: float  # to reach the tolerance
    flaw: str = "none has paid its way"  # what to say if it is the last, and none is kept


_NO_CANDIDATE = _Candidate(None, 0.0, math.inf)


class ControlledPaths(IndependentPaths):
    """Paths from the initial state. The pilot runs that fit and judge the control have no part in the sample."""

    serves = Need.DEADLINE
    checks: ClassVar[Mapping[Cause, Check]] = {**IndependentPaths.checks, Cause.CONTROL_MISFIT: misfit}

    @classmethod
    def in_place_of(cls, rival: IndependentPaths) -> IndependentPaths:
        """Controlled paths if they promise less work than these plain ones, which may start at exits; or else those."""
        needs = Needs.of(rival)
        if _FITTING_SHARE * needs.work < _LEAST_FITTING_WORK or _obstacle(rival):
            return rival
        controlled = cls(rival.context, rival.measures, needs)
        return controlled if controlled.control else rival

    def __init__(self, context: Context, measures: Sequence[Measure], rival: Needs | None = None) -> None:
        """With a `rival`, a control must also need less work than that does."""
        self.control: Control | None = None
        self._snapshot_work = 0.0
        super().__init__(context, measures)
        self._moments = [
            Moment(number, readout, power)
            for number, (observable, readout) in enumerate(zip(self.observables, self.setup.readouts, strict=True))
            for power in (1, 2)[: 1 + observable.squared]
        ]
        self.places = {(self.observables[each.number], each.power): k for k, each in enumerate(self._moments)}
        self.needs = Needs.of(self)
        if why := _obstacle(self) or self._choose(rival):
            context.log.reasons.append(f"the paths have no control variate, because {why}")
        elif self.control:
            self.name = "control-variates"
            self.description = f"independent paths, controlled by {counted(len(self.control.basis), 'function')}"
        self.powers = np.zeros((2, 2, len(self._moments)))  # over the sample, as in `ControlledSums`
        self.origins: list[Origins] = []  # of the sample's steps

    @property
    def step_work(self) -> float:
        return super().step_work + self._snapshot_work / float(self.costs[0])

    @property
    def least(self) -> int:
        affordable = self.context.options.paths or self.context.run_steps * _FITTING_SHARE**2 / self.costs[0]
        return max(super().least, int(min(_LEAST_PATHS, affordable))) if self.control else super().least

    @property
    def section_count(self) -> int:
        return super().least

    def restart(self, planned: Ints) -> None:
        super().restart(planned)
        if self.control:
            self.powers[:], self.origins = 0.0, []

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        try:
            return super().extend(counts, stream)
        except Unobservable:
            return [giving_up(UNLISTED)]

    def refine(self, remedy: Remedy) -> list[Method]:
        return [IndependentPaths(self.context, self.measures)] if isinstance(remedy, DropControl) else []

    def restricted_to(self, measures: Sequence[Measure]) -> Method:
        return ControlledPaths(self.context, measures)

    @property
    def _largest_batch(self) -> float:
        numbers = self.control.finals.size if self.control else 1
        return min(super()._largest_batch, max(_BATCH_NUMBERS / numbers, _TRIAL_PATHS))

    def _run(self, batches: list[Batch]) -> list[BatchSums]:
        if not self.control:
            return super()._run(batches)
        reports = list(self.context.pool.map(run_controlled_batch, self.control, batches))
        self.powers += sum(report.powers for report in reports)
        self.origins += [report.origins for report in reports]
        return [report.sums for report in reports]

    def _choose(self, rival: Needs | None) -> str | None:
        """Try ever larger bases, for as long as a fit is cheap beside the sample. If none is kept, say why."""
        context, times = self.context, [observable.time for observable in self.observables]
        context.log.progress("fitting a control", None)
        self._knots = knots_for(times, float(self.costs[0]), self.setup.timekeeping.continuous)
        best = _Candidate(None, 0.0, min(self.needs.work_to_goal, rival.work_to_goal if rival else math.inf))
        why, spent = "the run is too short to pay for a fit", 0.0
        try:
            with blas.one_thread(), np.errstate(all="ignore"):
                states = spaced(self.visited, _SCALING_STATES)
                for basis in CandidateFunctions(context, self.measures, self.visited).nested(states):
                    allowed = _FITTING_SHARE * self.needs.work_within_budget(best.work) - spent
                    basis = self._priced(basis)
                    fewest = max(_PATHS_PER_FUNCTION * len(basis), _FEWEST_PILOT_PATHS)
                    work = self._fitting_work(basis, fewest)
                    granted = 0.0 if spent or rival else min(_LEAST_FITTING_WORK, self.needs.most_work)
                    if work > max(allowed, granted):
                        break
                    count = fewest * int(np.clip(_FITTING_SHARE**2 * allowed / work, 1, _MOST_PILOT_FACTOR))
                    count = count if self._fitting_work(basis, count) < math.inf else fewest
                    candidate, spent = self._tried(basis, count), spent + self._fitting_work(basis, count)
                    best, why = candidate if candidate.work * _CLEAR_GAIN < best.work else best, candidate.flaw
        except (Unobservable, KernelFault):  # plain paths will meet any fault that is the model's own
            return UNLISTED
        self.control, self._snapshot_work = best.control, best.snapshot_work
        return None if self.control else why

    def _priced(self, basis: ProductBasis) -> ProductBasis:
        """The basis with the work of one snapshot, in which a path is also stopped and started again."""
        observer, states = SnapshotObserver(basis), spaced(self.visited, _COSTING_STATES)
        observer.values(states)
        products = _PRODUCT_WORK * len(basis) * (1 + len(self._moments))
        return replace(basis, snapshot_work=observer.work + self._handover_work + _SNAPSHOT_WORK + products)

    def _fitting_work(self, basis: ProductBasis, count: int) -> float:
        """The work of a fit on this many paths, and of its trial. It is infinite if they take too much memory."""
        size, knots, program = len(basis), len(self._knots), self.context.program
        if knots * max(count * (program.width + program.layout.sum_count), size * len(self._moments)) > _MOST_NUMBERS:
            return math.inf
        at_a_knot = _KNOT_WORK + count * (basis.snapshot_work + _CENTRING_WORK * size + _GRAM_WORK * size**2)
        return (count + _TRIAL_PATHS) * self.needs.path_work + knots * at_a_knot

    def _tried(self, basis: ProductBasis, count: int) -> _Candidate:
        """Fit a control in this basis on so many paths, and judge it on others."""
        context, needs, goals = self.context, self.needs, self.needs.goals
        stream = context.streams.named("fit", len(basis))
        charge(self._fitting_work(basis, count) - (count + _TRIAL_PATHS) * needs.path_work)
        try:
            control, least, white, steps = fit(self.setup, basis, self._moments, self._knots, count, (*stream, 0))
        except np.linalg.LinAlgError:
            return _NO_CANDIDATE
        context.meter.steps += steps
        counts = np.arange(1, 2 * len(self._knots))
        variances = np.max((least + needs.variances / _MOST_GAIN + white / counts[:, None]) / goals**2, axis=1)
        snapshots = counts[np.argmin(variances * (needs.path_work + counts * basis.snapshot_work))]
        if not np.isfinite(control.offsets + control.chances.sum()).all():
            return _NO_CANDIDATE
        return self._judged(replace(control, snapshots=int(snapshots)), (*stream, 1))

    def _judged(self, control: Control, stream: tuple[int, ...]) -> _Candidate:
        """Try a control on fresh paths. Find each martingale's factor, and the work that the sample would then take."""
        plain, martingales, steps, origins = simulate(control, Batch(stream, np.zeros(_TRIAL_PATHS, np.int64)))
        self.context.meter.steps += steps
        needs, control = self.needs, replace(control, shares=_shares(plain, martingales))
        # The trial's own plain variance has the same luck as its controlled one, so their ratio is the surer figure.
        left = np.nan_to_num((plain - control.shares * martingales).var(axis=0) / plain.var(axis=0), nan=1.0)
        times = sorted({0.0, *(observable.time for observable in self.observables)})
        snapshots = sum(control.snapshots_between(start, end) + 1 for start, end in pairwise(times))
        snapshot_work = snapshots * control.basis.snapshot_work
        path_work = needs.path_work + snapshot_work

        def paths_needed(surprises: Floats) -> float:
            """The paths that reach the goals, if one unlike those seen may be off by so much."""
            floor_paths = RULE_OF_THREE * np.maximum(UNSEEN_SPREADS * np.sqrt(needs.variances), surprises) / needs.goals
            return max(paths_for(left * needs.variances, needs.goals), float(floor_paths.max()))

        def paths_made(needed: float) -> float:
            return self.context.options.paths or needs.work_within_budget(needed * path_work) / path_work

        program, box = self.context.program, self.context.structure.box
        if may_hide_a_spike(program, self.context.model, origins.states, outskirts(origins, box)[1]):
            return _NO_CANDIDATE._replace(flaw=UNSEEN)
        paths = max(paths_made(paths_needed(np.zeros(1))), _LEAST_PATHS)
        moves = origins.moves(program, control.basis.cut, paths / _TRIAL_PATHS)
        spikes = largest_spikes(control, origins, moves, box)
        needed = paths_needed(spikes)
        shifts = leap_shifts(control, origins, moves, paths), spikes / max(paths_made(needed), paths)
        if not np.all(np.array(shifts) <= needs.harmless_shifts):
            return _NO_CANDIDATE._replace(flaw=UNSEEN)
        return _Candidate(replace(control, spikes=spikes), snapshot_work, needed * path_work)


def _shares(plain: Floats, martingales: Floats) -> Floats:
    """Each martingale's factor, by regression. It is 0 if a few paths decide it, as with a rare event."""
    products = (plain - plain.mean(axis=0)) * martingales
    is_sure = products.mean(axis=0) > _SURE_COVARIANCE * products.std(axis=0) / math.sqrt(len(products))
    return np.where(is_sure, np.minimum(products.mean(axis=0) / martingales.var(axis=0), 1.0), 0.0)


def _obstacle(paths: IndependentPaths) -> str | None:
    """Why these paths can have no control, if there is a reason that shows before any fit."""
    context, timekeeping = paths.context, paths.setup.timekeeping
    if context.program.has_clocks or timekeeping.payees or (context.model.timeline and timekeeping.continuous):
        return "some rules depend on a clock or on time, or fire at once"
    if context.horizon.until or context.horizon.opens:
        return "they stop at a target"
    if any(observable.labels for observable in paths.observables):
        return "a whole distribution is wanted"
    if paths.has_long_paths:
        return "the budget pays for too few of them"
    if not paths.observables[-1].time:
        return "no time passes"
    if not has_all_moments(context.model, context.structure.box):
        return "the rates grow so fast that it might have no mean"
    return None
