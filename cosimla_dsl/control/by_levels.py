"""Answers long-run queries from the few states that `levels` proves to be enough, with no kernel and no round.

It is tried before the general methods, and gives way to them unless every answer is exact.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.control.answers import answer, error_parts
from cosimla_dsl.control.bounds import QueryBounds
from cosimla_dsl.control.grouping import Group
from cosimla_dsl.control.joining import members_of
from cosimla_dsl.control.queries import ROUNDING, combine
from cosimla_dsl.control.starts.questions import Questions, is_over_starts
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.inference.interval import Noise
from cosimla_dsl.inference.law import Law
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.levels import Unproved
from cosimla_dsl.levels.beyond import Beyond, Growth
from cosimla_dsl.levels.cut import Cut, Levels
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.distribution import LongRunLaw, with_names
from cosimla_dsl.measures.mean import Mean
from cosimla_dsl.measures.variance import Variance
from cosimla_dsl.options import Options
from cosimla_dsl.result import Result, Work
from cosimla_dsl.result.approach import Approach, Way
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.wall_clock import WallClock

if TYPE_CHECKING:
    from cosimla_dsl.levels.stationary import Enclosure

_HEIGHTS = 256, 1024, 4096, 16384  # the levels of each try; fewer than the first would save no time
_MOST_ENTRIES = 1 << 18  # states times rules: some hundredths of a second, which may be in vain
_NEGLIGIBLE_MASS = 1e-30  # above the top; a chain with more is seldom worth solving
_LEAST_LISTED = 1e-300  # a law is listed down to this probability, which takes about twice the levels


def result_by_levels(
    questions: Questions, groups: Sequence[Group], options: Options, clock: WallClock
) -> Result | None:
    """The result of the run; or None, if the general methods have to give it."""
    model = questions.model
    if not (groups and _suits(questions, groups, options)):
        return None
    if 0 < sum(all(each.high is not None for each in group.model.variables) for group in groups) < len(groups):
        # A measure of the phase alone has a finite slice, and costs next to nothing beside those of the level.
        groups = [Group(model, [type(each)(each.leaf, model) for group in groups for each in group.measures])]
    with suppress(Unproved, FloatingPointError, OverflowError), np.errstate(all="raise", under="ignore"):
        for solved in zip(*(_solutions(group, options.max_states) for group in groups), strict=False):
            if not all(each.reaches_far_enough for each in solved):
                continue
            estimates = list(_estimates(model, solved, options))
            if all(map(_is_sharp, estimates)):
                return _result(questions, solved, estimates, options, clock)
            if any(each.solver_error > each.solver_allowance for each in estimates):
                break  # more levels would not lessen the rounding
    return None


def _suits(questions: Questions, groups: Sequence[Group], options: Options) -> bool:
    """Whether only numbers and laws of the long run are wanted, from one start, and the user has left the way open."""
    model = questions.model
    asks_for_paths = options.asks_for_paths or options.allocation
    if options.estimator != "auto" or asks_for_paths or options.importance != "off" or options.interval != "clt":
        return False
    if model.truncation or model.regeneration or questions.origins:
        return False
    # A bound such as `S>=1` may turn on a probability below any error.
    if any(query.bound or is_over_starts(query) for query in questions.asked):
        return False
    return all(type(measure) in (Mean, Variance, LongRunLaw) for group in groups for measure in group.measures)


def _solutions(group: Group, most_states: int) -> Iterator[_Solved]:
    """The group's measures on ever more levels, of which the first have too little above them to matter."""
    levels = Levels(group.model)
    most_states = min(most_states, _MOST_ENTRIES // len(group.model.rules))
    has_law = any(measure.labels for measure in group.measures)
    for height in (2 * each if has_law else each for each in _HEIGHTS):
        if height <= levels.initial_height or height * len(levels.phases) > most_states:
            continue
        beyond = Beyond(levels, int(levels.bottom) + height - 1)
        if not beyond.drifts_down:
            continue
        cut = Cut(levels, height)
        degree = max(beyond.rate.degree, *(_degree_of(measure, beyond) for measure in group.measures))
        if (mass := beyond.mass(cut, degree)) <= _NEGLIGIBLE_MASS:
            yield _Solved(group, cut, beyond, mass)


def _degree_of(measure: Measure, beyond: Beyond) -> float:
    """The degree of growth of the function whose mean a measure takes."""
    return measure.reward_power * beyond.growth(measure.node.args[0]).degree if measure.reward_power else 0.0


class _Solved:
    """The measures of one group, from one cut chain."""

    def __init__(self, group: Group, cut: Cut, beyond: Beyond, mass: float) -> None:
        from cosimla_dsl.levels.stationary import Stationary  # late, since LAPACK takes a while to import

        self.group, self.cut, self._beyond = group, cut, beyond
        self._stationary = Stationary(cut, mass, beyond.rate)
        cut.verify([0, int(np.argmax(self._stationary.law)), cut.size - 1])
        self._numbers = {measure.leaf: self._number(measure) for measure in group.measures}

    @property
    def reaches_far_enough(self) -> bool:
        """Whether each law is listed to its end, and the states above the top matter less to a measure than rounding.

        A query's slopes cannot tell that: those of a product or a `max` may be 0 while a measure is far from known.
        """
        at_top = self._stationary.law[self.cut.level == self.cut.top].sum()
        if at_top > _LEAST_LISTED and any(measure.labels for measure in self.group.measures):
            return False
        return all(each.left_out <= each.rounding for each in self._numbers.values())

    def value(self, measure: Measure) -> Value:
        """A measure's value, which leaves its errors on the tape."""
        value, rounding, left_out = self._numbers[measure.leaf]

        def backward(gradient: float, tape: Tape) -> None:
            tape.solver_error += abs(float(gradient)) * rounding
            tape.terms[Cause.CLOSED_OFF].append(abs(float(gradient)) * left_out)

        return Value(value, backward)

    def _number(self, measure: Measure) -> Enclosure:
        """A mean or a variance; or for a law, its total of 1."""
        if measure.labels:
            return self._stationary.total
        f = measure.node.args[0]
        values, growth = self.cut.values(f), self._beyond.growth(f)
        mean = self._stationary.mean(values, growth)
        if isinstance(measure, Mean):
            return mean
        centred = growth.plus(Growth(abs(mean.value)))
        spread = self._stationary.mean((values - mean.value) ** 2, centred.times(centred))
        return spread._replace(rounding=spread.rounding + (mean.rounding + mean.left_out) ** 2)

    def law(self, measure: Measure) -> Law:
        cut, law = self.cut, self._stationary.law
        for label in measure.labels:
            self._beyond.require_value(label)
        possible = law > 0
        first, second = cut.values(measure.labels[0])[possible], cut.values(measure.labels[-1])[possible]
        if not np.isfinite([first, second]).all():
            raise Unproved
        pairs, places = np.unique(first + 1j * second, return_inverse=True)  # complex numbers are sorted as pairs
        may_leave = (cut.level + cut.rises.max(axis=0) > cut.top)[possible]
        values, masses = np.column_stack([pairs.real, pairs.imag]), np.bincount(places, law[possible]).astype(float)
        found = Law(values, masses, 0.0, np.bincount(places, may_leave) > 0, 0.0, self._stationary.total.rounding)
        return with_names(found, measure.node, len(measure.labels))

    @property
    def reasons(self) -> Iterator[str]:
        levels = self.cut.levels
        yield from self.group.reasons
        name = levels.model.variables[levels.variable].name
        yield f"nothing is simulated, because the drift proves that states with {name} > {self.cut.top} cannot matter"


def _estimates(model: ir.Model, solved: Sequence[_Solved], options: Options) -> Iterator[QueryEstimate]:
    owners = {measure.leaf: (k, measure) for k, each in enumerate(solved) for measure in each.group.measures}
    values = {leaf: solved[k].value(measure) for leaf, (k, measure) in owners.items()}
    slices = [each.cut.levels for each in solved]
    ranges = {leaf: measure.bounds(slices[k].model, slices[k].domains) for leaf, (k, measure) in owners.items()}
    bounds = QueryBounds(model, ranges)
    for query in model.queries:
        value = combine(model, query.value, values)
        if not np.isfinite(value.data):
            raise Unproved
        tape = Tape.of(value)
        sources = sorted({owners[leaf][0] for leaf in ir.measures_in(query.value)})
        rounding = tape.solver_error + (max(value.rounding, ROUNDING * abs(value.data)) if sources else 0.0)
        estimate = QueryEstimate(query, options, float(value.data), sources, False, False, rounding, [], Noise())
        left_out = ErrorTerm(Cause.CLOSED_OFF, sum(tape.terms[Cause.CLOSED_OFF]), Basis.PROVED)
        estimate = replace(estimate, bounds=bounds.of(query.value), findings=(left_out,))
        if isinstance(query.value, ir.Measure) and query.value.is_law:
            k, measure = owners[query.value]
            estimate = replace(estimate, is_law=True, law=solved[k].law(measure))
        yield estimate


def _is_sharp(estimate: QueryEstimate) -> bool:
    """Whether its whole error is as small as that of a chain which is solved whole."""
    return estimate.fixed_error <= estimate.solver_allowance * (estimate.law.scale if estimate.law else 1.0)


def _result(
    questions: Questions, solved: Sequence[_Solved], estimates: list[QueryEstimate], options: Options, clock: WallClock
) -> Result:
    model = questions.model
    served = [tuple(each.query.name for each in estimates if k in each.sources) for k in range(len(solved))]
    sets = dict.fromkeys(f"A: {counted(each.cut.size, 'state')} (chosen automatically)" for each in solved)
    return Result(
        model=model.name,
        estimator="cosimla",
        seed=options.seed or 0,
        confidence=options.confidence,
        params=dict(model.params),
        results={each.query.name: replace(answer(each, model), errors=error_parts(each)) for each in estimates},
        work=Work(sum(each.cut.size for each in solved), 0, 0, clock.elapsed),
        warnings=tuple(dict.fromkeys([*model.warnings, *questions.warnings])),
        sets="; ".join(sets),
        reasons=tuple(dict.fromkeys(reason for each in solved for reason in each.reasons)),
        members=members_of(model),
        approaches=tuple(
            Approach(Way.SOME_STATES, each.cut.size, True, names) for each, names in zip(solved, served, strict=True)
        ),
    )
