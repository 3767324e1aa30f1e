"""Grows A until the bounds are as sharp as is asked, or can get no sharper."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from cosimla_dsl.algebra.verified import Unverified
from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.estimate import DEFAULT_RTOL
from cosimla_dsl.ir.ranges import reward_range
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.proved import NoBounds
from cosimla_dsl.methods.proved.brackets import Bracket, bracket
from cosimla_dsl.methods.proved.region import Region, Rows
from cosimla_dsl.methods.proved.sums import PathSums, Trapped, Unconnected, idle_classes, return_state
from cosimla_dsl.proofs import Proof
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.simulation.budget import CORES, SECOND, Allowance
from cosimla_dsl.work import charged_to, itemised

_GROWTH = 2  # of A in each round, so that all rounds cost about twice the last
_WORK_GROWTH = 3  # of a round, when A doubles
_CHEAP_STATES = 2_000  # up to here a round takes milliseconds, so A grows until only rounding is left
_SHARE_OF_GOAL = 0.5  # for the states that are left out; the rest is for rounding
_SEED_SHARE = 1e-4  # A grows beyond the exits that score this share of the highest; the others can wait a round
_USEFUL_SHARE = 1e-2  # of a value: wider bounds say less than an estimate would
_USEFUL_ERROR = 1e-9  # bounds this close are worth having, even if they do not tell the value from 0
_STATES_TO_CONNECT = 100_000  # if no way from C to the end is found among so many, there is most likely none
_STATES_TO_FORECAST = 8_000  # with fewer, the decay of the tails has not set in
_MANY_DIMENSIONS = 3  # from here on, a set of --max-states takes minutes to solve
_OPTIMISM = 2.0  # a forecast lets the tails fall this much faster than they have, since many steepen
_SHARE_OF_TIME = 0.4  # until a first answer is due under --seconds; the usual methods may need the rest


class Growth:
    """The set A, and the `brackets` that it gives. It raises `NoBounds` unless those become useful."""

    def __init__(self, context: Context, measures: Sequence[Measure], proof: Proof) -> None:
        self._context, self._measures, self._horizon = context, measures, measures[0].horizon
        rewards = [measure.node.args[0] for measure in measures]
        self._spans = [reward_range(context.model, f, proof.box) for f in rewards]
        self._dimensions = sum(high - low == math.inf for low, high in proof.box)
        self._return_state: Ints | None = None  # z, once it is known to be recurrent
        self._start = np.array(context.model.initial)
        self._leaks: list[tuple[int, float]] = []  # of each round, with the size of A
        self._work = 0.0  # of the last round
        self._has_failed = False
        self.brackets: dict[Measure, Bracket] = {}
        self._allowance = Allowance(context.budget, _SHARE_OF_TIME * SECOND * context.budget.clock.left_with_grace)
        with charged_to(self._pay):
            self._region = Region(context, rewards, self._horizon, proof)
            self._solve()
            while self._is_cheap or self._falls_short({each: self._aim(self.brackets[each]) for each in measures}):
                self._check_prospects()
                if not self._grow():
                    break
        if not self._are_useful:
            raise NoBounds(f"they are too wide on {self.states:,} states")
        if self._is_finite and any(map(self._is_blurred, self.brackets.values())):
            raise NoBounds("the paths that matter keep to finitely many states, for which elimination is sharper")

    def tighten(self, aims: Mapping[Measure, float]) -> bool:
        """Grow until the states that are left out cost each measure at most its aim. Return whether it has grown."""
        before = self.brackets
        while self._falls_short(aims) and self._grow():
            pass
        return self.brackets is not before

    @property
    def can_grow(self) -> bool:
        has_more = self._region.can_deepen if self._is_at_floor else len(self._seeds) and not self._region.is_full
        if self._has_failed or not has_more:
            return False
        return self._context.budget.affords(CORES * _WORK_GROWTH * self._work)

    def _pay(self, work: float) -> None:
        """Count some work, and give up if the time for the first useful bounds has passed."""
        budget = self._context.budget
        budget.pay(work)
        if self._allowance.left < 0 and not self._are_useful:
            budget.clock.has_decided = True
            raise NoBounds("--seconds is too short for them")

    @property
    def _is_cheap(self) -> bool:
        return self.states < _CHEAP_STATES and self._falls_short(dict.fromkeys(self._measures, 0.0))

    def _falls_short(self, aims: Mapping[Measure, float]) -> bool:
        """Whether the states that are left out cost some measure more than its aim."""
        return any(self.brackets[measure].left_out > aim for measure, aim in aims.items())

    def _aim(self, found: Bracket) -> float:
        options = self._context.options
        rtol = (options.rtol or 0.0) if options.has_tolerance else DEFAULT_RTOL
        return _SHARE_OF_GOAL * max(rtol * abs(found.value), options.atol or 0.0)

    def _is_useful(self, found: Bracket) -> bool:
        return found.error <= max(_USEFUL_SHARE * found.size, _USEFUL_ERROR, self._aim(found) / _SHARE_OF_GOAL)

    @property
    def _are_useful(self) -> bool:
        return bool(self.brackets) and all(map(self._is_useful, self.brackets.values()))

    def _is_blurred(self, found: Bracket) -> bool:
        """Whether rounding alone misses the tolerance, or the accuracy of a chain that is solved whole."""
        return found.rounding > min(self._aim(found), EXACT_RTOL * found.size)

    def _check_prospects(self) -> None:
        """Give up if no A within --max-states is likely to give useful bounds."""
        if self._dimensions < _MANY_DIMENSIONS or self.states < _STATES_TO_FORECAST or len(self._leaks) < 2:
            return
        # The logarithm of the leak falls about linearly in the radius of A.
        (earlier, earlier_leak), (size, leak) = self._leaks[-3:][0], self._leaks[-1]
        most = self._context.options.max_states
        first, last, widest = (count ** (1 / self._dimensions) for count in (earlier, size, most))
        decay = _OPTIMISM * math.log(earlier_leak / leak) / (last - first)
        if not self._are_useful and math.log(leak / _USEFUL_SHARE) > max(decay, 0.0) * (widest - last):
            raise NoBounds(f"in {self._dimensions} dimensions they would need more than {most:,} states")

    def _grow(self) -> bool:
        """Make one more round, if it can. If that fails, useful bounds from the last one are kept."""
        if not self.can_grow:
            return False
        try:
            with itemised() as listing:
                if self._is_at_floor:
                    self._region.deepen()
                else:
                    self._region.grow(self._seeds, _GROWTH * self.states)
            self._solve()
            self._work += sum(listing)
        except NoBounds:
            if not self._are_useful:
                raise
            self._has_failed = True
        return not self._has_failed

    def _solve(self) -> None:
        """Bound the measures on the present A, and note where to go on."""
        self._context.log.progress("solving", None)
        try:
            with itemised() as charges:
                sums = self._path_sums()
                columns = zip(self._measures, sums.rows.rewards.T, self._spans, strict=True)
                brackets = {measure: bracket(measure, sums, reward, span) for measure, reward, span in columns}
                scores, leak = sums.exit_scores(), sums.leak
                self._return_state = sums.rows.states[sums.most_visited]
        except (Unverified, CosimlaError):
            raise NoBounds("paths take so long to end that the solver's error could not be bounded") from None
        self.brackets, self.states = brackets, len(self._region)
        self._work, self._is_at_floor = sum(charges), sums.is_at_floor
        self._is_finite = sums.stay_within and not self._horizon.is_endless
        self._leaks = [*(each for each in self._leaks if each[0] < self.states), (self.states, leak)]
        best_first = np.argsort(-scores, kind="stable")
        self._seeds = sums.rows.exits[best_first[scores[best_first] >= _SEED_SHARE * scores.max(initial=0.0)]]

    def _path_sums(self) -> PathSums:
        """The sums on A, once it has a way from each state of C to an end, and no closed class without one."""
        region, most = self._region, max(_STATES_TO_CONNECT, _GROWTH**2 * len(self._region))
        while True:
            rows = region.rows()
            try:
                return PathSums(rows, *self._origin_and_stops(rows), self._context.options.threads or 1)
            except Trapped as trap:
                region.exclude(rows.states[trap.row], self._trouble)
            except Unconnected:
                if len(region) > most or region.is_full or not len(rows.exits):
                    raise NoBounds(f"{self._trouble}, as far as {len(region):,} states show") from None
                region.grow(rows.exits, _GROWTH * len(region))

    def _origin_and_stops(self, rows: Rows) -> tuple[int, Flags]:
        stops = idle_classes(rows) if self._horizon.for_ever else np.zeros(len(rows.times), np.bool_)
        if not self._horizon.is_endless:
            return rows.start, stops
        origin = rows.row_of(self._return_state) if self._return_state is not None else return_state(rows, self._start)
        stops[origin] = True
        return origin, stops

    @property
    def _trouble(self) -> str:
        if self._horizon.is_endless:
            return "there may be a second closed class"
        return "the sum may go on for ever" if self._horizon.for_ever else "the target may never be reached"
