"""The part of a model that some expressions depend on.

A variable is kept if an expression reads it, or a rule that changes a kept variable does. The kept variables
then form a Markov chain of their own, with the same law. So a counter that nothing reads, or a fast switch
beside a slow queue, costs nothing. A variable is also kept if dropping it could hide a fault of the model.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from cosimla_dsl import ir
from cosimla_dsl.ir.clocks import constant_values
from cosimla_dsl.ir.graph import substituted
from cosimla_dsl.ir.ranges import Box, may_fault, reachable_box
from cosimla_dsl.ir.rewriting import rewritten_rule


class Slicer:
    """Finds which variables of a model some expressions need, and builds the model of those variables alone."""

    def __init__(self, model: ir.Model, with_moves: bool = False) -> None:
        """A slice keeps the moves of its places `with_moves`, or if the model has clocks that follow jobs."""
        self.model, self._with_moves = model, with_moves or bool(model.job_clock)
        self._sets = [condition for condition in (model.truncation, model.regeneration) if condition]
        self.everything = frozenset(range(len(model.variables)))
        self._closures: dict[frozenset[int], frozenset[int]] = {}  # by the variables that are read
        self._safe: dict[frozenset[int], frozenset[int]] = {}  # by closure: it, and what could hide a fault
        self._of_variable: dict[int, frozenset[int]] = {}  # the closure of each
        self._causes: dict[int, set[int]] = {}  # by variable
        self._in_root: dict[ir.Expr, set[int]] = {}  # the variables that each expression reads
        self._writers: dict[int, list[tuple[int, ir.Update]]] = defaultdict(list)  # by variable
        for number, rule in enumerate(model.rules):
            for update in self._changes(rule):
                for variable in update.written:
                    self._writers[variable].append((number, update))

    def needed(self, roots: Sequence[ir.Expr]) -> frozenset[int]:
        """The variables to keep for these expressions."""
        everything = self.everything
        # A tilt is tuned to the whole chain's steps.
        if self.model.has_tilt:
            return everything
        read = frozenset(self._reads(roots) | self._always_read)
        kept = self._closure(read)
        if not 0 < len(kept) < len(everything):
            return everything
        if kept not in self._safe:
            risky = self._risky(kept) - kept
            self._safe[kept] = self._closure(kept | risky) if risky else kept
        return self._safe[kept]

    def reads_state(self, root: ir.Expr) -> bool:
        """Whether an expression reads a variable, by itself or through a flow."""
        return bool(self._reads([root]))

    def rules_of(self, kept: frozenset[int], nodes: Sequence[ir.Measure]) -> list[int]:
        """The numbers of the rules that stay in the slice of these variables and measures, in order."""
        if len(kept) == len(self.model.variables):
            return list(range(len(self.model.rules)))
        counted = {number for flow in _flows([*nodes, *self._sets]) for number in range(flow.first, flow.stop)}
        writing = {number for variable in kept for number, update in self._writers[variable] if update.first in kept}
        return sorted(counted | writing | self._always_staying)

    def sliced(self, kept: frozenset[int], nodes: Sequence[ir.Measure]) -> tuple[ir.Model, list[ir.Measure]]:
        """The model of the kept variables, and the measures in its terms."""
        model = self.model
        if len(kept) == len(model.variables):
            return model, list(nodes)
        places = {old: new for new, old in enumerate(sorted(kept))}
        staying = self.rules_of(kept, nodes)
        rules = [_restricted(model.rules[number], kept, self._with_moves) for number in staying]
        renamed: dict[ir.Expr, ir.Expr] = {}
        nodes = [_without_lost_hints(node, kept) for node in nodes]
        hints = [hint for node in nodes for hint in node.hints]
        for node in ir.walk(*nodes, *hints, *self._sets, *(expr for rule in rules for expr in _expressions(rule))):
            if isinstance(node, ir.Var):
                renamed[node] = replace(node, index=places[node.index])
            elif isinstance(node, ir.Flow):
                renamed[node] = replace(
                    node, first=bisect_left(staying, node.first), stop=bisect_left(staying, node.stop)
                )
        smaller = replace(
            model,
            variables=tuple(model.variables[old] for old in places),
            rules=tuple(_rewritten(rule, renamed, places) for rule in rules),
            truncation=model.truncation and substituted(model.truncation, renamed),
            regeneration=model.regeneration and substituted(model.regeneration, renamed),
            tilt_until=None,
            time_tilt_until=None,
        )
        return smaller, [_renamed_measure(node, renamed) for node in nodes]

    def _changes(self, rule: ir.Rule) -> list[ir.Update]:
        """The rule's updates; and if moves are kept, one for each end of a move, since that changes a place's order."""
        return [*rule.updates, *(_as_updates(rule, rule.moves) if self._with_moves else ())]

    def _reads(self, roots: Sequence[ir.Expr]) -> set[int]:
        """The variables in these expressions, and in the rules whose flows they count."""
        counted = [rule for flow in _flows(roots) for rule in self.model.rules[flow.first : flow.stop]]
        nodes = ir.walk(*roots, *(expr for rule in counted for expr in _timing(rule)))
        return {node.index for node in nodes if isinstance(node, ir.Var)}

    def _closure(self, variables: frozenset[int]) -> frozenset[int]:
        """These variables, and all those that affect when or how they change, directly or not."""
        if variables not in self._closures:
            kept = frozenset[int]()
            for variable in sorted(variables, reverse=True):  # a cause is mostly declared before its effect
                if variable not in kept:
                    own = self._closure_of(variable)
                    kept = kept | own if kept else own
            self._closures[variables] = kept
        return self._closures[variables]

    def _closure_of(self, variable: int) -> frozenset[int]:
        """The closure of one variable. Those that lie on a cycle of causes with it get the same one."""
        if variable in self._of_variable:
            return self._of_variable[variable]
        kept, pending, effects = {variable}, [variable], defaultdict(list)
        while pending:
            if (effect := pending.pop()) in self._of_variable:
                kept |= self._of_variable[effect]
                continue
            causes = self._causes_of(effect)
            for cause in causes:
                effects[cause].append(effect)
            pending += causes - kept
            kept |= causes
        closure, pending = frozenset(kept), [variable]
        while pending:
            if (cause := pending.pop()) not in self._of_variable:
                self._of_variable[cause] = closure
                pending += effects[cause]
        return closure

    def _causes_of(self, variable: int) -> set[int]:
        """The variables that directly affect when or how this one changes, or that may change in its place."""
        if variable not in self._causes:
            behind = (self._behind(self.model.rules[number], update) for number, update in self._writers[variable])
            self._causes[variable] = set[int]().union(*behind)
        return self._causes[variable]

    def _behind(self, rule: ir.Rule, update: ir.Update) -> set[int]:
        """The variables that one update of a rule depends on, or may write."""
        arguments = (arg for k in _draws_behind(rule, [update]) for arg in rule.draws[k].args)
        roots = [*_timing(rule), *_update_parts(update), *arguments]
        for root in roots:
            if root not in self._in_root:
                self._in_root[root] = self._reads([root])
        return set(update.written).union(*(self._in_root[root] for root in roots))

    def _risky(self, kept: frozenset[int]) -> set[int]:
        """The variables in the updates and rules that would be dropped, where those may have a fault."""
        risky: set[int] = set()
        for rule in self._suspects:
            dropped = tuple(update for update in rule.updates if update.first not in kept)
            stays = not self.model.continuous or len(dropped) < len(rule.updates)
            part = replace(rule, updates=dropped, moves=())
            doubtful = not stays and _clock_may_fault(rule)
            if doubtful or ((dropped or not stays) and may_fault(self.model, part, self._box, with_weight=not stays)):
                risky |= self._reads(_expressions(part)) | {variable for each in dropped for variable in each.written}
        return risky

    @cached_property
    def _suspects(self) -> list[ir.Rule]:
        """The rules that may have a fault. No part of any other can have one."""
        model = self.model
        return [rule for rule in model.rules if _clock_may_fault(rule) or may_fault(model, rule, self._box, True)]

    @cached_property
    def _always_staying(self) -> set[int]:
        """The numbers of the rules that every slice has. In a dtmc every rule takes a step."""
        model = self.model
        return {number for number, rule in enumerate(model.rules) if not model.continuous or _clock_may_fault(rule)}

    @cached_property
    def _always_read(self) -> set[int]:
        """The variables of the model's sets. In a dtmc every rule takes a step, so those of all weights count too."""
        rules = () if self.model.continuous else self.model.rules
        return self._reads([*self._sets, *(expr for rule in rules for expr in (rule.guard, rule.weight))])

    @cached_property
    def _box(self) -> Box:
        return reachable_box(self.model)


def _timing(rule: ir.Rule) -> list[ir.Expr]:
    """The expressions that decide when a rule fires."""
    places = (ir.Var(ir.Type.INT, place) for place in (rule.clock.each if rule.clock else ()))
    return [rule.guard, rule.weight, *(rule.clock.parts if rule.clock else ()), *places]


def _as_updates(rule: ir.Rule, moves: Sequence[ir.Move]) -> list[ir.Update]:
    """For each end of some moves, an update that reads and writes what the move does there."""
    ends = ((move.count, end) for move in moves for end in (move.source, move.target) if end)
    return [ir.Update(end.first, count, True, rule.span, end.index, end.size) for count, end in ends]


def _clock_may_fault(rule: ir.Rule) -> bool:
    """Whether the rule has a clock whose arguments may be invalid, or whose mean time may be 0."""
    if not rule.clock:
        return False
    args = constant_values(rule.clock.args)
    return args is None or not rule.clock.law.mean(args) > 0


def _update_parts(update: ir.Update) -> list[ir.Expr]:
    return [update.value, update.index] if update.index else [update.value]


def _expressions(rule: ir.Rule) -> list[ir.Expr]:
    arguments = (arg for draw in rule.draws for arg in draw.args)
    updates = *rule.updates, *_as_updates(rule, rule.moves)
    return [*_timing(rule), *arguments, *(part for update in updates for part in _update_parts(update))]


def _flows(roots: Sequence[ir.Expr]) -> list[ir.Flow]:
    return [node for node in ir.walk(*roots) if isinstance(node, ir.Flow)]


def _draws_behind(rule: ir.Rule, updates: Sequence[ir.Update]) -> list[int]:
    """The numbers of the draws that these updates depend on, also through the arguments of later draws."""
    roots = [part for update in updates for part in _update_parts(update)]
    used: list[int] = []
    for number in reversed(range(len(rule.draws))):
        if any(isinstance(node, ir.Drawn) and node.index == number for node in ir.walk(*roots)):
            used.insert(0, number)
            roots += rule.draws[number].args
    return used


def _restricted(rule: ir.Rule, kept: frozenset[int], with_moves: bool) -> ir.Rule:
    """The rule with only the updates and perhaps the moves of kept variables, and the draws that those use."""

    def seen(end: ir.Place | None) -> ir.Place | None:
        return end if end and end.first in kept else None

    halves = (replace(move, source=seen(move.source), target=seen(move.target)) for move in rule.moves if with_moves)
    moves = tuple(move for move in halves if move.source or move.target)
    updates = tuple(update for update in rule.updates if update.first in kept)
    used = _draws_behind(rule, [*updates, *_as_updates(rule, moves)])
    rule = replace(rule, moves=moves, updates=updates, draws=tuple(rule.draws[number] for number in used))
    if not used:
        return rule
    drawn = [node for node in ir.walk(*_expressions(rule)) if isinstance(node, ir.Drawn)]
    return _rewritten(rule, {node: replace(node, index=used.index(node.index)) for node in drawn}, {})


def _without_lost_hints(node: ir.Measure, kept: frozenset[int]) -> ir.Measure:
    """The measure without the hints that read a dropped variable. A hint never keeps a variable in the slice."""

    def survives(hint: ir.Expr) -> bool:
        return all(part.index in kept for part in ir.walk(hint) if isinstance(part, ir.Var))

    level = node.level if node.level and survives(node.level) else None
    return replace(node, basis=tuple(filter(survives, node.basis)), level=level)


def _renamed_measure(node: ir.Measure, renamed: dict[ir.Expr, ir.Expr]) -> ir.Measure:
    def new(expr: ir.Expr) -> ir.Expr:
        return substituted(expr, renamed)

    level = node.level and new(node.level)
    return replace(node, args=tuple(map(new, node.args)), basis=tuple(map(new, node.basis)), level=level)


def _rewritten(rule: ir.Rule, renamed: dict[ir.Expr, ir.Expr], places: dict[int, int]) -> ir.Rule:
    """The rule with the nodes in `renamed` replaced, and the variables that it updates renumbered by `places`."""
    rule = rewritten_rule(rule, lambda expr: substituted(expr, renamed))

    def placed(end: ir.Place | None) -> ir.Place | None:
        return end and replace(end, first=places.get(end.first, end.first))

    updates = tuple(replace(each, first=places.get(each.first, each.first)) for each in rule.updates)
    moves = tuple(replace(move, source=placed(move.source), target=placed(move.target)) for move in rule.moves)
    clock = rule.clock and replace(rule.clock, each=tuple(places.get(place, place) for place in rule.clock.each))
    return replace(rule, updates=updates, moves=moves, clock=clock)
