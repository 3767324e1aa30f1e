"""Answers a model whose queries hold quantiles: the other measures in one run, and then the searches side by side."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cosimla_dsl import ir
from cosimla_dsl.control.quantiles.composition import Part, composed, parts_of
from cosimla_dsl.control.quantiles.search import Request, Search, Steps
from cosimla_dsl.control.summary import TOLERANCE_MISSED, tolerance_warning
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.estimate import DEFAULT_RTOL, FAR_FROM_GOAL
from cosimla_dsl.ir.quantiles import Quantile, quantiles_in
from cosimla_dsl.options import Options
from cosimla_dsl.result import Answer, Estimate, Member, Result, Work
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
        self._searches = {node: Search(Quantile(model, node), options) for node in reversed(self._owners)}
        self._composite = [query for query in model.queries if quantiles_in(query.value)]
        self._plain: Result | None = None  # of the queries with no quantile
        self._measured: dict[ir.Expr, Result] = {}  # for the parts of the others that hold none
        self._runs: list[list[Result]] = []
        self._clock, self._out_of_time = WallClock(options.seconds), False

    def result(self) -> Result:
        self._answer_the_rest()
        try:
            self._search(self._searches)
            self._search(self._tightened())
            self._stop_if_interrupted()
        except KeyboardInterrupt:
            if not self._has_answers:
                raise
            return replace(self._summary(), partial=True, missed_tolerance=False, missed_aim=False)
        return self._summary()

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
            self._measured, self._plain = dict(zip(parts, results, strict=False)), results[-1] if plain else None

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
        if self._runs and self._runs[-1][0].partial:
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
        except CosimlaError:
            if clock.left > 0 or not self._has_answers:
                raise
            self._out_of_time, results = True, []
        return results

    def _options_for(self, requests: Sequence[Request]) -> Options:
        given = self._options
        seed = ((given.seed or 0) + len(self._runs)) % _SEEDS  # not that of the sample which chose the thresholds
        options = replace(given, seed=seed, seconds=self._seconds(_TIME_SHARE))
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
        steps, paths = sum(each.steps for each in works), sum(each.paths for each in works)
        return Work(max((each.states for each in works), default=0), steps, paths, self._clock.elapsed)

    def _summary(self) -> Result:
        options, plain, queries = self._options, self._plain, self._model.queries
        answers: dict[str, Answer] = {query.name: self._answer(query) for query in self._composite}
        answers |= plain.results if plain else {}
        members = {query.name: Member(query.family, dict(query.indices)) for query in queries if query.family}
        grounds = [*self._measured.values(), *(each for search in self._searches.values() for each in search.grounds)]
        warnings = [*(plain.warnings if plain else ())]
        warnings += [text for result in grounds for text in result.warnings if TOLERANCE_MISSED not in text]
        shortfalls = {query.name: self._shortfall(query) for query in self._composite}
        out_of_time = self._out_of_time or any(results[0].out_of_time for results in self._runs)
        missed = short_list((name for name, each in shortfalls.items() if each > 1 and options.has_tolerance), members)
        warnings += [tolerance_warning(missed, out_of_time)] if missed else []
        by_default = not (options.has_tolerance or options.steps or options.paths)
        shown = [plain, *grounds] if plain else grounds
        return replace(
            shown[0],
            seed=options.seed or 0,
            results={query.name: answers[query.name] for query in queries},
            work=self._work,
            warnings=tuple(dict.fromkeys(warnings)),
            sets=max((each.sets for each in shown), key=len),
            reasons=tuple(dict.fromkeys(reason for each in shown for reason in each.reasons)),
            history=(),
            missed_tolerance=bool(missed or (plain and plain.missed_tolerance)),
            missed_aim=bool(plain and plain.missed_aim) or (by_default and max(shortfalls.values()) > FAR_FROM_GOAL),
            out_of_time=out_of_time,
            members=members,
        )


def _part_of(budget: int | None) -> int | None:
    return budget and min(max(budget // _LOCATING_SHARE, _FEWEST), budget)


def _next_request(node: ir.Measure, steps: Steps, results: Sequence[Result]) -> dict[ir.Measure, Request]:
    with suppress(StopIteration):
        return {node: steps.send(results)}
    return {}
