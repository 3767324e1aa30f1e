"""Whether the clocks of a model with moves stay with their jobs.

`each a after LAW` is lowered to `copies a`. Copies know no jobs: after a step, the one that fired is gone, and then new
ones are set, or the newest thrown away, until there are as many as jobs. That is the same process if the law has no
memory, or if every step takes only the jobs whose copies go. In any other model the clock is marked, by
`ir.Clock.each`, and is then simulated job by job.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.clocks import constant_values
from cosimla_dsl.ir.graph import COMPARISONS, ZERO, call
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.laws.times import Exponential
from cosimla_dsl.ir.ranges import may_hold
from cosimla_dsl.languages.checking.copies import thrown_away
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.checking.moves import OWN, Instance, Move, capacity
from cosimla_dsl.languages.checking.targets import Target, variables_of


def check_job_clocks(model: ExpressionChecker, instances: Sequence[Instance]) -> None:
    """Mark each `each … after` that copies cannot stand for, and warn of clocks that may not do what was meant.

    `instances` are those of `model.rules`, in the same order.
    """
    with_copies = [instance.rule for instance in instances if not instance.own and _has_memory(instance.rule)]
    model.warnings += thrown_away(model, with_copies)
    timed = [instance for instance in instances if (instance.own or instance.moves) and _has_memory(instance.rule)]
    if not timed:
        return
    checker = _JobClocks(model, instances)
    warned = set()  # one warning serves all the instances of a rule
    marked = set()  # by name, which the instances for the places of one set share
    for instance in timed:
        with model.mistakes.noting():
            if instance.own and checker.needs_jobs(instance, instance.own):
                marked.add(instance.rule.name)
        if instance.rule.span not in warned and (warning := next(checker.warnings(instance), None)):
            warned.add(instance.rule.span)
            model.warnings.append(f"{instance.rule.span.place}: {warning}")
    for number, (rule, instance) in enumerate(zip(model.rules, instances, strict=True)):
        if rule.clock and rule.name in marked:
            clock = replace(rule.clock, each=tuple(place.first for place in instance.each))
            model.rules[number] = replace(rule, clock=clock)


def _has_memory(rule: ir.Rule) -> bool:
    """Whether it matters which job a clock belongs to. An exponential one remembers a mean that can change."""
    return rule.clock is not None and (rule.clock.law is not Exponential or constant_values(rule.clock.args) is None)


def _takes(instance: Instance, place: Target) -> list[Move]:
    """The moves of a rule that may take a job from the place."""
    return [move for move in instance.moves if move.source and move.source.may_be(place)]


def _refills(instance: Instance, place: Target) -> bool:
    """Whether the rule may bring a job to the place."""
    by_moves = any(move.target and move.target.may_be(place) for move in instance.moves)
    return by_moves or not all(set(place.variables).isdisjoint(variables_of(update)) for update in instance.written)


def _empties(moves: Sequence[Move]) -> bool:
    """Whether these moves, which may take jobs from one place, surely take all of them."""
    return any(move.job == "all" and move.source and not move.source.index for move in moves)


class _JobClocks:
    """Compares each clock with the rules that take jobs from its place."""

    def __init__(self, model: ExpressionChecker, instances: Sequence[Instance]) -> None:
        self._model = model
        self._domains = [domain(variable) for variable in model.variables]
        self._takers: defaultdict[int, list[Instance]] = defaultdict(list)  # by the variable that they take from
        for instance in instances:
            for variable in {each for move in instance.moves if move.source for each in move.source.variables}:
                self._takers[variable].append(instance)

    def _together(self, *conditions: Expr) -> bool:
        """False only if the conditions never hold in one state."""
        return may_hold(call(Op.AND, *conditions), self._domains)

    def _name(self, place: Target) -> str:
        name = self._model.variables[place.first].name
        return name.partition("[")[0] if place.index else name

    def needs_jobs(self, timed: Instance, place: Target) -> bool:
        """Whether copies of the clock may differ from a clock for each job in the place."""
        rule, name = timed.rule, self._name(place)
        if place.index:
            message = f"rule `{rule.name}` has a clock for each job in an element of `{name}` that can change"
            raise CosimlaError(message, rule.span, f"write a rule for every element, with `for` and `each {name}[i]`")
        rivals = (other for other in self._takers[place.first] if self._is_mismatch(timed, place, other))
        if not any(self._together(rule.guard, other.rule.guard) for other in rivals):
            return False
        sources = (move.source for move in rule.moves if move.job != OWN and not move.firing)
        taken = {variable for source in sources if source for variable in source.candidates}
        if timed.each[1:] and any(member.first in taken for member in timed.each):
            # It would be enabled for the jobs in some of the places and not for those in others.
            message = f"rule `{rule.name}` has a clock for each job in several places, and takes another job from them"
            raise CosimlaError(message, rule.span, "move only its own job, and let a `now` rule move the other")
        return True

    def _is_mismatch(self, timed: Instance, place: Target, other: Instance) -> bool:
        """Whether a step of `other` may do something to the jobs in the place that copies would not follow."""
        is_single = capacity(self._model, place) <= 1
        moves = _takes(other, place)
        if other is timed:  # the clock that has fired is gone in either case
            moves = [] if is_single and len(timed.each) == 1 else [move for move in moves if move.job != OWN]
        if not moves:
            return False
        stays_in_set = any(move.target and move.target.may_be(member) for move in moves for member in timed.each)
        if stays_in_set or _refills(other, place):
            return True
        # The `all` of a `now` rule need not be made.
        later = (move.source for move in other.rule.moves if move.firing)
        if is_single or (_empties(moves) and not any(end and place.first in end.candidates for end in later)):
            return False
        # A job that stays when its clock fires has the newest clock then, wherever it stands.
        in_order = any(move.job == OWN for move in timed.moves)
        return not all(move.job == "all" or (move.job == "last" and in_order) for move in moves)

    def warnings(self, timed: Instance) -> Iterator[str]:
        """Yield what may be wrong with a clock that has a memory."""
        name = timed.rule.name
        if timed.own and self._is_interrupted(timed.rule, timed.own):
            yield (
                f"rule `{name}` can be disabled while jobs are in `{self._name(timed.own)}`, and all their clocks "
                "then start again: to pause them, write the condition after `speed`; to block a job that has "
                "finished, move it to a place where it waits for a `now` rule"
            )
        for move in () if timed.own else timed.moves:
            if (place := move.source) and (rival := self._rival(timed, move, place)):
                yield (
                    f"rule `{rival.rule.name}` can take the job that rule `{name}` is timing from "
                    f"`{self._name(place)}`, and the next job then inherits the time: keep that job in a place of its "
                    "own, with the domain `0..1`, and time it with `each`"
                )

    def _is_interrupted(self, rule: ir.Rule, place: Target) -> bool:
        """Whether the rule's condition can come and go while a job is in the place."""
        has_job = call(Op.GT, place.value, ZERO)
        parts = [part for part in _conjuncts(rule.guard) if not self._changes_once(part)]
        return any(self._together(has_job, call(Op.NOT, part)) for part in parts)

    def _changes_once(self, condition: Expr) -> bool:
        """Whether the condition compares a time that never starts again with a constant."""
        if self._model.period or not (isinstance(condition, ir.Call) and condition.op in COMPARISONS):
            return False
        return all(isinstance(side, ir.Time) or self._model.graph.is_constant(side) for side in condition.args)

    def _rival(self, timed: Instance, move: Move, place: Target) -> Instance | None:
        """Return another rule that can take the job of this move, and leave one in its stead while the clock runs."""
        if move.job not in ("first", "last"):  # no one job is waiting for the clock
            return None
        # From the other end, the job is taken only when it is the only one.
        harmless = ("all", "last" if move.job == "first" else "first")
        is_single = capacity(self._model, place) <= 1
        for other in (each for variable in place.variables for each in self._takers[variable] if each is not timed):
            moves = _takes(other, place)
            leaves_none = is_single or _empties(moves) or all(each.job in harmless for each in moves)
            if (_refills(other, place) or not leaves_none) and self._together(timed.rule.guard, other.rule.guard):
                return other
        return None


def _conjuncts(condition: Expr) -> list[Expr]:
    if isinstance(condition, ir.Call) and condition.op is Op.AND:
        return [part for arg in condition.args for part in _conjuncts(arg)]
    return [condition]
