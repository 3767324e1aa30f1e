"""The likelihood of rows that share one set of states, which grows until what lies outside it does not matter."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.exact.chain import Chain, State, Weights
from cosimla_dsl.fitting.exact.filtering import Filter
from cosimla_dsl.fitting.exact.forest import Resolution
from cosimla_dsl.fitting.exact.formulas import Table
from cosimla_dsl.fitting.exact.looks import Looks
from cosimla_dsl.fitting.exact.problem import Inadmissible, Problem, Solved, TooLarge
from cosimla_dsl.ir.time_use import reads_time, varies

if TYPE_CHECKING:
    from cosimla_dsl.fitting.exact.long_run import LongRun

_FIRST_STATES = 32
_WHOLE_CHAIN = 2048  # a chain whose domains hold no more states is listed whole for its long run
_GROWTH = 0.3  # of the set, at a time
_WORTH_PRUNING = 500  # states
_HOPELESS = 100.0  # values whose log-likelihood is this far below the best are not worth a far larger set
_BEYOND_INTERVALS, _ROUGH = 6.0, 1e-3  # and if it is this far below, this share of the rest is accurate enough
_MANY_EDGES, _MUCH_WORK = 200_000, 2e8  # a set with more takes seconds to grow
_FEW_EDGES = 5_000  # a set with no more costs next to nothing
_MOST_STATES, _MOST_WORK = 400_000, 6e10  # beyond these, one evaluation takes minutes, and a fit takes hours
# After the first values, others may need this many times as much, or these amounts. So an optimiser backs off soon.
_LEEWAY, _TRIAL_STATES, _TRIAL_WORK = 16, 4_000, 6e8
_SEARCH_ROUNDS, _SEARCHED_STATES = 4, 500  # of growth beyond a row's values, before the row is called impossible
_STEP_TOLERANCE = 1e-7  # of a row's log-probability: the error of the steps of smooth rates, before extrapolation
_MAGNUS_GAIN = 15  # halving the steps of a method of order 4 changes a result by this many times its remaining error
_FINEST = 10
_MOST_DRIFT, _MOST_PERIODS = 1e-8, 4096  # a law that has changed so little in the last half of its periods has settled
_IF_UNSTABLE = "start from values at which it is stable; or if the rows have times, give them"


class Part:
    """Evaluates one problem at any values of the parameters."""

    def __init__(self, problem: Problem, max_states: int) -> None:
        self.problem, self.looks = problem, Looks(problem)
        self._max_states, self._most_states, self._most_work = max_states, _MOST_STATES, _MOST_WORK
        self.is_thrifty = False  # a costly set may not grow
        self._largest_work = 0.0  # of the evaluations so far
        self._best = -np.inf  # the log-likelihood that the values in hand are up against
        self._filters, self._resolution = lru_cache(4)(partial(Filter, problem, self.looks)), Resolution()
        self._solver: Filter | LongRun
        self._starts: list[State]
        if _is_stationary(problem):
            from cosimla_dsl.fitting.exact.long_run import LongRun

            self._solver = LongRun(problem, self.looks)
            self._starts = list(dict.fromkeys(self._solver.starts))
        else:
            self._solver = self._filters(self._resolution)
            self._starts = list(self._solver.forest.roots)
        self._chains: list[Chain] = []  # those that have been large enough for some values, the largest last
        self._uses = 0  # of the last of them
        self._verdict: tuple[float, list[int]] | None = None  # of the last search that found no way to some rows
        self._coarser: tuple[Chain, Chain] | None = None

    @property
    def chain(self) -> Chain:
        return self._chains[-1]

    @property
    def size(self) -> int:
        return self.chain.size if self._chains else len(self._starts)

    def at(self, values: Mapping[str, Table], best: float = -np.inf) -> Solved:
        """Values whose log-likelihood is far below the `best` get less work, and may be refused."""
        self._best = best
        if not self._starts:  # each subject has one row
            return Solved(np.zeros(0), np.zeros(len(values)), 0.0)
        before = self._solver, self._resolution, list(self._chains)
        try:
            solved = self._after_enough_periods(values)
            if isinstance(self._solver, Filter) and self._solver.forest.itinerary.is_smooth:
                solved = self._in_fine_steps(solved, values)
        except Inadmissible:
            self._solver, self._resolution, self._chains = before
            raise
        self._largest_work = max(self._largest_work, solved.work)
        self._most_states = min(max(_LEEWAY * self.size, _TRIAL_STATES), _MOST_STATES)
        self._most_work = min(max(_LEEWAY * self._largest_work, _TRIAL_WORK), _MOST_WORK)
        return solved

    def laws(self, values: Mapping[str, Table]) -> tuple[Floats, Ints]:
        """Some laws on the states of `chain`, and for each row the one that it has; or −1."""
        self.at(values)
        return self._solver.laws(self.chain, values, _MOST_WORK)

    def fails_far_out(self, valid: Mapping[str, Table], values: Mapping[str, Table]) -> bool:
        """Whether the `values` put a rule at fault far beyond the set, where the `valid` ones do not."""
        if not (self._chains and (far := self.chain.far_ahead())):
            return False
        before, after = (Weights(self.problem, self._solver.instants, far, each) for each in (valid, values))
        return bool((after.is_faulty & ~before.is_faulty).any())

    def allow(self, share: float) -> None:
        """Let the next evaluation take this share of the most states and work."""
        self._most_states, self._most_work = int(share * _MOST_STATES), share * _MOST_WORK

    def _on_enough_states(self, values: Mapping[str, Table]) -> Solved:
        self._uses += 1
        # A far trial must not slow all later ones, so the set before it is tried again, ever more rarely.
        if len(self._chains) > 1 and self._uses.bit_count() == 1:
            solved = self._solver.solve(self._chains[-2], values, self._most_work)
            if solved.leaks is None:
                self._chains.pop()
                self._uses = 0
                return solved
        chain, solved = self._grown(self.chain if self._chains else self._first_chain(values), values)
        if chain not in self._chains[-1:]:
            self._chains.append(chain)
            self._uses = 0
        return solved

    def _first_chain(self, values: Mapping[str, Table]) -> Chain:
        variables = self.problem.model.variables
        is_timed = self.problem.observations.times is not None
        ceiling = self.looks.ceiling() if is_timed else np.full(len(variables), np.inf)
        volume = np.prod([np.inf if v.low is None or v.high is None else v.high - v.low + 1.0 for v in variables])
        more = _WHOLE_CHAIN if volume <= _WHOLE_CHAIN and not is_timed else _FIRST_STATES
        starts = Chain(self._solver.cases, self._starts, ceiling)
        return Chain(starts.cases, starts.explored(starts.states, 0 * starts.states, more, values), ceiling)

    def _grown(self, chain: Chain, values: Mapping[str, Table]) -> tuple[Chain, Solved]:
        """Grow a chain until it is large enough, or has been searched well beyond the rows that it cannot produce."""
        first, searches, distance, next_pruning = chain, 0, np.inf, max(2 * chain.size, _WORTH_PRUNING)
        while True:
            if chain.size > min(self._most_states, self._max_states):
                raise self._too_many_states(chain)
            solved = self._solver.solve(chain, values, self._most_work)
            if solved.leaks is None:
                return (chain, solved) if chain is first else self._lightened(chain, solved, values)
            if self.is_thrifty and (len(chain.sources) > _MANY_EDGES or self._largest_work > _MUCH_WORK):
                raise TooLarge("it needs a larger set of states than the fitted values do")
            is_hopeless = solved.at_best + _HOPELESS <= self._best
            if is_hopeless and len(chain.sources) > max(2 * len(first.sources), _FEW_EDGES):
                raise Inadmissible("the model has no steady state, or one that lies far beyond the data")
            searches = searches + 1 if distance == solved.distance < np.inf else 0
            distance = solved.distance
            verdict = distance, solved.unmatched.tolist()
            if verdict == self._verdict or (searches >= _SEARCH_ROUNDS and chain.size >= _SEARCHED_STATES):
                self._verdict = verdict
                return first, solved._replace(leaks=None)
            if chain.size >= next_pruning and isinstance(self._solver, Filter) and not len(solved.unmatched):
                next_pruning = int((1 + _GROWTH) * chain.size)  # it rises, so pruning cannot undo growth for ever
                chain = self._solver.pruned(chain, values, self._most_work)
                continue
            chain = chain.grown(solved.leaks, max(int(_GROWTH * chain.size), _FIRST_STATES // 2), values)

    def _lightened(self, chain: Chain, solved: Solved, values: Mapping[str, Table]) -> tuple[Chain, Solved]:
        """A chain that has just become large enough; pruned, if it is large enough even so."""
        if chain.size < _WORTH_PRUNING or not isinstance(self._solver, Filter) or len(solved.unmatched):
            return chain, solved
        lighter = self._solver.pruned(chain, values, self._most_work)
        again = self._solver.solve(lighter, values, self._most_work)
        return (lighter, again) if again.value > -np.inf else (chain, solved)

    def _too_many_states(self, chain: Chain) -> Inadmissible:
        if chain.size > self._max_states:
            return TooLarge(f"it needs more than the {self._max_states:,} states that --max-states allows")
        if self.problem.observations.times is not None:
            return TooLarge(f"it needs more than {self._most_states:,} states")
        message = f"the model has no steady state, or one that needs more than {self._most_states:,} states"
        return Inadmissible(message, hint=_IF_UNSTABLE)

    def _use(self, resolution: Resolution) -> None:
        self._solver, self._resolution = self._filters(resolution), resolution
        self._chains = [self.chain.with_cases(self._solver.cases)]

    def _after_enough_periods(self, values: Mapping[str, Table]) -> Solved:
        """Double the periods before the long run of a periodic model, until its law repeats."""
        while not (solved := self._on_enough_states(values)).drift <= _MOST_DRIFT:
            if self._resolution.periods >= _MOST_PERIODS:
                raise Inadmissible(
                    f"the model's law has not settled after {_MOST_PERIODS:,} periods", hint=_IF_UNSTABLE
                )
            self._use(self._resolution._replace(periods=2 * self._resolution.periods))
        return solved._replace(error=solved.error + solved.drift * len(solved.logs))

    def _in_fine_steps(self, solved: Solved, values: Mapping[str, Table]) -> Solved:
        """Halve the steps of smooth rates until that changes little, and extrapolate to steps of no length."""
        coarse = self._in_longer_steps(values) if self._resolution.fineness and solved.value > -np.inf else None
        while solved.value > -np.inf:
            fineness, allowed = self._resolution.fineness, _STEP_TOLERANCE * max(len(solved.logs), -solved.value)
            allowed += _ROUGH * max(self._best - solved.value - _BEYOND_INTERVALS, 0.0)
            changes = (solved.logs - coarse.logs) / _MAGNUS_GAIN if coarse else np.array([np.inf])
            if coarse and (error := np.abs(changes).sum()) <= allowed:
                if fineness > 1 and error * _MAGNUS_GAIN**2 < allowed:  # as after a far trial
                    self._use(self._resolution._replace(fineness=fineness - 1))
                gradient = solved.gradient + (solved.gradient - coarse.gradient) / _MAGNUS_GAIN
                return Solved(solved.logs + changes, gradient, solved.error + error, solved.work)
            if fineness == _FINEST:
                raise TooLarge("the rates change too fast in time to be followed")
            self._use(self._resolution._replace(fineness=fineness + 1))
            coarse, solved = solved, self._after_enough_periods(values)
        return solved

    def _in_longer_steps(self, values: Mapping[str, Table]) -> Solved:
        coarser = self._filters(self._resolution._replace(fineness=self._resolution.fineness - 1))
        if not (self._coarser and self._coarser[0] is self.chain):
            self._coarser = self.chain, self.chain.with_cases(coarser.cases)
        return coarser.solve(self._coarser[1], values, self._most_work)


def _is_stationary(problem: Problem) -> bool:
    """Whether the rows are drawn from a stationary law. Refuse rows without times if there is no law for them."""
    if problem.observations.times is not None:
        return False
    if any(reads_time(*variant.columns) for variant in problem.variants):
        raise CosimlaError("what is observed depends on time, so the data need a column `time`")
    changes = any(varies(variant.model) for variant in problem.variants)
    if changes and not problem.model.period:
        hint = "or if the rows were drawn at random moments of a cycle that repeats, give the model a `period`"
        raise CosimlaError("the model depends on time, so the data need a column `time`", hint=hint)
    return not changes
