"""Places, moves and `each`, lowered to counts.

A place is a variable that a move or an `each` names, and its value is the number of jobs in it. The move `first a -> b`
becomes the condition `a > 0` and the updates `a -= 1, b += 1`. A rule with `each a` fires for every job in a, so its
rate is multiplied by a, or its clock has a copies. With several places after `each`, there is one such rule for each.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.clocks import twin_rate
from cosimla_dsl.ir.graph import ONE, ZERO
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope
from cosimla_dsl.languages.checking.targets import Target, selected, target_of, variables_of

NEW, OWN = "new", "own"  # a job that enters the model; the job for which a rule with `each` fires


@immutable
class Move:
    """One move of a rule. It has no source if the job is new, and no target if the job leaves."""

    job: str  # NEW, OWN, first, last, any or all
    source: Target | None
    target: Target | None
    span: Span


@immutable
class Instance:
    """A rule of the IR, with what its counts do not say: which jobs it moves."""

    rule: ir.Rule
    written: tuple[ir.Update, ...]  # the updates that do not come from moves
    moves: tuple[Move, ...] = ()
    each: tuple[Target, ...] = ()  # all the places after `each`
    own: Target | None = None  # the one of them for whose jobs this rule fires


def with_moves(model: ExpressionChecker, node: syntax.Rule, scope: Scope, rule: ir.Rule) -> list[Instance]:
    """Add the moves and the `each` of the rule's text to `rule`, which has all the rest. `scope` includes its draws."""
    nodes = syntax.only(syntax.Move, node.updates)
    if not nodes and not node.each:
        return [Instance(rule, rule.updates)]
    each = _each(model, node, scope)
    moves = [_move(model, move, scope, each) for move in nodes]
    if again := [move for move in moves if move.job == OWN][1:]:
        hint = "to move another one, say which: `first`, `last` or `any`"
        raise CosimlaError("the job for which this rule fires can move only once", again[0].span, hint)
    if not node.each:
        return [Instance(_counted(model, rule, moves), rule.updates, tuple(moves))]
    total = model.graph.call(Op.ADD, [place.value for place in each], node.span)
    instances = []
    for own in each:
        its_moves = tuple(replace(move, source=own) if move.job == OWN else move for move in moves)
        counted = _counted(model, rule, its_moves, own)
        instances.append(Instance(_for_each_job(model, counted, own, total), rule.updates, its_moves, each, own))
    return instances


def capacity(model: ExpressionChecker, place: Target) -> float:
    """The most jobs that the place's domain allows. The elements of an array share one domain."""
    return domain(model.variables[place.first])[1]


def _places(model: ExpressionChecker, nodes: Sequence[syntax.Place], scope: Scope) -> Iterator[Target]:
    """Check places as they are written. An array stands for its elements."""
    for node in nodes:
        for element in values.leaves(selected(model, node.name, node.indices, scope, node.span)):
            place = target_of(model, element, node.span)
            variable = model.variables[place.first]
            if variable.labels or variable.low is None or variable.low < 0:
                message = f"`{node.name.text}` is a place, so it counts jobs, but its domain is not one of counts"
                raise CosimlaError(message, node.span, "give it a domain such as `0..` or `0..1`")
            yield place


def _one_place(model: ExpressionChecker, node: syntax.Place, scope: Scope) -> Target:
    if shape := values.shape(selected(model, node.name, node.indices, scope, node.span)):
        hint = f"name one element, with {'one more index' if len(shape) == 1 else f'{len(shape)} more indices'}"
        raise CosimlaError(f"a move needs one place here, but `{node.span.text}` is an array", node.span, hint)
    return next(_places(model, [node], scope))


def _each(model: ExpressionChecker, node: syntax.Rule, scope: Scope) -> tuple[Target, ...]:
    """Check a rule's `each`, and return its places."""
    if not node.each:
        return ()
    span, timing = node.each[0].span, node.keyword.text
    if timing not in ("rate", "after"):
        hint = "move one job with `first`, `last` or `any`, or every job with `all`"
        raise CosimlaError(f"`each` is for a rule with `rate` or `after`, and not with `{timing}`", span, hint)
    if isinstance(node.weight, syntax.Clock) and node.weight.copies:
        message = "`each` gives every job a clock, so it does not go with `copies`"
        raise CosimlaError(message, node.weight.copies.span, "leave out one of them")
    draws = {draw.name.text for draw in node.draws}
    places = tuple(_places(model, node.each, {name: value for name, value in scope.items() if name not in draws}))
    variables = [variable for place in places for variable in place.variables]
    if len(set(variables)) < len(variables):
        raise Fault("the places after `each` must differ, whatever the state", span)
    return places


def _move(model: ExpressionChecker, node: syntax.Move, scope: Scope, each: Sequence[Target]) -> Move:
    """Check a move. The source of the rule's own job is left open, since it may be any of the places in `each`."""
    model.names.require(node)
    target = _one_place(model, node.target, scope) if node.target else None
    if not node.sources:
        return Move(NEW, None, target, node.span)
    if node.job:
        return Move(node.job, _one_place(model, node.sources[0], scope), target, node.span)
    sources = list(_places(model, node.sources, scope))
    if _are_alike(sources, each):
        return Move(OWN, None, target, node.span)
    name = node.sources[0].span.text
    choices = f"write `first {name}`, `last {name}`, `any {name}` or `all {name}`"
    if any(source.may_be(place) for source in sources for place in each):
        hint = f"for the job that the rule fires for, name the same places as after `each`; for another, {choices}"
        raise Fault("these are not the places after `each`, so it is not clear which job moves", node.span, hint)
    if len(sources) != 1:
        hint = "name them after `each` too; or move a job from one place, with `first`, `last` or `any`"
        raise CosimlaError("only a rule with `each` can move a job from a set of places", node.span, hint)
    if capacity(model, sources[0]) > 1:
        hint = f"{choices}; or with `each {name}` after the rule's name, every job has its own rate or clock"
        raise CosimlaError(f"`{name}` can hold several jobs: which of them moves?", node.span, hint)
    return Move("first", sources[0], target, node.span)


def _are_alike(some: Sequence[Target], others: Sequence[Target]) -> bool:
    """Whether the two list the same places, in any order."""
    numbering = Numbering()
    return sorted(numbering.of(each.value) for each in some) == sorted(numbering.of(each.value) for each in others)


def _counted(model: ExpressionChecker, rule: ir.Rule, moves: Sequence[Move], own: Target | None = None) -> ir.Rule:
    """Return the rule with the updates that its moves make, and disabled where a job that it needs is missing."""
    call = model.graph.call
    needs = [] if not own or any(move.job == OWN for move in moves) else [(own, call(Op.GT, (own.value, ZERO), None))]
    taken: list[tuple[Move, Expr]] = []  # the earlier moves that have a source, each with its number of jobs
    updates: list[ir.Update] = []
    made: list[ir.Move] = []
    for move in moves:
        jobs: Expr = ONE
        if source := move.source:
            gone = _gone(model, move, source, taken)
            is_there = call(Op.GT, (source.value, gone), move.span)
            if move.job == "all":
                jobs = _less(model, source.value, gone, move.span)
            elif rule.draws and any(isinstance(part, ir.Drawn) for part in ir.walk(is_there)):
                # The draw comes after the rule is chosen, so the rule is disabled only if no draw could find a job.
                anywhere = [ir.Var(ir.Type.INT, variable) for variable in source.variables]
                needs.append((source, call(Op.GT, (call(Op.ADD, anywhere, move.span), ZERO), move.span)))
                jobs = model.graph.require(is_there, ONE, "the place that was drawn has no job to move", move.span)
            else:
                needs.append((source, is_there))
            taken.append((move, jobs))
            updates.append(_departure(model, move, source, jobs, moves, rule.updates))
        if move.target:
            updates.append(move.target.update(jobs, True, move.span))
        job = cast(Any, "first" if move.job == "all" else move.job)
        start, end = (each.place if each else None for each in (source, move.target))
        made.append(ir.Move(job, start, end, jobs, rule.name))
    # The condition may rely on a job being there, and an index may rely on the condition.
    before = [need for place, need in needs if not place.index and _is_fixed(need)]
    after = [need for _, need in needs if need not in before]
    guard = call(Op.AND, [*before, rule.guard, *after], rule.span)
    return replace(rule, guard=guard, updates=(*updates, *rule.updates), moves=tuple(made))


def _is_fixed(need: Expr) -> bool:
    """Whether the need compares a count with a constant, and so has a value in every state."""
    return isinstance(need.operands[1], ir.Const)


def _gone(model: ExpressionChecker, move: Move, source: Target, taken: Sequence[tuple[Move, Expr]]) -> Expr:
    """Return the number of jobs that the rule's earlier moves take from the source of this one."""
    call = model.graph.call
    terms = []
    for earlier, jobs in taken:
        other = cast(Target, earlier.source)
        if not other.may_be(source):
            continue
        if not _are_alike([other], [source]):
            is_same = call(Op.EQ, (other.position(model.graph), source.position(model.graph)), move.span)
            terms.append(call(Op.IF, (is_same, jobs, ZERO), move.span))
        elif earlier.job == "all":
            raise Fault("an earlier `all` leaves no job for this move", move.span, "put the `all` last")
        else:
            terms.append(jobs)
    return call(Op.ADD, terms, move.span) if terms else ZERO


def _less(model: ExpressionChecker, count: Expr, gone: Expr, span: Span) -> Expr:
    call = model.graph.call
    return count if gone is ZERO else call(Op.ADD, (count, call(Op.NEG, [gone], span)), span)


def _departure(
    model: ExpressionChecker, move: Move, source: Target, jobs: Expr, moves: Sequence[Move], others: Sequence[ir.Update]
) -> ir.Update:
    """Return the update of a move's source. That of an `all` is `= 0` where it can be, since that bounds its range."""
    if move.job == "all":
        places = [each.target for each in moves] + [each.source for each in moves if each is not move]
        touched = {variable for place in places if place for variable in place.variables}
        if touched.union(*map(variables_of, others)).isdisjoint(source.variables):
            return source.update(ZERO, False, move.span)
    return source.update(model.graph.call(Op.NEG, [jobs], move.span), True, move.span)


def _for_each_job(model: ExpressionChecker, rule: ir.Rule, own: Target, total: Expr) -> ir.Rule:
    """Turn the rate or clock of one job into that of all jobs in `own`. `total` counts those in all of its set."""
    call = model.graph.call
    if rule.clock:
        clock = replace(rule.clock, copies=own.value if capacity(model, own) > 1 else ONE)
        return replace(rule, clock=clock, weight=twin_rate(clock))

    def share(tilt: Expr | None) -> Expr | None:
        """A tilt is the rate of the whole rule, so the places divide it among them."""
        if not tilt or total is own.value:
            return tilt
        return call(Op.MUL, (tilt, call(Op.DIV, (own.value, total), rule.span)), rule.span)

    weight = call(Op.MUL, (own.value, rule.weight), rule.span)
    return replace(rule, weight=weight, tilt=share(rule.tilt), time_tilt=share(rule.time_tilt))


def declare_places(model: ExpressionChecker, program: syntax.ParsedProgram, instances: Sequence[Instance]) -> None:
    """Mark the variables that are places, and check that no update but a move takes jobs from one.

    `instances` are those of `model.rules`, in the same order.
    """
    named = [instance.own for instance in instances]
    named += [place for instance in instances for move in instance.moves for place in (move.source, move.target)]
    if not (places := {variable for place in named if place for variable in place.variables}):
        return
    for variable in places:
        model.variables[variable] = replace(model.variables[variable], is_place=True)
    rules = program.all(syntax.Rule)
    written = {node.span: node for rule in rules for node in syntax.only(syntax.Update, rule.updates)}
    for number, (rule, instance) in enumerate(zip(model.rules, instances, strict=True)):
        model.graph.begin()
        updates = list(rule.updates)
        moves = [(move.span.start, made) for move, made in zip(instance.moves, rule.moves, strict=True)]
        for position, update in enumerate(updates):
            if update.span in written and not places.isdisjoint(variables_of(update)):
                with model.mistakes.noting():
                    updates[position] = _bringing(model, written[update.span], rule, update)
                place = ir.Place(update.first, update.index, update.size)
                moves.append((update.span.start, ir.Move("new", None, place, updates[position].value, rule.name)))
        in_order = tuple(move for _, move in sorted(moves, key=lambda each: each[0]))
        model.rules[number] = replace(rule, updates=tuple(updates), moves=in_order)
        sources = [instance.each if move.job == OWN else [move.source] for move in instance.moves]
        found = [tuple(each for place in source if place for each in place.variables) for source in sources]
        if any(found):
            model.departures[rule.name] = list(dict.fromkeys(filter(None, found)))


def _bringing(model: ExpressionChecker, node: syntax.Update, rule: ir.Rule, update: ir.Update) -> ir.Update:
    """Check an update of a place, which must add new jobs to it."""
    name = node.target.text + (f"[{', '.join(index.span.text for index in node.indices)}]" if node.indices else "")
    hint = f"say which jobs leave, as in `first {name} ->` or `all {name} ->`; `{name} += k` brings k new ones"
    if node.op != "+=":
        raise CosimlaError(f"`{name}` is a place of jobs, so `{node.op}` cannot change it", node.span, hint)
    low, high = Intervals(lambda index: domain(model.variables[index]), rule.draws).of(update.value)
    if low >= 0:
        return update
    message = f"a negative number of jobs cannot enter the place `{name}`"
    if high < 0 and not any(model.intervals.always(reason, 0) for reason in (rule.guard, rule.weight)):
        raise Fault(f"{message}, in rule `{rule.name}`", node.value.span, hint)
    is_valid = model.graph.call(Op.GE, (update.value, ZERO), node.span)
    return replace(update, value=model.graph.require(is_valid, update.value, message, node.value.span))
