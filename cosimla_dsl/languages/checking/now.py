"""Takes the `now` rules out of a model: at its start, and as a part of each other rule."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Op, Type, limits
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.cascades.composition import MUST_DISABLE, Composition, never_end, still_enabled
from cosimla_dsl.ir.cascades.plans import Plan, Planner
from cosimla_dsl.ir.cascades.sequences import Sequences
from cosimla_dsl.ir.cascades.triggers import NowRule, box_within_a_step, changes_of
from cosimla_dsl.ir.graph import ONE, TIME, TRUE, ZERO, call
from cosimla_dsl.ir.interpret import transitions
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.time_use import reads_time, rule_expressions
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.checking.moves import Instance

_MOST_TERMS, _SHORT_UPDATE = 15_000, 40  # more terms would take minutes to compile
_SPARE_SWEEPS, _AFFORDABLE_TERMS = (1, 2, 4, 8, 16, 32), 8000  # the most sweeps within these terms are added
_MOST_AT_THE_START = 20_000  # firings, which take a second or two


def fold_in(model: ExpressionChecker, instances: Sequence[Instance], is_now: Sequence[bool]) -> list[Instance]:
    """Replace `model.rules` by rules that include the firings which follow them, and return the instances of those.

    The arguments are by rule. `model.flows` is renumbered, and the firings are noted in `model.now_firings`.
    """
    written = [replace(instance, rule=rule) for instance, rule in zip(instances, model.rules, strict=True)]
    now = [instance for instance, flag in zip(written, is_now, strict=True) if flag]
    steps = [instance for instance, flag in zip(written, is_now, strict=True) if not flag]
    box = box_within_a_step(model.variables)
    rules = [NowRule(instance.rule, box) for instance in now]
    planner = Planner(rules, Sequences(rules, [instance.rule for instance in steps], model.variables))
    plans = [planner.plan(planner.gains(changes_of(instance.rule, box)), instance.rule) for instance in steps]
    _check_time(model, [instance.rule for instance in now])
    if timed := {number: math.inf for number, each in enumerate(rules) if model.graph.needs(each.rule.guard) & TIME}:
        # It comes first, so that a rule which fires `at` the same time finds the state at rest.
        first = rules[min(timed)].rule
        rule = ir.Rule(first.name, TRUE, ONE, (), (), None, first.span, at=(0.0,), follows_time=True)
        steps.insert(0, Instance(rule, ()))
        plans.insert(0, planner.plan(timed))

    if any(map(planner.may_circle, plans)):
        model.spare_sweeps, plans = _with_spare_sweeps([instance.rule for instance in steps], plans, planner, rules)

    folded, terms, span = [], 0, now[0].rule.span
    for number, (instance, plan) in enumerate(zip(steps, plans, strict=True)):
        composition = Composition(instance.rule, plan, rules)
        if plan.stages and (terms := terms + _terms(composition.rule)) > _MOST_TERMS:
            raise _too_many_terms(instance.rule, [rules[stage.rule].rule for stage in plan.stages], span)
        for each, count in composition.firings:
            model.now_firings[now[each].rule.name].append((number, count))
        following = [now[each] for each in dict.fromkeys(stage.rule for stage in plan.stages)]
        moves = (*instance.moves, *(move for each in following for move in each.moves))
        updates = (*instance.written, *(update for each in following for update in each.written))
        folded.append(replace(instance, rule=composition.rule, moves=moves, written=updates))
    model.rules[:] = [instance.rule for instance in folded]
    numbers = list(accumulate((not flag for flag in is_now), initial=int(bool(timed))))
    model.flows = {name: (numbers[first], numbers[stop]) for name, (first, stop) in (model.flows or {}).items()}
    _settle_the_start(model, [instance.rule for instance in now])
    return folded


class TooManyTerms(limits.Exceeded):
    """The `now` rules cannot be written into the others within the limit."""


def _with_spare_sweeps(
    steps: Sequence[ir.Rule], plans: list[Plan], planner: Planner, rules: Sequence[NowRule]
) -> tuple[int, list[Plan]]:
    """Add as many sweeps as are affordable to the plans that may go round in circles. Return that number too."""
    found = 0, plans
    for sweeps in _SPARE_SWEEPS:
        longer = [planner.extended(plan, sweeps) if planner.may_circle(plan) else plan for plan in plans]
        sizes = (_terms(Composition(step, plan, rules).rule) for step, plan in zip(steps, longer, strict=True))
        if any(total > _AFFORDABLE_TERMS for total in accumulate(sizes)):
            break
        found = sweeps, longer
    return found


def _too_many_terms(step: ir.Rule, following: Sequence[ir.Rule], span: Span) -> CosimlaError:
    message = f"written into the others, the `now` rules make too many terms: the limit is {_MOST_TERMS:,}"
    names = ", ".join(dict.fromkeys(f"`{rule.name.partition('[')[0]}`" for rule in following))
    hint = (
        f"up to {len(following)} firings of {names} are written out after a step of `{step.name}`; "
        "shorten that chain: let a rule move the job straight to where it ends up, or give one of these rules a rate"
    )
    return TooManyTerms(message, span, hint)


def _terms(rule: ir.Rule) -> int:
    """About how much code a rule's updates need. Those that are short are alike, and share theirs."""
    sizes = (sum(1 for _ in ir.walk(update.value)) for update in rule.updates)
    return sum(size for size in sizes if size > _SHORT_UPDATE)


def _check_time(model: ExpressionChecker, rules: Sequence[ir.Rule]) -> None:
    for rule in rules:
        if not model.continuous and reads_time(*rule_expressions(rule)):
            hint = "count the steps in a variable of your own"
            raise CosimlaError("in a dtmc, a `now` rule cannot depend on `time`", rule.span, hint)


def _settle_the_start(model: ExpressionChecker, rules: Sequence[ir.Rule]) -> None:
    """Fire the rules that are enabled at the start, and make the state that they lead to the initial one."""
    variables = tuple(replace(each, low=None, high=None) for each in model.variables)
    alone = [ir.Model("", "rate", {}, variables, (rule,), ()) for rule in rules]
    state = tuple(variable.initial for variable in variables)
    fired: dict[ir.State, ir.Rule] = {}
    while found := next(((each, moves) for each in alone if (moves := transitions(each, state, time=0))), None):
        rule, outcomes = found[0].rules[0], {target for _, target, _ in found[1]}
        if state in fired or len(fired) > _MOST_AT_THE_START:
            circle = list(fired.values())[list(fired).index(state) if state in fired else len(fired) // 2 :]
            is_alone = all(each is rule for each in circle)
            message = f"{still_enabled(rule) if is_alone else never_end(circle)}, in the state"
            hint = MUST_DISABLE if is_alone else "change a condition, so that these rules do not undo each other"
            raise Fault(f"{message} {found[0].describe(state)}", circle[0].span, hint)
        if len(outcomes) > 1:
            message = f"rule `{rule.name}` is enabled at the start, and its draw would leave the initial state open"
            raise CosimlaError(message, rule.span, "give the variables an `init` at which it is disabled")
        fired[state], state = rule, outcomes.pop()
    model.fired_at_the_start = {rule.name for rule in fired.values()}
    for number, (variable, value) in enumerate(zip(model.variables, state, strict=True)):
        low, high = domain(variable)
        if not low <= value <= high:
            message = f"the `now` rules take `{variable.name}` to {value} at the start, which is outside its domain"
            raise Fault(message, variable.span, "nothing is clipped: guard the rule, or widen the domain")
        model.variables[number] = replace(variable, initial=value)


def flow(model: ExpressionChecker, name: str, span: Span) -> Expr:
    """Return the flow of a `now` rule, or of one instance: each other rule's, times the firings that follow it."""
    counts: dict[int, list[Expr]] = defaultdict(list)
    names = [each for each in model.now_firings if name in (each, each.partition("[")[0])]
    for number, count in (firing for each in names for firing in model.now_firings[each]):
        counts[number].append(count)
    terms: list[Expr] = [model.graph.const(0.0)]
    for number, own in counts.items():
        rule = model.rules[number]
        if any(isinstance(part, ir.Drawn) for part in ir.walk(*own)):
            message = f"`{name}` has no `flow`: how often it fires depends on a draw in the step of rule `{rule.name}`"
            raise CosimlaError(message, span, "ask for the flow of a rule that those jobs pass through later")
        parent = ir.Flow(Type.REAL, number, number + 1, span=span)
        terms.append(model.graph.call(Op.MUL, (parent, call(Op.IF, rule.guard, call(Op.ADD, *own), ZERO)), span))
    total = model.graph.call(Op.ADD, [*terms, terms[0]], span)
    if any(name in (each, each.partition("[")[0]) for each in model.fired_at_the_start):
        model.flows_from_the_start.add(total)
    return total
