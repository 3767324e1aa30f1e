"""A rule and the stages that follow it, as one rule."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations, islice

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.cascades.plans import Plan, Stage
from cosimla_dsl.ir.cascades.triggers import NowRule
from cosimla_dsl.ir.graph import ONE, TRUE, ZERO, call, substituted

MUST_DISABLE = (
    "its update must make its condition false: if it sets `ordered`, for example, add `and ordered == 0` after `when`"
)
IF_NOT_SETTLED = (
    "each rule's update must make its condition false, and no two rules may undo each other; "
    "if many firings are meant, let one update do the work of all, or give a rule a rate"
)


class Composition:
    """Follows the state through a plan, in terms of the state before the step and of the draws.

    `rule` is the result. `firings` has, for each stage, its `now` rule and how often that fires in it.
    """

    def __init__(self, rule: ir.Rule, plan: Plan, now: Sequence[NowRule]) -> None:
        self._first, self._now = rule, now
        self._values: dict[int, Expr] = {}  # of the variables that may have changed
        self._added: dict[int, list[ir.Update]] = defaultdict(list)  # by the stages
        self._assigned: dict[int, ir.Update] = {}  # an update that may set the variable
        self._guarded: set[int] = set()  # the variables whose values hold a check
        self._overwritten: list[Expr] = []  # such values, whose faults count though they were replaced
        self._draws, self._moves = list(rule.draws), list(rule.moves)
        self.firings: list[tuple[int, Expr]] = []
        self._apply(rule.updates, TRUE)
        self._added.clear()
        self._changed: set[int] = set()  # by the stages
        for stage in plan.stages:
            self._fire(stage)
        updates = self._checked(self._with_lost_checks(self._updates()), plan)
        self.rule = replace(rule, draws=tuple(self._draws), updates=tuple(updates), moves=tuple(self._moves))

    def _value(self, variable: int) -> Expr:
        return self._values.get(variable) or ir.Var(Type.INT, variable)

    def _reader(self) -> Callable[[Expr], Expr]:
        """A function that gives a `now` rule's expressions in the present state, with draws of their own."""
        values, first_draw, done = dict(self._values), len(self._draws), dict[Expr, Expr]()

        def read(expr: Expr) -> Expr:
            for node in ir.walk(expr):
                if isinstance(node, ir.Var) and node.index in values:
                    value = values[node.index]
                    is_flag = node.type is Type.BOOL and value.type is not Type.BOOL
                    done.setdefault(node, call(Op.NE, value, ZERO) if is_flag else value)
                elif isinstance(node, ir.Drawn):
                    done.setdefault(node, replace(node, index=first_draw + node.index))
            return substituted(expr, done)

        return read

    def _fire(self, stage: Stage) -> None:
        now, read = self._now[stage.rule], self._reader()
        rule, fires = now.rule, read(now.rule.guard)
        if stage.rivals:
            rivals = call(Op.OR, *(read(self._now[each].rule.guard) for each in stage.rivals))
            fires = call(Op.AND, call(Op.NOT, rivals), fires)
        in_a_row = now.firings_in_a_row if stage.repeats else None
        count = call(Op.IF, fires, read(in_a_row) if in_a_row else ONE, ZERO)
        self.firings.append((stage.rule, count))

        def amount(each: Expr) -> Expr:
            """What all the firings of the stage add up to, given what one does."""
            if isinstance(each, ir.Const):
                return count if each.value == 1 else call(Op.MUL, each, count)
            return call(Op.IF, fires, read(each), ZERO)

        def index(each: Expr | None) -> Expr | None:
            return each and call(Op.IF, fires, read(each), ONE)

        def place(each: ir.Place | None) -> ir.Place | None:
            return each and replace(each, index=index(each.index))

        for draw in rule.draws:
            args = (call(Op.IF, fires, read(arg), idle) for arg, idle in zip(draw.args, _idle(draw), strict=True))
            self._draws.append(replace(draw, args=tuple(args)))
        for move in rule.moves:
            source, target, firing = place(move.source), place(move.target), len(self.firings)
            self._moves.append(replace(move, source=source, target=target, count=amount(move.count), firing=firing))
        updates = [
            replace(each, value=amount(each.value) if each.adds else read(each.value), index=index(each.index))
            for each in rule.updates
        ]
        self._changed.update(variable for each in updates for variable in each.written)
        self._apply(updates, fires)
        for update in rule.updates:
            if any(isinstance(node, ir.Require) for node in ir.walk(update.value)):
                self._guarded.update(update.written)

    def _apply(self, updates: Sequence[ir.Update], fires: Expr) -> None:
        """Make the updates of one firing. What they add is 0 unless it `fires`."""
        by_variable: dict[int, list[tuple[ir.Update, Expr]]] = defaultdict(list)
        for update in updates:
            index = update.index and _within(update.index, update)
            for position, variable in enumerate(update.written, 1):
                is_chosen = call(Op.EQ, index, ir.Const(Type.INT, position)) if index else TRUE
                by_variable[variable].append((update, is_chosen))
            if update.adds:
                self._added[update.first].append(update)
        for variable, parts in by_variable.items():
            value = self._value(variable)
            if variable in self._guarded and not all(update.adds for update, _ in parts):
                self._overwritten.append(value)
                self._guarded.remove(variable)
            for update, is_chosen in parts:
                if update.adds:
                    value = call(Op.ADD, value, _if(is_chosen, update.value, ZERO))
                else:
                    value = _if(fires, _if(is_chosen, update.value, value), value)
                    self._assigned[variable] = update
            for (one, first), (other, second) in combinations(parts, 2):
                if not (one.adds and other.adds):
                    is_apart = call(Op.NOT, call(Op.AND, fires, first, second))
                    value = ir.Require(value.type, is_apart, value, "a variable is assigned twice", span=other.span)
            self._values[variable] = value

    def _updates(self) -> list[ir.Update]:
        """Additions stay as they are, which keeps them cheap. A variable that may be set gets its last value."""
        updates = [*self._first.updates, *(update for each in self._added.values() for update in each)]
        whole = {variable: update for variable, update in self._assigned.items() if variable in self._changed}
        while meeting := [update for update in updates if not whole.keys().isdisjoint(update.written)]:
            whole |= {variable: update for update in meeting for variable in update.written}
            updates = [update for update in updates if not any(update is each for each in meeting)]
        return updates + [ir.Update(each, self._values[each], False, update.span) for each, update in whole.items()]

    def _with_lost_checks(self, updates: list[ir.Update]) -> list[ir.Update]:
        """The updates, with the first one evaluating the checked values that later firings have replaced."""
        if not self._overwritten:
            return updates
        first, *others = updates
        exist = call(Op.AND, TRUE, *(call(Op.EQ, value, value) for value in self._overwritten))
        checked = ir.Require(first.value.type, exist, first.value, "a new value is not a number", span=first.span)
        return [replace(first, value=checked), *others]

    def _checked(self, updates: list[ir.Update], plan: Plan) -> list[ir.Update]:
        """The updates, with a fault in the first if the plan has left a rule enabled."""
        if not plan.unsettled:
            return updates
        rules, read = [self._now[number].rule for number in plan.unsettled], self._reader()
        is_settled = call(Op.NOT, call(Op.OR, *(read(rule.guard) for rule in rules)))
        first, *others = updates or [ir.Update(0, ZERO, True, self._first.span)]
        kind, message = first.value.type, f"{never_end(rules)}, or need more passes through them than a step may take"
        checked = ir.Require(kind, is_settled, first.value, message, IF_NOT_SETTLED, span=rules[0].span)
        for number in reversed(plan.unsettled):
            # While a rule is enabled, only it and the earlier ones can fire.
            rule, reads = self._now[number].rule, self._now[number].reads
            if all(reads.isdisjoint(self._now[each.rule].changes) for each in plan.stages if each.rule <= number):
                is_disabled = call(Op.NOT, read(rule.guard))
                checked = ir.Require(kind, is_disabled, checked, still_enabled(rule), MUST_DISABLE, span=rule.span)
        return [replace(first, value=checked), *others]


def still_enabled(rule: ir.Rule) -> str:
    return f"the `now` rule `{rule.name}` is still enabled after it has fired, so it would fire for ever"


def never_end(rules: Sequence[ir.Rule]) -> str:
    names = [f"`{name}`" for name in dict.fromkeys(rule.name.partition("[")[0] for rule in rules)]
    return f"the firings of the `now` rule{'s' * bool(names[1:])} {', '.join(names)} never end"


def _if(condition: Expr, yes: Expr, no: Expr) -> Expr:
    return yes if condition is TRUE else call(Op.IF, condition, yes, no)


def _within(index: Expr, update: ir.Update) -> Expr:
    """An update's index, which is a fault unless it is in range."""
    positions = (ir.Const(Type.INT, position) for position in range(1, update.size + 1))
    return ir.Call(Type.INT, Op.PICK, (index, *positions), span=update.span)


def _idle(draw: ir.Draw) -> list[Expr]:
    """Arguments with which a draw has only one outcome, for a stage in which its rule does not fire."""
    count = len(draw.args)
    tried = ([0] * count, [1] + [0] * (count - 1), [1] * count, [0] * (count - 1) + [1])
    valid = [args for args in tried if not draw.law.complaint(args)]
    best = min(valid, key=lambda args: sum(mass > 0 for _, mass in islice(draw.law.masses(args, 1e-9), 3)))
    return [ir.Const(Type.INT, value) for value in best]
