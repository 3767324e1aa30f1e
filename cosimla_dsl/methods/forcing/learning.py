"""Pilot trials that find the bins on the way to the goals, and the importance of each.

The exposures that trials have noted between bins make a Markov chain. A bin's *flow* is its expected number of visits
by one plain path of that chain. Each round gives every bin about as many visits, and so sees one unlikely firing
further. It ends when the flow into the bins that are hardly known could not matter to any goal.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl import work
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.forcing.binning import binnings
from cosimla_dsl.methods.forcing.problem import MISS, TIME, Problem
from cosimla_dsl.methods.forcing.records import BIN_BITS, CHECKPOINT_HAZARD, SEEN, SUM
from cosimla_dsl.methods.forcing.trials import Batch, Report, Setup, empty_bins, run_batch
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.budget import SECOND

_PLAIN_STEPS, _FEWEST_TRIALS = 1 << 12, 4  # of the main paths in one round
_TRIAL_STEPS = 1 << 21  # the most in one pilot trial with its clones: some seconds
# The pilot trials of one binning take this share of the run's work, but no less and no more than these amounts.
_PILOT_SHARE, _LEAST_WORK, _MOST_WORK = 1 / 8, 1 * SECOND, 6 * SECOND
_USUAL_STEP = 1000.0  # the work of a step with forced firings, if the run's budget is in steps
_VISITS, _KNOWN = 16, 4  # that a round aims to give each bin; and that make a bin's exposures good enough to go by
_QUOTA = 96  # the most visits of clones to a bin in such a round. The flow of a new bin may be far above its estimate
_MOST_BINS = 8192  # that are known. With more, a round takes too long, and a coarser binning does better
_NEGLIGIBLE = 1e-3  # of a goal: what the unknown bins may add at the most
_UNBOUNDED = 1e9  # times a goal: what a path is taken to add at the most, if its reward has no bound
_LONG_STAY = 1e3  # times a trial's length: how long a path is taken to keep a reward at the most, with no deadline
_COMMON = 0.9  # of the steps of plain paths are in the common bins, where the importance is 1
_CLONE_EFFORT = 3.0  # the steps of the clones for each of a main path
_DEFENCE = 0.3  # of those steps again are spread evenly over the bins, in case the chain is wrong about one
_SELDOM_RUNNING = 0.1  # of the time. Checkpoints of a clock that runs for longer would mostly split ordinary paths
# Among so many stays, a clock's exposure must be more than so many times its largest, or the rest may be unseen.
_MANY_STAYS, _FEWEST_CARRIERS = 256, 3.0
_TUNING_ROUNDS = 2  # with the final kind of importance, which improve the exposures where they matter
_LEAP, _LEAP_SHARE = 16.0, 0.05  # a firing is unlikely if it raises the importance so much, and such carry this share
_LEAST_FLOW = 1e-280  # so that no importance overflows
_LEAK = 1e-9  # of a visit, so that bins from which no way out is known yet have a finite flow
_BIN_WORK = 3000.0  # to solve the chain, for each bin


class Design(NamedTuple):
    """The importance of each bin, for the measures whose goals have been found."""

    setup: Setup
    measures: list[Measure]
    known_bins: int
    has_leaps: bool  # some firing on the way to a goal is too unlikely for plain splitting
    trial_steps: float
    step_work: float
    survives: bool  # some main paths outlast their windows


class _Unsuited(Exception):
    """Trials cannot serve the problem, whatever the binning."""


def learn(problem: Problem) -> Design | None:
    """Try one binning after another, and return the first design that serves some measure."""
    context = problem.context
    context.log.progress("pilot run", None)
    allowance = float(
        np.clip(_PILOT_SHARE * context.budget.run_steps(_USUAL_STEP) * _USUAL_STEP, _LEAST_WORK, _MOST_WORK)
    )
    try:
        for number, binning in enumerate(binnings(context, problem.measures, problem.visited)):
            if design := _Pilot(problem, problem.setup(binning, _TRIAL_STEPS), number, allowance).design():
                return design
    except _Unsuited as obstacle:
        context.log.reasons.append(f"no firings are forced, because {obstacle}")
    return None


class _BinChain:
    """The Markov chain of the bins. Arrays are by bin, in the order of their slots, or by bin and goal."""

    def __init__(self, problem: Problem, setup: Setup, first_slot: int, leak: float) -> None:
        from scipy import sparse

        bins = setup.bins
        self.slots = slots = np.flatnonzero(bins.keys)
        work.charge(_BIN_WORK * len(slots))
        self.is_visited = bins.exposures[slots] > 0
        self.is_known = bins.visits[slots] >= _KNOWN
        scales = (1 + leak + _LEAK) * np.where(bins.exposures[slots] > 0, bins.exposures[slots], np.inf)
        edges = np.flatnonzero(bins.edge_keys)
        sources, targets = np.searchsorted(slots, np.divmod(bins.edge_keys[edges] - 1, 1 << BIN_BITS))
        chances = bins.edge_exposures[edges] / scales[sources]
        self.chances = sparse.csr_array((chances, (sources, targets)), shape=(len(slots),) * 2)
        self.flows = np.maximum(_summed(self.chances.T, (slots == first_slot).astype(float)), _LEAST_FLOW)
        gains, stretches = bins.gains[slots] / scales[:, None, None], bins.stretches[slots]
        self._stretches = stretches
        self.gains = np.column_stack(
            [gains[:, goal.reward, goal.column] * np.isin(stretches, goal.stretches) for goal in problem.goals]
        )
        self.means = np.sum(self.flows[:, None] * self.gains, axis=0)
        self.ceilings = np.array([goal.ceiling for goal in problem.goals])
        if not setup.plan.timed:
            is_integral = np.array([goal.column == SUM.integral for goal in problem.goals])
            self.ceilings[is_integral] *= _LONG_STAY * np.sum(self.flows * gains[:, TIME, SUM.integral])
        self.ceilings = np.where(np.isfinite(self.ceilings), self.ceilings, _UNBOUNDED * self.means + _LEAST_FLOW)
        order = np.argsort(-self.flows, kind="stable")
        self.is_common = np.zeros(len(slots), np.bool_)
        self.is_common[order] = np.cumsum(self.flows[order]) - self.flows[order] < _COMMON * self.flows.sum()
        self.is_common[slots == first_slot] = True

    @property
    def tolerances(self) -> Floats:
        """For each goal, the flow into unknown bins that could not matter. It is 0 until the goal is found."""
        return np.where(self.ceilings > 0, _NEGLIGIBLE * self.means / np.maximum(self.ceilings, _LEAST_FLOW), np.inf)

    @property
    def unknown_flow(self) -> float:
        return float(self.flows[~self.is_known].sum())

    def even_importances(self, trials: int) -> Floats:
        """The importances with which these trials visit each bin about equally often, as far as it could matter."""
        least = self.tolerances.min() / max(int(np.sum(~self.is_known)), 1)
        return self._clipped(_VISITS / (trials * np.maximum(self.flows, least)))

    def shares(self, goals: Flags) -> Floats:
        """What a path from each bin adds before it is in a common one, as a share of the goal where that is largest."""
        rare, shares = np.flatnonzero(~self.is_common), np.zeros(len(self.slots))
        if len(rare):
            gains = self.gains[rare][:, goals] / self.means[goals]
            shares[rare] = _summed(self.chances[rare][:, rare], gains).max(axis=1)
        return shares

    def importances(self, goals: Flags) -> Floats:
        """The importances that aim at these goals."""
        shares, effort = self.shares(goals), _CLONE_EFFORT * self.flows.sum()
        aimed = np.sum(self.flows * shares)
        factor = max(effort / aimed, 1.0) if aimed else 1.0
        most = factor * np.max(self.ceilings[goals] / self.means[goals])
        could_matter = self.flows * most > _NEGLIGIBLE
        defence = _DEFENCE * max(effort, aimed) / max(int(could_matter.sum()), 1)
        return self._clipped(np.maximum(factor * shares, np.minimum(defence / self.flows, most)))

    def has_leaps(self, goals: Flags) -> bool:
        """Whether a fair share of some goal comes by way of a firing that raises the importance far."""
        importances, edges = self.importances(goals), self.chances.tocoo()
        is_leap = (importances[edges.col] > _LEAP * importances[edges.row]) & (edges.data < 1 / _LEAP)
        is_leap &= self._stretches[edges.row] == self._stretches[edges.col]  # the end of a stretch is no firing
        return bool(np.sum((self.flows[edges.row] * edges.data * self.shares(goals)[edges.col])[is_leap]) > _LEAP_SHARE)

    def _clipped(self, importances: Floats) -> Floats:
        return np.where(self.is_common, 1.0, np.clip(importances, 1.0, 1 / _LEAST_FLOW))


def _summed(chances: Any, gains: Floats) -> Floats:
    """Solve (I − P) x = gains. Without pivoting no terms of opposite sign meet, so small entries keep their digits."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix = sparse.csc_matrix(sparse.identity(chances.shape[0]) - chances)
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return np.asarray(np.maximum(factors.solve(gains), 0.0))


class _Pilot:
    """The pilot trials of one binning."""

    def __init__(self, problem: Problem, setup: Setup, number: int, allowance: float) -> None:
        self._problem, self._setup, self._number, self._work_left = problem, setup, number, allowance
        self._rounds, self._trials, self._leak, self._first_slot = 0, _FEWEST_TRIALS, 0.0, 0

    def design(self) -> Design | None:
        """Explore the bins, and aim at the goals that are found. Return None if the bins are too many."""
        if not (chain := self._explored()):
            return None
        unvisited_flow = chain.flows[~chain.is_visited].sum()  # if the work has run out, one visit has to do
        goals, is_met = self._problem.goals, (unvisited_flow <= chain.tolerances) & (chain.tolerances > 0)
        unmet = {goal.measure for goal, met in zip(goals, is_met, strict=True) if not met}
        aimed = np.array([goal.measure not in unmet for goal in goals]) & (chain.means > 0)
        if not aimed.any():
            if not chain.unknown_flow:
                raise _Unsuited("no firing leads to the event")
            return None
        for _ in range(_TUNING_ROUNDS):
            if not (report := self._run(chain, chain.importances(aimed))):
                return None
            chain = self._chain()
        self._require_sound()
        program, bins = self._setup.program, self._setup.bins
        bins.importances[chain.slots] = chain.importances(aimed)
        final = empty_bins(program, 0, learns=False)._replace(keys=bins.keys, importances=bins.importances)
        assert report
        return Design(
            setup=self._setup._replace(bins=final),
            measures=[measure for measure in self._problem.measures if measure not in unmet],
            known_bins=int(np.count_nonzero(chain.is_known)),
            has_leaps=chain.has_leaps(aimed),
            trial_steps=report.steps / self._trials,
            step_work=report.work / report.steps,
            survives=bool(self._leak),
        )

    def _explored(self) -> _BinChain | None:
        """Run rounds until every goal is met, or nothing is left to find, or the work or the room is used up."""
        # The initial state is the only one that a trial with no steps sorts into a bin.
        run_batch(self._setup._replace(plan=self._setup.plan._replace(most_steps=0)), Batch((0,), 0, 1, 1))
        self._first_slot = int(np.flatnonzero(self._setup.bins.keys)[0])
        while (report := self._run()) and report.steps < _PLAIN_STEPS:
            self._setup.bins.seen[:, SEEN.time] = 0.0
            self._trials = math.ceil(2 * self._trials * _PLAIN_STEPS / report.steps)
        if not report:
            return None
        self._add_checkpoints(report)
        self._leak = report.drifts[0, -1] / report.steps
        chain, bins = self._chain(), self._setup.bins
        while chain.unknown_flow > chain.tolerances.min() and self._work_left > 0:
            bins.quotas[:] = bins.visits + _QUOTA
            if np.count_nonzero(chain.is_known) > _MOST_BINS or not self._run(
                chain, chain.even_importances(self._trials)
            ):
                return None
            chain = self._chain()
        bins.quotas[:] = np.inf
        return chain

    def _add_checkpoints(self, plain: Report) -> None:
        """Give checkpoints to the clocks that seldom run, such as repairs. Their longest times may carry a result."""
        plan = self._setup.plan
        time = self._trials * plan.ends[-1] if plan.timed else plain.sums[:, :, TIME, SUM.integral].sum()
        plan.checkpoints[self._setup.bins.seen[:, SEEN.time] < _SELDOM_RUNNING * time] = CHECKPOINT_HAZARD

    def _chain(self) -> _BinChain:
        chain = _BinChain(self._problem, self._setup, self._first_slot, self._leak)
        self._work_left -= _BIN_WORK * len(chain.slots)
        return chain

    def _run(self, chain: _BinChain | None = None, importances: Floats | None = None) -> Report | None:
        """Run one round, with these importances if any are given. Return None if a table has no room left."""
        context = self._problem.context
        if chain:
            self._setup.bins.importances[chain.slots] = importances
        self._rounds += 1
        stream = context.streams.named("forced pilot", self._number, self._rounds)
        report = run_batch(self._setup, Batch(stream, 0, self._trials, 1))
        context.meter.steps += report.steps
        context.meter.overhead += report.work - report.steps * context.step_work
        work.charge(0.0)
        self._work_left -= report.work
        if report.fault and report.fault.status != lanes.FULL:
            raise _Unsuited(_OBSTACLES.get(report.fault.status, "the model has no meaning in a state on the way"))
        return None if report.fault else report

    def _require_sound(self) -> None:
        """Refuse what the trials could miss without a trace."""
        bins, problem = self._setup.bins, self._problem
        # A clock that ends only after it has outlasted many other firings shows its chance in few stays, or in none.
        stays, exposures, largest = bins.seen[:, [SEEN.stays, SEEN.exposure, SEEN.largest]].T
        if np.any((stays > _MANY_STAYS) & (exposures <= _FEWEST_CARRIERS * largest)):
            raise _Unsuited("a clock hardly ever ran for long enough to have a chance of ending")
        needs_no_end = not self._setup.plan.timed and any(measure.kind != "reach" for measure in problem.measures)
        if needs_no_end and bins.gains[:, MISS, SUM.end].any():
            raise _Unsuited("the chain can be absorbed")


_OBSTACLES = {
    lanes.STRANDED: "a path took too long to end, to come back, or to renew its clocks",
    lanes.WIDE: "a draw has too many outcomes to list them",
    lanes.CROWDED: "too many clocks are set at once",
}
