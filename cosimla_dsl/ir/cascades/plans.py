"""The stages in which the `now` rules may fire after a step."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir.cascades.sequences import Sequences
from cosimla_dsl.ir.cascades.triggers import Changes, NowRule

# If the bounds show no end, the rules are swept so often, within so many stages. Each stage costs every step its time.
_USUAL_SWEEPS, _MOST_SWEPT_STAGES = 8, 24
_FEW_RULES = 2  # so few are always swept
_STAGES_FOR_A_RULE = 4  # after this many, on average, the bounds are taken to show no end


class Stage(NamedTuple):
    """One `now` rule fires if it is enabled, and none of its `rivals` is."""

    rule: int
    repeats: bool  # until it is disabled
    rivals: tuple[int, ...] = ()


class Plan(NamedTuple):
    stages: list[Stage]
    unsettled: tuple[int, ...] = ()  # the rules that may still be enabled afterwards, which is then a fault


class Planner:
    """Plans for one list of `now` rules. The first of them that is enabled fires first."""

    def __init__(self, rules: Sequence[NowRule], sequences: Sequences) -> None:
        self._rules, self._sequences = rules, sequences
        self._readers: dict[int, list[int]] = defaultdict(list)
        for number, rule in enumerate(rules):
            for variable in rule.reads:
                self._readers[variable].append(number)
        self._gains = [self._gains_by(rule) for rule in rules]

    def _gains_by(self, rule: NowRule) -> dict[int, float]:
        """The gains from a firing of a `now` rule. Its condition held, which may rule out another's."""
        gains = self.gains(rule.changes).items()
        return {number: gain for number, gain in gains if rule.may_precede(self._rules[number])}

    def gains(self, changes: Changes) -> dict[int, float]:
        """The rules that these changes may enable, each with the most firings in a row that they add."""
        readers = sorted({number for variable in changes for number in self._readers[variable]})
        return {number: gain for number in readers if (gain := self._rules[number].gain(changes)) > 0}

    def plan(self, pending: dict[int, float], step: ir.Rule | None = None) -> Plan:
        """The plan for a state in which only these rules can fire, each at most so often in a row.

        `step` is the rule that has led there, unless time has.
        """
        reached = self._reached(pending)
        if plan := self._by_bounds(pending, len(reached), may_recur=True):
            return plan
        if step and (sequences := self._sequences.after(step, reached)) and (plan := _merged(sequences, len(reached))):
            return plan
        # In a line with blocking, the bounds go round in circles, though no firing leads to another of its own rule.
        plan = self._by_bounds(pending, len(reached), may_recur=False) if len(reached) > _FEW_RULES else None
        return plan or self._swept(reached)

    def _by_bounds(self, pending: dict[int, float], rules: int, may_recur: bool) -> Plan | None:
        """Give a stage to the first rule that may be enabled, until none may be. Return None if that takes too long.

        Unless a rule `may_recur`, it is taken to stay disabled after the firings that it has caused.
        """
        pending, stages, doubted = dict(pending), list[Stage](), set[int]()
        causes = dict.fromkeys(pending, frozenset[int]())  # the rules that must have fired, if this one is enabled
        while pending:
            if len(stages) > _STAGES_FOR_A_RULE * rules:
                return None
            number = min(pending)
            most = min(pending.pop(number), self._rules[number].most_in_a_row)
            rivals = tuple(sorted(each for each in doubted if each < number))
            stages.append(stage := Stage(number, most > 1 and self._can_repeat(number), rivals))
            firings, fired = most if stage.repeats else 1, causes[number] | {number}
            if most > 1 and not stage.repeats:
                pending[number] = most - 1
            for other, gain in self._gains[number].items():
                if other == number:
                    if self._rules[number].most_in_a_row > 1:
                        pending[number] = math.inf
                elif may_recur or other not in fired:
                    causes[other] = causes[other] & fired if other in pending else fired
                    pending[other] = pending.get(other, 0) + firings * gain
                else:
                    doubted.add(other)
        return Plan(stages, tuple(sorted(doubted)))

    def _can_repeat(self, number: int) -> bool:
        """Whether a rule's firings in a row can be made as one, and no earlier rule could come between them."""
        return bool(self._rules[number].firings_in_a_row) and all(other >= number for other in self._gains[number])

    def _reached(self, first: Iterable[int]) -> list[int]:
        """These rules and all that they may enable, in their order."""
        found = list(first)
        for number in found:
            found += set(self._gains[number]).difference(found)
        return sorted(found)

    def _swept(self, rules: list[int]) -> Plan:
        """Go through the rules several times. Each sweep makes at least one firing, if one is due."""
        sweep = self._sweep(rules)
        sweeps = max(min(max(_USUAL_SWEEPS, len(rules)), _MOST_SWEPT_STAGES // len(rules)), 2)
        return Plan(sweep * sweeps, tuple(rules))

    def _sweep(self, rules: Sequence[int]) -> list[Stage]:
        """A stage for each rule. Its rivals are the earlier ones that may be enabled by then."""
        stages, enabled = list[Stage](), set[int]()
        for number in rules:
            stages.append(stage := Stage(number, self._can_repeat(number), tuple(sorted(enabled))))
            if stage.rivals or (self._rules[number].most_in_a_row > 1 and not stage.repeats):
                enabled.add(number)
            enabled.update(other for other in self._gains[number] if other < number)
        return stages

    def may_circle(self, plan: Plan) -> bool:
        """Whether a plan may be too short for rules that switch each other on and off.

        A rule that only assigns is the sign of those. Rules that move jobs seldom go round, whatever their bounds say.
        """
        rules = (self._rules[stage.rule].rule for stage in plan.stages)
        return bool(plan.unsettled) and any(not any(update.adds for update in rule.updates) for rule in rules)

    def extended(self, plan: Plan, sweeps: int) -> Plan:
        """The plan with this many more sweeps through all the rules that it may enable."""
        rules = self._reached(dict.fromkeys(stage.rule for stage in plan.stages))
        return Plan(plan.stages + self._sweep(rules) * sweeps, tuple(rules))


def _merged(sequences: Iterable[tuple[int, ...]], rules: int) -> Plan | None:
    """A plan that can follow each of these sequences of firings, or None if it would be too long.

    Each stage goes to the earliest rule with which any sequence goes on, so that no rival of it can be enabled.
    """
    stages, left = list[Stage](), set(sequences) - {()}
    while left:
        number = min(left)[0]
        stages.append(Stage(number, repeats=False))
        left = {each[1:] if each[0] == number else each for each in left} - {()}
    return Plan(stages) if len(stages) <= max(_MOST_SWEPT_STAGES, _STAGES_FOR_A_RULE * rules) else None
