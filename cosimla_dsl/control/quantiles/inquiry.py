"""Answers a model whose queries hold quantiles: the other measures in one run, and then the searches side by side."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cosimla_dsl import ir
from cosimla_dsl.cautions import beyond_tolerance
from cosimla_dsl.control.advising import Adviser
from cosimla_dsl.control.attempts import AFTER_INTERRUPTION, INTERRUPTED
from cosimla_dsl.control.joining import joined, members_of, total_work
from cosimla_dsl.control.quantiles.composition import Part, composed, parts_of
from cosimla_dsl.control.quantiles.search import Request, Search, Steps
from cosimla_dsl.control.summary import tolerance_warning
from cosimla_dsl.errors import BudgetError, CosimlaError
from cosimla_dsl.inference.estimate import DEFAULT_RTOL, FAR_FROM_GOAL
from cosimla_dsl.ir.quantiles import Quantile, quantiles_in
from cosimla_dsl.options import Options
from cosimla_dsl.result import Answer, Estimate, Result, Work
from cosimla_dsl.result.approach import Approach
from cosimla_dsl.result.families import short_list
from cosimla_dsl.simulation.wall_clock import WallClock

Run = Callable[[Sequence[ir.Model], Options], list[Result]]  # answers models that differ only in their queries

_TIME_SHARE, _PLAIN_TIME_SHARE = 0.7, 0.5  # of the --seconds that are left, for one round; and for the other measures
_LOCATING_SHARE, _FEWEST = 8, 100  # a round that only locates a quantile gets one part in so many of --steps or --paths
_WORK_SHARE = 0.3  # of the default work, for one round. Only the last few use it up
_SEEDS = 2**63


@dataclass(frozen=True)
class _Aimed(Options):
    """The options of a round, if the user gave no aim. It may have an aim, but only a part of the work."""

    @property
    def work_share(self) -> float:
        return _WORK_SHARE

    @property
    def has_tolerance(self) -> bool:
        return False


class Inquiry:
    """The runs for one model. The `options` have their seed."""

    def __init__(self, model: ir.Model, options: Options, run: Run) -> None:
        self._model, self._options, self._run = model, options, run
        self._owners = {node: query for query in reversed(model.queries) for node in quantiles_in(query.value)}
        self._searches = {
            node: Search(Quantile(model, node), options, self._marks(node)) for node in reversed(self._owners)
        }
        self._composite = [query for query in model.queries if quantiles_in(query.value)]
        self._plain: Result | None = None  # of the queries with no quantile
        self._measured: dict[ir.Expr, Result] = {}  # for the parts of the others that hold none
        self._runs: list[list[Result]] = []
        self._clock = self._whole_time = WallClock(options.seconds)
        self._out_of_time = self._is_interrupted = False
        self._refusal: BudgetError | None = None  # what has ended the searches before each had a value

    def result(self) -> Result:
        try:
            self._answer_the_rest()
            self._search(self._searches)
            self._search(self._tightened())
            self._stop_if_interrupted()
        except KeyboardInterrupt:
            self._is_interrupted = True
            self._search_roughly()
        except BudgetError as error:
            self._refusal = error
        if not any(map(self._is_answered, self._model.queries)):
            raise self._refusal or KeyboardInterrupt
        return self._summary()

    def _marks(self, node: ir.Measure) -> list[float]:
        """The marks of the queries that hold a quantile, if each is that quantile alone and has some."""
        users = [query for query in self._model.queries if node in quantiles_in(query.value)]
        marks = [self._options.marks(query.family or query.name) if query.value is node else () for query in users]
        return [mark for each in marks for mark in each] if all(marks) else []

    def _search_roughly(self) -> None:
        """After Ctrl-C, take a moment for the quantiles that have no value yet. A second Ctrl-C ends that too."""
        if self._whole_time.elapsed < AFTER_INTERRUPTION:
            return
        self._options, self._clock = replace(self._options, seconds=AFTER_INTERRUPTION), WallClock(AFTER_INTERRUPTION)
        with suppress(KeyboardInterrupt, BudgetError):
            self._search(node for node, search in self._searches.items() if math.isnan(search.value))

    def _is_answered(self, query: ir.Query) -> bool:
        if not (nodes := quantiles_in(query.value)):
            return bool(self._plain and query.name in self._plain.results)
        has_parts = all(part in self._measured for part in parts_of(query.value))
        return has_parts and not any(math.isnan(self._searches[node].value) for node in nodes)

    @property
    def _has_answers(self) -> bool:
        return not any(math.isnan(search.value) for search in self._searches.values())

    def _answer_the_rest(self) -> None:
        plain = tuple(query for query in self._model.queries if not quantiles_in(query.value))
        parts = {part: query for query in self._composite for part in parts_of(query.value)}
        models = [self._asking(query, part) for part, query in parts.items()]
        models += [replace(self._model, queries=plain)] if plain else []
        if models:
            options = replace(self._options, seconds=self._seconds(_PLAIN_TIME_SHARE))
            self._runs.append(results := self._run(models, options))
            self._plain = results[-1] if plain else None
            self._measured = dict(zip(parts, _all_answered(results[: len(parts)]), strict=True))

    def _search(self, nodes: Iterable[ir.Measure]) -> None:
        """Take these searches through their rounds. Requests of one sort share a run."""
        steps = {node: self._searches[node].steps() for node in nodes}
        requests = {node: request for node in steps if (request := next(steps[node], None))}
        while requests and not self._is_spent():
            self._stop_if_interrupted()
            by_sort: dict[tuple[bool, bool], dict[ir.Measure, Request]] = defaultdict(dict)
            for node, request in requests.items():
                by_sort[request.is_last, request.sought is None][node] = request
            batch = by_sort[min(by_sort)]  # a last request waits for the others, so that they can share its run
            if not (results := self._round(batch)):
                return
            for node, request in batch.items():
                del requests[node]
                own, results = results[: len(request.queries)], results[len(request.queries) :]
                requests |= _next_request(node, steps[node], own)

    def _stop_if_interrupted(self) -> None:
        """A run that has taken Ctrl-C returns what it has so far. No other may follow it."""
        if self._runs and self._runs[-1][0].partial and not self._is_interrupted:
            raise KeyboardInterrupt

    def _is_spent(self) -> bool:
        """Whether the time or the steps that the user allows are used up, and every search has something to show."""
        self._out_of_time |= self._clock.left <= 0
        return self._has_answers and (self._out_of_time or self._work.steps >= (self._options.max_steps or math.inf))

    def _round(self, batch: dict[ir.Measure, Request]) -> list[Result]:
        """Run some requests. Return nothing if the time has run out, and earlier answers can serve."""
        models = [
            self._asking(self._owners[node], each, request.sought)
            for node, request in batch.items()
            for each in request.queries
        ]
        options = self._options_for(list(batch.values()))
        clock = WallClock(options.seconds)
        try:
            self._runs.append(results := self._run(models, options))
            _all_answered(results)
        except CosimlaError:
            if clock.left > 0 or not self._has_answers:
                raise
            self._out_of_time, results = True, []
        return results

    def _options_for(self, requests: Sequence[Request]) -> Options:
        given = self._options
        seed = ((given.seed or 0) + len(self._runs)) % _SEEDS  # not that of the sample which chose the thresholds
        options = replace(given, seed=seed, seconds=self._seconds(_TIME_SHARE), prove=False)
        if requests[0].is_last:
            return options
        if given.steps or given.paths:
            return replace(options, steps=_part_of(given.steps), paths=_part_of(given.paths))
        if given.max_steps:
            left = given.max_steps - self._work.steps
            options = replace(options, max_steps=max(left, _part_of(given.max_steps) or 1))
        atol = min(each.error for each in requests)
        options = replace(options, atol=atol, rtol=min(each.error / (each.sought or 1.0) for each in requests))
        return options if given.has_tolerance else _Aimed(**vars(options))

    def _seconds(self, share: float) -> float | None:
        return self._options.seconds and share * max(self._clock.left, self._options.seconds / 8)

    def _asking(self, query: ir.Query, value: ir.Expr, sought: float | None = None) -> ir.Model:
        """The model with one query, whose messages have the name of the user's."""
        return replace(self._model, queries=(ir.Query(query.name, value, query.span, sought=sought),))

    def _tightened(self) -> list[ir.Measure]:
        """Lower the goals of the quantiles whose errors a query's arithmetic magnifies, and return them."""
        nodes = []
        for query in (query for query in self._composite if 1 < self._shortfall(query) < math.inf):
            factor = 2 * self._shortfall(query)
            for node in quantiles_in(query.value):
                search = self._searches[node]
                width = max(search.value - search.low, search.high - search.value)
                if search.meets_goal and width > 0:
                    search.rtol, search.atol = 0.0, width / factor
                    nodes.append(node)
        return nodes

    def _answer(self, query: ir.Query) -> Estimate:
        known: dict[ir.Expr, Part] = {node: Part.of(result) for node, result in self._measured.items()}
        known |= {node: Part(each.value, each.low, each.high, each.grounds) for node, each in self._searches.items()}
        return composed(self._model, query, known, self._options.confidence)

    def _shortfall(self, query: ir.Query) -> float:
        """A query's half-width, as a multiple of its goal."""
        options, answer = self._options, self._answer(query)
        if answer.low is None or answer.high is None or answer.low == answer.high:
            return 0.0
        if answer.high - answer.low == math.inf:
            return math.inf
        if isinstance(query.value, ir.Measure) and self._searches[query.value].meets_goal:
            return 0.0
        rtol = (options.rtol or 0.0) if options.has_tolerance else DEFAULT_RTOL
        goal = max(rtol * abs(answer.value), options.atol or 0.0)
        return max(answer.value - answer.low, answer.high - answer.value) / goal if goal else math.inf

    @property
    def _work(self) -> Work:
        works = [result.work for results in self._runs for result in results]
        return total_work(works, self._whole_time.elapsed)

    def _approaches(self, query: ir.Query) -> list[Approach]:
        """What was solved and simulated in the runs that a query's answer rests on."""
        grounds = [each for node in quantiles_in(query.value) for each in self._searches[node].grounds]
        grounds += [self._measured[node] for node in parts_of(query.value)]
        return [each._replace(queries=(query.name,)) for result in grounds for each in result.approaches]

    def _summary(self) -> Result:
        options, plain, model = self._options, self._plain, self._model
        composite = [query for query in self._composite if self._is_answered(query)]
        answers: dict[str, Answer] = {query.name: self._answer(query) for query in composite}
        grounds = [*self._measured.values(), *(each for search in self._searches.values() for each in search.grounds)]
        warnings = [text for result in grounds for text in beyond_tolerance(result.warnings)]
        shortfalls = {query.name: self._shortfall(query) for query in composite}
        out_of_time = self._out_of_time or any(results[0].out_of_time for results in self._runs)
        can_miss = options.has_tolerance and not self._is_interrupted
        missed = short_list((name for name, each in shortfalls.items() if each > 1 and can_miss), members_of(model))
        if missed:
            adviser = Adviser(model, options)
            adviser.budget.clock.has_decided = out_of_time
            warnings.append(tolerance_warning(missed, adviser.on_tolerance(max(shortfalls.values()))))
        by_default = not (options.has_tolerance or options.steps or options.paths or self._is_interrupted)
        shown = [plain, *grounds] if plain else grounds
        searched = replace(
            shown[0],
            results=answers,
            warnings=tuple(warnings),
            approaches=tuple(each for query in composite for each in self._approaches(query)),
            reasons=tuple(reason for each in grounds for reason in each.reasons),
            missed_tolerance=bool(missed),
            missed_aim=by_default and max(shortfalls.values(), default=0.0) > FAR_FROM_GOAL,
            unanswered={},
        )
        error = self._refusal or INTERRUPTED
        explained = plain.unanswered if plain else {}
        lacking = [query for query in model.queries if not self._is_answered(query) and query.name not in explained]
        result = joined(model, [*filter(None, [plain]), searched], {each.name: error for each in lacking}, shown[0])
        return replace(
            result,
            seed=options.seed or 0,
            work=self._work,
            sets=max((each.sets for each in shown), key=len),
            missed_tolerance=can_miss and (result.missed_tolerance or bool(lacking)),
            out_of_time=out_of_time and not self._is_interrupted,
            partial=self._is_interrupted,
        )


def _all_answered(results: Sequence[Result]) -> Sequence[Result]:
    for reason in (reason for result in results for reason in result.unanswered.values()):
        raise BudgetError(reason)
    return results


def _part_of(budget: int | None) -> int | None:
    return budget and min(max(budget // _LOCATING_SHARE, _FEWEST), budget)


def _next_request(node: ir.Measure, steps: Steps, results: Sequence[Result]) -> dict[ir.Measure, Request]:
    with suppress(StopIteration):
        return {node: steps.send(results)}
    return {}
