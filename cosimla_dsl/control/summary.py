"""A finished or interrupted run as a `Result`."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

from cosimla_dsl import ir
from cosimla_dsl.advice import MoreWork
from cosimla_dsl.cautions import Doubt, MissedTolerance
from cosimla_dsl.control.advising import Adviser, Case
from cosimla_dsl.control.answers import answer, error_parts, kind_of, require_value
from cosimla_dsl.control.joining import members_of
from cosimla_dsl.control.rounds import Rounds
from cosimla_dsl.control.starts.columns import Columns
from cosimla_dsl.control.starts.questions import Questions, is_over_starts
from cosimla_dsl.control.starts.tables import Tabulator
from cosimla_dsl.diagnostics.stability import proof_of_whole
from cosimla_dsl.inference.error_terms import Basis
from cosimla_dsl.inference.estimate import FAR_FROM_GOAL, QueryEstimate
from cosimla_dsl.methods.base import Method
from cosimla_dsl.result import Answer, Checkpoint, Member, Result, Work
from cosimla_dsl.result.approach import Approach
from cosimla_dsl.result.families import short_list

_MOST_WARNINGS = 3  # of a query over several starts, whose sentinels would each say much the same
_MANY_QUERIES = 3  # or families; so many with one and the same warning share a line
_FIGURE = re.compile(r"(?<!\w)-?\d[\d,.]*(e[-+]?\d+)?")


def estimates_so_far(rounds: Rounds) -> list[QueryEstimate]:
    """The latest estimates in which every query has a value, for a run that was interrupted."""
    whole = [estimates for _, estimates in rounds.history if all(estimate.presentable for estimate in estimates)]
    return whole[-1] if whole else []


class Summary:
    """Makes the results of a run. One run may answer several points of a sweep, which then share its work evenly."""

    def __init__(
        self, rounds: Rounds, questions: Questions, estimates: list[QueryEstimate], partial: bool, adviser: Adviser
    ) -> None:
        self._rounds, self._questions, self._estimates, self._partial = rounds, questions, estimates, partial
        self._adviser = adviser
        self._columns = Columns(rounds.methods, estimates)
        self._seconds = rounds.budget.clock.elapsed
        for estimate in estimates:
            require_value(estimate, self._warnings([estimate]))

    def result(self, model: ir.Model, first: int = 0, points: int = 1) -> Result:
        """The result for one model, whose queries are those of the run from the number `first` on."""
        rounds, partial, numbers = self._rounds, self._partial, range(first, first + len(model.queries))
        options, methods, budget = rounds.options, rounds.methods, rounds.budget
        behind = {query.name: self._behind(number) for query, number in zip(model.queries, numbers, strict=True)}
        can_miss = [(name, each) for name, estimates in behind.items() for each in estimates if not each.rounding_only]
        members = members_of(model)

        warnings = [*model.warnings, *self._questions.warnings]
        warnings += [
            each for method in methods if method.context.model.timeline for each in method.context.model.warnings
        ]
        worded = {name: _distinct(self._warnings(own), several_starts=bool(own[1:])) for name, own in behind.items()}
        warnings += _with_names(worded, members)
        missed = short_list((name for name, each in can_miss if not each.meets_goal), members)
        missed_tolerance = options.has_tolerance and bool(missed) and not partial
        by_default = not (options.has_tolerance or options.steps or options.paths or partial)
        far_off = [each for _, each in can_miss if each.width > FAR_FROM_GOAL * each.goal]
        if missed_tolerance:
            warnings.append(tolerance_warning(missed, self._advice_on_tolerance([each for _, each in can_miss])))
        if rounds.sampling.cut_short:
            advice = self._adviser.worded([MoreWork(), "leave out --max-steps"], Case())
            warnings.append(f"--max-steps did not allow as many paths as --paths asked for; {advice}")
        busiest = max(methods, key=_effort, default=None)
        results = {query.name: self._answer(number) for query, number in zip(model.queries, numbers, strict=True)}
        states = sum(method.states for method in methods)
        return Result(
            model=model.name,
            estimator=options.estimator if options.estimator != "auto" else busiest.name if busiest else "exact",
            seed=options.seed or 0,
            confidence=options.confidence,
            params=dict(model.params),
            results=results,
            work=Work(states, -(-budget.steps // points), -(-budget.paths // points), self._seconds / points),
            warnings=tuple(dict.fromkeys(warnings)),
            sets=_sets(methods),
            reasons=tuple(dict.fromkeys(reason for method in methods for reason in method.reasons)),
            history=self._history() if points == 1 else (),
            missed_tolerance=missed_tolerance,
            partial=partial,
            missed_aim=by_default and bool(far_off),
            advice_on_aim=self._adviser.on_aim(far_off),
            out_of_time=budget.clock.has_decided,
            members=members,
            approaches=tuple(_approaches(methods, behind)),
            proof=proof_of_whole(model, methods),
        )

    def _warnings(self, estimates: Sequence[QueryEstimate]) -> Iterator[Doubt]:
        """Word the serious terms of some estimates."""
        for estimate in estimates:
            for term in (term for term in estimate.terms if term.serious):
                yield self._adviser.warning(term, estimate, self._rounds.methods[term.source])

    def _advice_on_tolerance(self, estimates: Sequence[QueryEstimate]) -> str:
        missed = [each for each in estimates if not each.meets_goal]
        shortfall = max(each.width / each.goal if each.goal else math.inf for each in missed)
        return self._adviser.on_tolerance(shortfall, missed)

    def _behind(self, number: int) -> list[QueryEstimate]:
        """The estimates of the plain queries that stand for one query of the model."""
        return [self._estimates[part] for part in self._questions.parts[number]]

    def _answer(self, number: int) -> Answer:
        questions, estimates = self._questions, self._behind(number)
        errors, confidence = error_parts(*estimates), self._rounds.options.confidence
        if not is_over_starts(query := questions.asked[number]):
            return replace(answer(estimates[0], questions.model), errors=errors)
        table = Tabulator(questions, self._columns, query, kind_of(*estimates), confidence)
        return replace(table.answer(), errors=errors)

    def _history(self) -> tuple[Checkpoint, ...]:
        questions = self._questions
        plain = [
            parts[0] for query, parts in zip(questions.asked, questions.parts, strict=True) if not is_over_starts(query)
        ]

        def shown(estimates: list[QueryEstimate]) -> dict[str, Answer]:
            return {
                estimates[k].query.name: answer(estimates[k], questions.model)
                for k in plain
                if estimates[k].presentable
            }

        return tuple(Checkpoint(steps, shown(earlier)) for steps, earlier in self._rounds.history)


def tolerance_warning(names: str, advice: str) -> MissedTolerance:
    return MissedTolerance("; ".join(filter(None, [f"{names}: the tolerance was missed", advice])))


def _distinct(warnings: Iterable[Doubt], several_starts: bool) -> list[Doubt]:
    """The warnings that one query shows."""
    distinct = list(dict.fromkeys(warnings))
    return distinct[:_MOST_WARNINGS] if several_starts else distinct


def _with_names(worded: Mapping[str, list[Doubt]], members: Mapping[str, Member]) -> list[Doubt]:
    """Put the queries' names before their warnings. A warning that many queries get is given once."""
    sharing: dict[Doubt, list[Sequence[str]]] = {}
    for names, text in _once_for_each_family(worded, members):
        sharing.setdefault(text, []).append(names)
    return [
        text.about(names, f"{short_list(names, members)}: {text}")
        for text, groups in sharing.items()
        for names in ([[*chain(*groups)]] if len(groups) >= _MANY_QUERIES else groups)
    ]


def _once_for_each_family(
    worded: Mapping[str, list[Doubt]], members: Mapping[str, Member]
) -> Iterator[tuple[Sequence[str], Doubt]]:
    """Each warning with its queries. Members of a family share a warning that differs only in its figures."""
    alike: dict[tuple[str, str], list[tuple[str, Doubt]]] = {}
    for name, texts in worded.items():
        for text in texts:
            key = (members[name].family, _FIGURE.sub("", text)) if name in members else (name, text)
            alike.setdefault(key, []).append((name, text))
    for group in alike.values():
        names, versions = zip(*group, strict=True)
        whose = f" (the figures are those of {names[-1]})" if len(set(versions)) > 1 else ""
        yield names, versions[-1].about(names, versions[-1] + whose)


def _approaches(methods: Sequence[Method], behind: Mapping[str, list[QueryEstimate]]) -> Iterator[Approach]:
    """What each method has done, and for which queries. `behind` has the estimates that make up each query."""
    for number, method in enumerate(methods):
        served = [(name, each) for name, estimates in behind.items() for each in estimates if number in each.sources]
        terms = (term for _, each in served for term in each.findings if term.source == number)
        is_proved = all(term.basis is Basis.PROVED for term in terms)
        if names := tuple(dict.fromkeys(name for name, _ in served)):
            yield Approach(method.way, method.solved_states, is_proved, names)


def _sets(methods: Sequence[Method]) -> str:
    return "; ".join(dict.fromkeys(method.description for method in methods))


def _effort(method: Method) -> tuple[int, float]:
    """A key by which the busiest method is the largest: the steps on its compiled model, and then its own work."""
    return method.context.meter.steps * bool(len(method.costs)), method.steps * method.step_work
