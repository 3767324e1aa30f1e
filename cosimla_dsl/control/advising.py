"""Words the pieces of advice that one run can follow, with the values to set."""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.advice import Advice, MoreStates, MoreSteps, MoreWork, Use, WithSet, WithTilt, alternatives, rounded_up
from cosimla_dsl.cautions import Doubt
from cosimla_dsl.control.grouping import Group, group_measures
from cosimla_dsl.control.starts.questions import Questions
from cosimla_dsl.diagnostics.wording import warning_for
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, ErrorTerm
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.languages import format_of
from cosimla_dsl.measures import KINDS
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods import settings
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.selection import offers
from cosimla_dsl.options import MOST_STATES, MOST_WORK, Options
from cosimla_dsl.simulation.budget import Budget

# The estimators that are named when any will do. The others are for study, or give no interval.
_EVERYDAY = "auto", "cosimla", "exact", "semi-regen", "regen", "time-average", "simulation", "multilevel"
_FAR_LONGER = 10.0  # so many times the work make an interval a third as wide
_FEW_STEPS = 1e8  # stand for the work of a run that has not counted any
_PRACTICAL_STEPS = 1e11  # they take about an hour. A run that needs more is no practical advice


class Case(NamedTuple):
    """What some advice is about: one estimate and the method that has gone wrong, or else the whole run."""

    estimate: QueryEstimate | None = None
    method: Method | None = None
    lengthening: float = USUAL_LENGTHENING


class Adviser:
    """The advice for one run of a model. `given` are the options as the user gave them, with nothing filled in."""

    def __init__(self, model: ir.Model, given: Options) -> None:
        self.model, self._given = model, given
        self.budget = Budget(given)  # that of the run, once it has one
        self._needs_shared_starts = False
        self._for_all: dict[tuple[str, Method | None], bool] = {}
        self._verdicts: dict[Hashable, bool] = {}

    def follow(self, questions: Questions) -> None:
        """From now on, advise on the plain queries that stand for the model's."""
        self.model, self._needs_shared_starts = questions.model, questions.needs_shared_starts

    def advise(self, error: CosimlaError) -> None:
        """Give an error the hint that suits this run."""
        if error.advice:
            error.set_hint(self.worded(error.advice, Case()))

    def warning(self, term: ErrorTerm, estimate: QueryEstimate, method: Method) -> Doubt:
        """What a serious term of an estimate means, and what to do about it. The term is one of this method."""
        case = Case(estimate, method, _at_least_usual(term.lengthening))
        return warning_for(term, lambda pieces: self.worded(pieces, case))

    def on_tolerance(self, shortfall: float, estimates: Collection[QueryEstimate] = ()) -> str:
        """The advice for half-widths that are up to `shortfall` times their goals."""
        # The error falls as the root of the work, and twice that work leaves room for chance.
        case = Case(lengthening=_at_least_usual(2 * shortfall * shortfall))
        pieces: list[Advice] = [MoreWork()] if self._is_practical(case.lengthening) else []
        if any(not each.simulated for each in estimates):
            pieces.append(MoreStates())
        if near_zero := [each.width for each in estimates if each.size <= each.width < math.inf]:
            pieces.append(f"give --atol {rounded_up(max(near_zero))} for a value near 0")
        elif shortfall < math.inf:
            pieces.append(f"settle for {self._scaled_tolerance(shortfall)}")
        return self.worded(pieces, case)

    def on_aim(self, far_off: Collection[QueryEstimate]) -> str:
        """The advice for a run that was given no tolerance, and whose estimates `far_off` are far from its own aim."""
        pieces: list[Advice] = [MoreWork()]
        if any(not each.simulated for each in far_off):
            pieces.append(MoreStates())
        return self.worded(pieces, Case(lengthening=_FAR_LONGER))

    def worded(self, pieces: Iterable[Advice], case: Case) -> str:
        """Join those of the pieces that can be followed. The text is empty if none can."""
        return alternatives(filter(None, (self._piece(piece, case) for piece in pieces)))

    def _piece(self, piece: Advice, case: Case) -> str | None:
        match piece:
            case Use():
                return self._other_estimators(piece, case)
            case WithSet():
                return self._with_rows(piece, case)
            case MoreSteps():
                return self._longer_sample(case)
            case MoreWork():
                return self._higher_limit(case.lengthening, piece.at_least, piece.seconds)
            case MoreStates():
                states = min(int(USUAL_LENGTHENING * self._given.max_states), MOST_STATES)
                return f"allow more states with --max-states {states}" if states > self._given.max_states else None
        return piece

    # More work.

    def _longer_sample(self, case: Case) -> str | None:
        given, factor, estimate = self._given, case.lengthening, case.estimate
        if (estimate and not estimate.simulated) or not self._is_practical(factor):
            return None
        if self.budget.clock.has_decided and given.seconds:
            return self._higher_limit(factor)
        steps = factor * (given.steps or max(self.budget.steps, 1))
        if given.paths:
            setting = f"--paths {_count(factor * given.paths)}"
        elif not (given.steps or (estimate and estimate.meets_goal)):
            return self._higher_limit(factor)
        elif estimate and given.has_tolerance:  # it was met, so only a finer one makes the run go on
            reached = estimate.width / estimate.goal if estimate.width else 1.0
            setting = self._scaled_tolerance(reached / math.sqrt(factor) / 2)  # the 2 allows for rounding up
        else:
            setting = f"--steps {_count(steps)}"
        limit = f" --max-steps {_count(steps)}" if given.max_steps and given.max_steps < steps else ""
        return f"simulate more with {setting}{limit}"

    def _is_practical(self, lengthening: float) -> bool:
        return lengthening <= USUAL_LENGTHENING or lengthening * (self.budget.steps or _FEW_STEPS) <= _PRACTICAL_STEPS

    def _scaled_tolerance(self, factor: float) -> str:
        tolerances = {"--rtol": self._given.rtol, "--atol": self._given.atol}
        return " ".join(f"{flag} {rounded_up(factor * value)}" for flag, value in tolerances.items() if value)

    def _higher_limit(self, factor: float, at_least: float = 0.0, seconds: float = 0.0) -> str:
        given, budget = self._given, self.budget
        if given.seconds and (budget.clock.has_decided or not given.counts_steps):
            return f"allow more time with --seconds {rounded_up(max(factor * given.seconds, seconds))}"
        steps = max(factor * max(budget.most_steps, budget.steps), at_least)
        return f"allow more work with --max-steps {_count(steps)}"

    # Other methods.

    def _other_estimators(self, piece: Use, case: Case) -> str | None:
        ran = self._given.estimator, case.method and case.method.name
        able = [name for name in piece.estimators or _EVERYDAY if name not in ran and self._serves(name, case)]
        if not able:
            return None
        for_all = [name for name in able if self._serves_all(name, case.method)]
        return str(Use(*(for_all or able), purpose=piece.purpose)) + ("" if for_all else " for this query alone")

    def _with_rows(self, piece: WithSet, case: Case) -> str | None:
        """A truncation set and a tilt are written in the model, and are of use to `cosimla`."""
        is_timed = any(own[0].horizon.timed for own in self._measures_of(case).values())
        if isinstance(piece, WithTilt) and (is_timed or self.model.has_tilt):
            return None
        is_chain = all(format_of(rule.span.source.name) == "chain" for rule in self.model.rules[:1])
        if not (is_chain and self._serves("cosimla", case)):
            return None
        if self._given.estimator == "cosimla" or (self._given.estimator == "auto" and not is_timed):
            return piece.text
        alone = "" if self._serves_all("cosimla", case.method) else " for this query alone"
        return f"{piece.text}, and use it with --estimator cosimla{alone}"

    def _serves(self, estimator: str, case: Case) -> bool:
        """Whether the run would be accepted with this estimator and the user's other options."""
        if self._needs_shared_starts and not offers(replace(self._given, estimator=estimator), Need.SEVERAL_STARTS):
            return False
        context = case.method.context if case.method else None
        return all(self._verdict(number, own, estimator, context) for number, own in self._measures_of(case).items())

    def _serves_all(self, estimator: str, method: Method | None) -> bool:
        """Whether the estimator would serve every query. Each query with a warning asks that, so it is cached."""
        if (estimator, method) not in self._for_all:
            self._for_all[estimator, method] = self._serves(estimator, Case(method=method))
        return self._for_all[estimator, method]

    def _verdict(self, number: int, measures: Sequence[Measure], estimator: str, context: Context | None) -> bool:
        """Whether the estimator would accept these measures of one group. Only their kinds matter, so it is cached."""
        if (key := (number, frozenset(map(type, measures)), estimator, context)) not in self._verdicts:
            part, options = self._groups[number].model, replace(self._given, estimator=estimator)
            self._verdicts[key] = settings.accepts(self.model, part, measures, options, context)
        return self._verdicts[key]

    def _measures_of(self, case: Case) -> Mapping[int, Sequence[Measure]]:
        """The measures of the case, by the numbers of their groups."""
        if not case.estimate:
            return {number: group.measures for number, group in enumerate(self._groups)}
        found = defaultdict(list)
        for number, measure in map(self._places.__getitem__, ir.measures_in(case.estimate.query.value)):
            found[number].append(measure)
        return found

    @cached_property
    def _groups(self) -> list[Group]:
        """The slices of the model as it is written, which no estimator has had a say in."""

        def unchanged(
            model: ir.Model, nodes: Sequence[ir.Measure], *, of_jobs: bool = False
        ) -> tuple[ir.Model, list[ir.Measure], str]:
            return model, list(nodes), ""

        return group_measures(self.model, lambda node, model: KINDS[node.kind](node, model), unchanged, {})

    @cached_property
    def _places(self) -> dict[ir.Measure, tuple[int, Measure]]:
        return {each.leaf: (number, each) for number, group in enumerate(self._groups) for each in group.measures}


def _at_least_usual(lengthening: float) -> float:
    """An infinite lengthening says only that the need is unknown."""
    return max(lengthening, USUAL_LENGTHENING) if lengthening < math.inf else USUAL_LENGTHENING


def _count(number: float) -> str:
    return rounded_up(min(number, MOST_WORK))
