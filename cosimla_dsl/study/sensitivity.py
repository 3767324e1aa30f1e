"""A run with `--sensitivity`: the answers, and then each elasticity by the best way that serves it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl import driver, ir
from cosimla_dsl.cautions import beyond_tolerance
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.inference.estimate import DEFAULT_RTOL
from cosimla_dsl.ir.quantiles import AT_A_TIME, OF_STATE, quantiles_in
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.options import Job, Options, Progress
from cosimla_dsl.result import Estimate, Kind, Result
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.result.approach import Way
from cosimla_dsl.result.sensitivity import Sensitivity
from cosimla_dsl.result.table import some_of
from cosimla_dsl.sensitivity import differences, forward
from cosimla_dsl.sensitivity.adjoint import Adjoint
from cosimla_dsl.sensitivity.differences import half_width
from cosimla_dsl.sensitivity.smoothness import IN_STEPS, UNBALANCING, Smoothness
from cosimla_dsl.simulation.budget import DEFAULT_WORK, watching
from cosimla_dsl.simulation.pool import Pool
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.study import cluster, jobs

if TYPE_CHECKING:
    from distributed import Client

_LEAST_STEPS = 1 << 20  # of a further run; fewer would save no time
_LEAST_STATES, _STATES_FACTOR = 100_000, 4  # the adjoint may list so many states, or so many times those of the run
_SHRINKINGS = 1, 10, 100  # of the step of a difference, if the model is invalid or infinite a step away
_SMALL_ELASTICITY = 1e-2  # a tolerance is relative to at least this, since an elasticity may be 0
_AIM = 1e-6  # the relative error that is sought where only solving is needed
_MOST_NAMED = 6  # in a note
_SHARE_OF_DERIVATIVES = 0.5  # of the default work, for a run that asks for elasticities
_MOST_WORK = 1.5 * DEFAULT_WORK  # by default, no parameter is begun once the further runs have taken this


@dataclass(frozen=True)
class _WithLessWork(Options):
    @property
    def work_share(self) -> float:
        return _SHARE_OF_DERIVATIVES


def run(job: Job, scheduler: str | Client | None, progress: Progress | None) -> Result:
    """Answer the job's queries, and add their elasticities. The answers get half of `--seconds`."""
    if job.times and not job.queries:
        raise UsageError("--sensitivity is for queries, and --times has displaced them", hint="name some with --query")
    clock, seconds = WallClock(job.options.seconds), job.options.seconds
    result = jobs.solve(
        replace(job, options=replace(job.options, seconds=seconds and seconds / 2)), scheduler, progress
    )
    job = jobs.with_options(job, seed=int(result.seed))
    with cluster.connect(scheduler, job.options.threads) as pool:
        study = _Study(job, result, clock, progress, pool)
        try:
            if not result.partial:
                study.find_all()
        except KeyboardInterrupt:
            study.result = replace(study.result, partial=True)
        except OutOfTime:
            study.result = replace(study.result, out_of_time=True)
    work = replace(study.result.work, seconds=clock.elapsed)
    return replace(study.result, job=job, work=work, sensitivity=study.sensitivity())


class _Study:
    """Holds what is still wanted. Each way takes what it can give."""

    def __init__(
        self, job: Job, result: Result, clock: WallClock, progress: Progress | None, pool: Pool | None
    ) -> None:
        self._job, self._clock, self._progress, self._pool = job, clock, progress, pool
        self.result, self._model, self._base_steps = result, jobs.checked(job), result.work.steps
        self._smoothness, self._work = Smoothness(self._model), 0.0
        self._follows_time = self._model.continuous and varies(self._model)
        self._has_ended = False  # each parameter has been tried
        self._found: dict[str, dict[str, Estimate]] = {}
        self._wanted: dict[ir.Query, list[ir.Param]] = {}
        self._idle_params: dict[str, dict[str, None]] = defaultdict(dict)  # by reason, those with no elasticity
        self._idle_queries: dict[str, list[str]] = defaultdict(list)

    def find_all(self) -> None:
        self._list_wanted()
        self._by_adjoint()
        self._by_queries(self._in_rewards)
        self._by_queries(self._in_derivatives)
        params = sorted(self._all_left(), key=lambda param: "[" in param.name)  # the elements of lists come last
        for number, param in enumerate(params):
            if self._job.options.by_default and self._work > _MOST_WORK:
                return
            runs = len(differences.OFFSETS) * (len(params) - (number if self._job.options.seconds else 0))
            self._by_differences(param, [query for query in self._wanted if param in self._left(query)], runs)
        self._has_ended = True

    def sensitivity(self) -> Sensitivity:
        ranked = {
            query: dict(sorted(own.items(), key=lambda pair: -float(f"{abs(pair[1].value):.9g}")))
            for query, own in self._found.items()
            if own
        }
        notes = [f"no elasticity of {some_of(names, _MOST_NAMED)}: {why}" for why, names in self._idle_queries.items()]
        idle = {name for names in self._idle_params.values() for name in names}
        if not self._has_ended and (names := [param.name for param in self._all_left() if param.name not in idle]):
            why = "the run was interrupted" if self.result.partial else "that takes longer; allow more --seconds"
            notes.append(f"the elasticities by {some_of(names, _MOST_NAMED)} are not all there: {why}")
        if self._idle_params:
            reasons = " or ".join(f"{some_of(names, _MOST_NAMED)} ({why})" for why, names in self._idle_params.items())
            swept = (name for why, names in self._idle_params.items() if why != UNBALANCING for name in names)
            advice = f"; compare some values instead, as with --sweep {name}=…" if (name := next(swept, None)) else ""
            notes.append(f"no elasticity by {reasons}{advice}")
        elif not (ranked or notes or self.result.partial):
            notes.append("there are no elasticities, since no answer depends on a parameter")
        return Sensitivity(ranked, tuple(notes))

    def _left(self, query: ir.Query) -> list[ir.Param]:
        return [param for param in self._wanted[query] if param.name not in self._found[query.name]]

    def _all_left(self) -> list[ir.Param]:
        return list(dict.fromkeys(param for query in self._wanted for param in self._left(query)))

    def _list_wanted(self) -> None:
        obstacles = defaultdict[tuple[str, str], list[str]](list)
        for query in (each for each in self._model.queries if each.name in self.result.results):
            if why := self._query_obstacle(query):
                self._idle_queries[why].append(query.name)
                continue
            own = self._smoothness.obstacles(query)
            self._wanted[query], self._found[query.name] = [param for param in own if not own[param]], {}
            for param, why in own.items():
                if why:
                    obstacles[param.name, why].append(query.name)
        for (name, why), queries in obstacles.items():
            has_others = any(param.name == name for params in self._wanted.values() for param in params)
            self._idle_params[f"for {some_of(queries, _MOST_NAMED)}, {why}" if has_others else why][name] = None
        for name in sorted(self._model.structural) if self._wanted else ():
            self._idle_params[IN_STEPS][name] = None

    def _query_obstacle(self, query: ir.Query) -> str | None:
        answer = self.result[query.name]
        if not isinstance(answer, Estimate):
            return "a distribution or a table is not one number; ask for a mean or a probability"
        if answer.low is None or answer.high is None:
            return "an approximation has no known error"
        if not math.isfinite(answer.high - answer.low) or answer.low <= 0 <= answer.high:
            return "the value may be 0 or infinite; `derivative` gives the slope of a value of 0"
        if any(node.kind in (OF_STATE, AT_A_TIME) or not self._model.continuous for node in quantiles_in(query.value)):
            return "this quantile moves in steps; ask for the chance of a value"
        return None

    def _by_adjoint(self) -> None:
        """Take the answers that are as good as solved, if the adjoint's own chain gives the same and is as accurate."""
        options = self._job.options
        params = list(dict.fromkeys(param for own in self._wanted.values() for param in own))
        most_states = min(options.max_states, max(_STATES_FACTOR * self.result.work.states, _LEAST_STATES))
        adjoint = Adjoint(self._model, params, replace(options, max_states=most_states))
        numbers, rtol = {param: k for k, param in enumerate(params)}, options.rtol or DEFAULT_RTOL
        for query, own in self._wanted.items():
            answer = self.result[query.name]
            is_solved = half_width(answer) <= DEFAULT_RTOL * abs(answer.value) and self.result.work.states
            if not (own and forward.is_plain(query.value) and (is_solved or not ir.measures_in(query.value))):
                continue
            places, values = [numbers[param] for param in own], np.array([param.value for param in own])
            with suppress(CosimlaError):  # the other ways are left
                for value, slopes, errors, is_cut in adjoint.gradients(forward.in_means(query.value)):
                    self._stop_if_late()
                    gap = abs(value - answer.value)
                    if not gap <= 2 * half_width(answer) + EXACT_RTOL * abs(value):
                        continue
                    slopes, errors = values * slopes[places], np.abs(values) * errors[places]
                    sizes = np.maximum(np.abs(slopes), _SMALL_ELASTICITY * abs(value))
                    for k in np.flatnonzero(errors <= rtol * sizes):
                        kind: Kind = "estimate" if is_cut else answer.kind
                        beyond = (gap + half_width(answer)) * is_cut  # a part of the answer that the set may not hold
                        self._found[query.name][own[k].name] = _ratio(slopes[k], errors[k] + beyond, answer, kind)
                    if np.all(errors <= min(rtol, _AIM) * sizes):
                        break

    def _in_rewards(self, query: ir.Query, param: ir.Param) -> ir.Expr | None:
        if param in self._smoothness.in_rules:
            return None
        return forward.elasticity_in_rewards(forward.in_means(query.value), param)

    def _in_derivatives(self, query: ir.Query, param: ir.Param) -> ir.Expr | None:
        """A derivative cannot clone or force its paths, nor find the long run of a model that follows real time.

        Where the moment equations close, differences of their exact answers are quicker, and more accurate.
        """
        if self._follows_time and not all(node.is_timed for node in ir.measures_in(query.value)):
            return None
        ways = {each.way for each in self.result.approaches if query.name in each.queries}
        if ways & {Way.CLONING, Way.FORCING} or ways == {Way.MOMENTS}:
            return None
        return forward.elasticity(forward.in_means(query.value), param)

    def _by_queries(self, written: Callable[[ir.Query, ir.Param], ir.Expr | None]) -> None:
        """Ask for all that can be `written` as queries in one run; or if that is refused, in a run for each query."""
        asked: dict[str, dict[str, ir.Query]] = defaultdict(dict)
        for query in self._wanted:
            for param in self._left(query):
                if elasticity := written(query, param):
                    title = f"the elasticity of {query.name} by {param.name}"
                    asked[query.name][param.name] = ir.Query(title, elasticity, query.span, least_size=1.0)

        def answer(names: Collection[str]) -> bool:
            try:
                result = self._solve(self._model, [each for name in names for each in asked[name].values()], 1)
            except CosimlaError:
                return False
            for name in names:
                for param, query in asked[name].items():
                    if _is_usable(result.results.get(query.name)):
                        self._found[name][param] = result[query.name]
            self._warn(result.warnings, result.missed_tolerance)
            return True

        if asked and not answer(list(asked)) and len(asked) > 1:
            for name in asked:
                answer([name])

    def _by_differences(self, param: ir.Param, queries: Sequence[ir.Query], parts: int) -> None:
        why = "the answer is not finite nearby"
        error = max(half_width(answer := self.result[query.name]) / abs(answer.value) for query in queries)
        error = min(error, _AIM) if self._is_only_solved else error
        for shrinking in _SHRINKINGS:
            step = differences.step_for(error) / shrinking
            try:
                runs = [self._moved(param, offset * step, queries, parts) for offset in differences.OFFSETS]
            except CosimlaError as refusal:
                why = f"nearby, {refusal.message}"
                continue
            for query in queries:
                if all(_is_usable(run.results.get(query.name)) for run in runs):
                    nearby = [run[query.name] for run in (self.result, *runs)]
                    self._found[query.name][param.name] = _from_nearby(nearby, step)
            if not (queries := [query for query in queries if param in self._left(query)]):
                doubts = [each for run in runs for each in beyond_tolerance(run.warnings)]
                if doubts and not self.result.warnings:
                    self._warn([f"with `{param.name}` moved a little, for its elasticities: {doubts[0]}"])
                return
        self._idle_params[why][param.name] = None

    def _moved(self, param: ir.Param, share: float, queries: Sequence[ir.Query], parts: int) -> Result:
        """The answers with a parameter changed by this share. All such runs have the same random numbers."""
        model = jobs.checked(jobs.at_values(self._job, {param.name: param.value * (1 + share)}))
        names = {query.name for query in queries}
        return self._solve(model, [query for query in model.queries if query.name in names], parts)

    def _solve(self, model: ir.Model, queries: Sequence[ir.Query], parts: int) -> Result:
        """A further run, which is one of so many parts of a task."""
        self._stop_if_late()
        model = replace(model, queries=tuple(queries), warnings=())
        with watching() as budgets:
            (result,) = driver.solve_together([model], self._options(parts), progress=self._progress, pool=self._pool)
        self._work += sum(budget.spent for budget in budgets)
        if result.partial:
            raise KeyboardInterrupt
        old, new = self.result.work, result.work
        work = replace(old, steps=old.steps + new.steps, paths=old.paths + new.paths)
        self.result = replace(self.result, work=work, out_of_time=self.result.out_of_time or result.out_of_time)
        return result

    def _options(self, parts: int) -> Options:
        """The options of one of so many further runs. By default those together take as many steps as the answers."""
        options = self._job.options
        if options.seconds:
            return replace(options, seconds=self._clock.left / (parts + 1))
        if not options.by_default:
            return options
        if parts == 1:
            return _WithLessWork(**vars(options))
        if self._is_only_solved:
            return replace(options, rtol=_AIM)
        return replace(options, steps=max(self._base_steps // parts, _LEAST_STEPS))

    @property
    def _is_only_solved(self) -> bool:
        """Whether the answers needed no paths, and no option limits the accuracy of further runs."""
        options = self._job.options
        return not (self._base_steps or options.paths or options.steps or options.seconds or options.has_tolerance)

    def _stop_if_late(self) -> None:
        if self._clock.left <= 0:
            raise OutOfTime

    def _warn(self, warnings: Sequence[str], missed_tolerance: bool = False) -> None:
        old = self.result
        merged = tuple(dict.fromkeys([*old.warnings, *warnings]))
        self.result = replace(old, warnings=merged, missed_tolerance=old.missed_tolerance or missed_tolerance)


def _is_usable(answer: object) -> bool:
    return isinstance(answer, Estimate) and math.isfinite(answer.value) and math.isfinite(half_width(answer))


def _from_nearby(nearby: Sequence[Estimate], step: float) -> Estimate:
    """The elasticity from differences of the answers or of their logarithms, whichever is narrower.

    The first answer is that at the parameter's own value.
    """
    plain = _ratio(*differences.scaled_slope(nearby, step), nearby[0], "estimate")
    if not (logarithms := differences.logarithms(nearby)):
        return plain
    slope, error = differences.scaled_slope(logarithms, step)
    return min(plain, Estimate("estimate", slope + 0.0, slope - error, slope + error, error / 2), key=half_width)


def _ratio(slope: float, error: float, answer: Estimate, kind: Kind) -> Estimate:
    """The elasticity, from p dX/dp with its error, and an answer X whose interval does not hold 0."""
    least, most = answer.low or answer.value, answer.high or answer.value
    ends = [float(top / bottom) + 0.0 for top in (slope - error, slope + error) for bottom in (least, most)]
    stderr = 0.0 if kind == "exact" else (max(ends) - min(ends)) / 4
    return Estimate(kind, float(slope / answer.value) + 0.0, min(ends), max(ends), stderr)
