"""Rules and their tilts, from syntax to IR."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, cast

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span, suggestion
from cosimla_dsl.ir import Expr, Op, Type, limits
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.clocks import never_ends, twin_rate
from cosimla_dsl.ir.graph import FALSE, ONE, ORIGIN, STATE, TIME, TRUE, ZERO
from cosimla_dsl.ir.laws import COUNT_LAWS
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.arguments import law_arguments, rule_number
from cosimla_dsl.languages.checking.clocks import clock_of
from cosimla_dsl.languages.checking.declarations import element_name
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope
from cosimla_dsl.languages.checking.job_clocks import check_job_clocks
from cosimla_dsl.languages.checking.mistakes import Mistakes
from cosimla_dsl.languages.checking.moves import Instance, declare_places, with_moves
from cosimla_dsl.languages.checking.names import repetitions
from cosimla_dsl.languages.checking.targets import selected, target_of
from cosimla_dsl.languages.checking.times import firing_times, in_steps
from cosimla_dsl.languages.checking.values import Array, Named, Value

Weights = Literal["rate", "prob", "weight"]
_WITHOUT_RATE = {"after": "has a clock", "at": "fires at given times", "now": "fires at once"}


def kind_of_weights(program: syntax.ParsedProgram, mistakes: Mistakes) -> Weights:
    """Return whether the rules have rates, probabilities or weights. Note those that do not fit the model's kind."""
    rules, kind = program.all(syntax.Rule), program.header.kind
    first = next((rule.keyword.text for rule in rules if rule.keyword.text in ("prob", "weight")), "weight")
    # Where several rules disagree with the model's kind in one way, the kind is the likely mistake.
    misfits: dict[str, CosimlaError] = {}
    for rule in rules:
        if (error := _misfit(rule, kind, first)) and misfits.setdefault(error.message, error) is error:
            mistakes.note(error)
    # If the kind may be wrong, read the model in continuous time, so that its times need not be whole.
    return cast(Weights, first if kind == "dtmc" and not misfits else "rate")


def _misfit(rule: syntax.Rule, kind: str, first: str) -> CosimlaError | None:
    """Return why the rule cannot be in a model of this kind, or None. `first` is the first `prob` or `weight` used."""
    word, continuous = rule.keyword, kind != "dtmc"
    if word.text == "now":
        return None
    if word.text == "after":
        hint = f"write `gsmp` in place of `{kind}`" + ("" if continuous else ", and a `rate` or `after` for each rule")
        message = f"a {kind} has no clocks: only in a `gsmp` can a rule fire `after` a time"
        return None if kind == "gsmp" else CosimlaError(message, word.span, hint)
    if word.text == "at":
        hint = "its `time` counts steps, so write a condition, as in `when time == 8 prob 1`"
        return None if continuous else CosimlaError("in a dtmc, a rule cannot fire `at` a time", word.span, hint)
    if continuous and word.text != "rate":
        timing = "a `rate` or `after`" if kind == "gsmp" else "a `rate`"
        return CosimlaError(f"a {kind} has {timing} for each rule, not a `{word.text}`", word.span)
    if not continuous and word.text == "rate":
        return CosimlaError("a dtmc has no rates", word.span, "write `prob` or `weight`, or make the model a `ctmc`")
    if not continuous and word.text != first:
        return CosimlaError("a dtmc uses `prob` throughout or `weight` throughout, not both", word.span)
    if not rule.weight and word.text != "prob":
        return CosimlaError(f"`rest` is what the other probabilities leave, so it is no {word.text}", word.span)
    return None


def declare_rules(model: ExpressionChecker, program: syntax.ParsedProgram) -> None:
    """Fill in `model.rules` and `model.flows`."""
    tilts = _tilts(model, program, for_time=False), _tilts(model, program, for_time=True)
    rules = model.rules
    flows: dict[str, tuple[int, int]] = {}
    rest: list[int] = []
    instances: list[Instance] = []
    is_now: list[bool] = []
    for node, scopes in _expanded(model, program):
        first = len(rules)
        flows |= _declare_instances(model, node, scopes, [each.get(node.name.text) for each in tilts], instances)
        flows[node.name.text] = (first, len(rules))
        is_now += [node.keyword.text == "now"] * (len(rules) - first)
        if not node.weight and node.keyword.text == "prob":
            rest += range(first, len(rules))
    if len(rest) > 1:
        model.mistakes.note(CosimlaError("only one rule can take the `rest`", rules[rest[1]].span))
    for place in rest[:1]:
        others = [rule for number, rule in enumerate(rules) if number != place and not is_now[number]]
        rules[place] = replace(rules[place], weight=_rest(model, others, rules[place].span))
    model.flows = flows
    declare_places(model, program, instances)
    model.now_rules = {node.name.text for node in program.all(syntax.Rule) if node.keyword.text == "now"}
    if any(is_now):
        from cosimla_dsl.languages.checking import now  # late, since few models need it

        with model.mistakes.noting():
            instances = now.fold_in(model, instances, is_now)
    check_job_clocks(model, instances)


def _expanded(model: ExpressionChecker, program: syntax.ParsedProgram) -> list[tuple[syntax.Rule, list[Scope]]]:
    """Return each rule, with a scope for each of its instances."""
    expanded: list[tuple[syntax.Rule, list[Scope]]] = []
    count = 0
    for node in program.all(syntax.Rule):
        model.graph.begin()
        with model.mistakes.noting() as attempt:
            expanded.append((node, model.instances(node.loops, {}, limits.RULES, "rules")))
            count += len(expanded[-1][1])
        if attempt.failed:
            model.names.lost_rules.add(node.name.text)
        if count > limits.RULES:
            raise limits.exceeded("the model has too many rules", limits.RULES, node.span)
    return expanded


def _declare_instances(
    model: ExpressionChecker,
    node: syntax.Rule,
    scopes: Sequence[Scope],
    tilts: Sequence[syntax.Node | None],
    into: list[Instance],
) -> dict[str, tuple[int, int]]:
    """Add a rule's instances to `model.rules` and `into`, and return the range of positions of each by its name.

    The first instance with a mistake ends the loop, since the others would repeat it.
    """
    flows = {}
    for done, scope in enumerate(scopes):
        if done == 1:  # the first instance also pays for what all of them share
            before = model.graph.spent
        elif done:
            model.graph.foresee(before, (done - 1) / len(scopes), node.span)
        indices = cast("Iterable[ir.Const]", scope.values())
        name = element_name(node.name.text, [int(index.value) for index in indices])
        with model.mistakes.noting() as attempt:
            instances = _instance(model, node, name, scope, tilts)
        if attempt.failed:
            model.names.lost_rules.add(node.name.text)
            _check_by_parts(model, node, name, scope, tilts)
            break
        first = len(model.rules)
        into += instances
        model.rules += [instance.rule for instance in instances]
        if len(model.rules) > limits.RULES:
            raise limits.exceeded("the model has too many rules", limits.RULES, node.span)
        flows[name] = first, len(model.rules)
    return flows


def _check_by_parts(
    model: ExpressionChecker, node: syntax.Rule, name: str, scope: Scope, tilts: Sequence[syntax.Node | None]
) -> None:
    """Find the other mistakes of an instance: build it up part by part, and leave out each part that fails."""
    sound = replace(node, guard=None, weight=None, draws=(), updates=())
    # A guard or weight that was left out might have disabled the instance, and so have made a fault harmless.
    forgiven: list[type[Fault]] = []

    def passes(trial: syntax.Rule, tilt: syntax.Node | None = None) -> bool:
        with model.mistakes.noting(), contextlib.suppress(*forgiven):
            _instance(model, trial, name, scope, [tilt, None])
            return True
        return False

    if passes(trial := replace(sound, guard=node.guard)):
        sound = trial
    else:
        forgiven.append(Fault)
    if passes(trial := replace(sound, weight=node.weight)):
        sound = trial
    elif node.loops:
        forgiven.append(Fault)
    for tilt in filter(None, tilts):
        passes(sound, tilt)
    if passes(sound := replace(sound, draws=node.draws)):
        for update in node.updates:
            passes(replace(sound, updates=(update,)))


def _tilts(model: ExpressionChecker, program: syntax.ParsedProgram, for_time: bool) -> dict[str, syntax.Node]:
    """Return the expression of each tilt, by the name of its rule. `for_time` picks those that end with `for time`."""
    tilts = [tilt for tilt in program.all(syntax.Tilt) if tilt.for_time == for_time and tilt not in model.names.broken]
    for _, error in repetitions((tilt.rule for tilt in tilts), "the tilt of"):
        model.mistakes.note(error)
    for tilt in tilts:
        if timing := _WITHOUT_RATE.get(model.names.rules[tilt.rule.text].keyword.text):
            message = f"rule `{tilt.rule.text}` {timing}, and only a rate can have a tilt"
            hint = "--estimator multilevel finds a rare event with no tilt"
            model.mistakes.note(CosimlaError(message, tilt.span, hint))
    # Of two rules with one name, only the last has had its indices matched with the tilt's names.
    return {tilt.rule.text: tilt.value for tilt in tilts if tilt.rule.text not in model.names.lost_rules}


def _rest(model: ExpressionChecker, others: Sequence[ir.Rule], span: Span) -> Expr:
    """Return the weight of `prob rest`: 1 less the probabilities of the other enabled rules, and at least 0."""
    call = model.graph.call
    model.graph.begin()
    taken = [call(Op.NEG, [call(Op.IF, (rule.guard, rule.weight, ZERO), span)], span) for rule in others]
    return call(Op.MAX, (call(Op.NET, (ONE, *taken), span), ZERO), span) if others else ONE


def _instance(
    model: ExpressionChecker, node: syntax.Rule, name: str, scope: Scope, tilts: Sequence[syntax.Node | None]
) -> list[Instance]:
    """Return the IR of one instance of a rule: none if it can never fire, and with `each`, one for every place.

    `tilts` are the expressions of its plain tilt and of its tilt `for time`, each None if it has none.
    """
    guard: Expr = TRUE
    weight: Expr = ONE
    clock = None
    at: tuple[float, ...] = ()
    try:
        if node.guard:
            guard = model.memoised(_guard, node.guard, scope)
        if guard is FALSE:
            return []
        if isinstance(node.weight, syntax.Clock):
            clock = clock_of(model, node.weight, scope)
            clock, weight = (None, model.graph.const(0.0)) if never_ends(clock) else (clock, twin_rate(clock))
        elif node.weight and node.keyword.text == "at":
            if not (at := model.memoised(firing_times, node.weight, scope)):
                return []
        elif node.weight:
            weight = rule_number(model, node.weight, scope)
        tilt, time_tilt = [_tilt(model, each, scope) if each else None for each in tilts]
        draws = []
        for draw in node.draws:
            draws.append(_draw(model, draw, scope))
            drawn = ir.Drawn(Type.BOOL if draws[-1].law.is_condition else Type.INT, len(draws) - 1)
            scope = {**scope, draw.name.text: drawn}
        updates: list[ir.Update] = []
        for update in node.updates:
            if isinstance(update, syntax.Update):
                updates += model.memoised(_updates, update, scope)
        _check_distinct(model, updates)
        rule = ir.Rule(name, guard, weight, tuple(draws), tuple(updates), tilt, node.span, clock, time_tilt, at)
        return with_moves(model, node, scope, rule)
    except Fault as fault:
        for reason in (guard, weight):
            if model.intervals.always(reason, 0):
                model.structural_constants.setdefault(reason, f"what disables rule `{name}`")
                return []
        raise Fault(f"{fault.message}, in rule `{name}`", fault.span or node.span, fault.hint) from None


def _guard(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> Expr:
    guard = model.only(model.condition(node, scope), STATE | TIME, "a rule", node.span)
    return in_steps(model, guard, "a rule's condition", node.span)


def _tilt(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> Expr:
    return model.graph.net(model.only(model.number(node, scope), STATE | ORIGIN, "a tilt", node.span))


def _draw(model: ExpressionChecker, node: syntax.Draw, scope: Scope) -> ir.Draw:
    model.names.require(node)
    if not (law := COUNT_LAWS.get(node.law)):
        hint = suggestion(node.law, COUNT_LAWS) or f"the laws are {', '.join(COUNT_LAWS)}"
        raise CosimlaError(f"unknown law `{node.law}`", node.span, hint)
    return ir.Draw(node.name.text, law, law_arguments(model, law, node.args, scope, node.span), node.span)


def _updates(model: ExpressionChecker, node: syntax.Update, scope: Scope) -> list[ir.Update]:
    """Return the update of one variable, or one for each element of an array."""
    name = node.target.text
    target = selected(model, node.target, node.indices, scope, node.span)
    value = model.value(node.value, scope)
    if values.shape(target) != values.shape(value):
        hint = f"update one element, as in `{name}[1]`" if isinstance(target, Array) else None
        raise CosimlaError(f"cannot update {values.kind(target)} with {values.kind(value)}", node.span, hint)
    if not isinstance(target, Array):
        return [_update(model, node, target, value)]
    return [_update(model, node, *pair) for pair in zip(values.leaves(target), values.leaves(value), strict=True)]


def _update(model: ExpressionChecker, node: syntax.Update, target: Expr | Named, value: Value) -> ir.Update:
    model.graph.spend(1, node.span)
    new = model.only(_assigned(model, node, target, value), STATE | TIME, "a rule", node.value.span)
    in_steps(model, new, "an update", node.value.span)
    return target_of(model, target, node.span).update(new, node.op != "=", node.span)


def _assigned(model: ExpressionChecker, node: syntax.Update, target: Expr | Named, value: Value) -> Expr:
    """Return the value that an update assigns or adds. A named value is checked against the target's domain."""
    graph, span = model.graph, node.value.span
    if not isinstance(target, Named):
        number = values.as_number(value, span)
        return graph.call(Op.NEG, [number], span) if node.op == "-=" else number
    message = f"`{node.target.text}` can only be set to one of {', '.join(sorted(target.names))}"
    if node.op != "=" or not isinstance(value, Named):
        raise CosimlaError(message, node.span)
    if value.names <= target.names:
        return value.code
    if not (shared := value.names & target.names):
        raise Fault(message, span)
    tests = [graph.call(Op.EQ, (value.code, graph.const(model.names.codes[name])), span) for name in sorted(shared)]
    return graph.require(graph.call(Op.OR, tests, span), value.code, message, span)


def _check_distinct(model: ExpressionChecker, updates: Sequence[ir.Update]) -> None:
    """Refuse two updates of one variable, unless both add to it."""
    adds: dict[int, bool] = {}
    for update in updates:
        if not update.index:
            if update.first in adds and not (adds[update.first] and update.adds):
                hint = "only `+=` and `-=` on one variable add up"
                raise Fault(f"`{model.variables[update.first].name}` is assigned twice", update.span, hint)
            adds[update.first] = update.adds
