"""Whether the longest times of a clock, which a sample or a table of ticks has missed, could change the answer.

A clock's law is known, and so is the part of each moment that lies beyond what was seen. A time T holds a reward of
degree g for that long, and lets it grow to T^g. So it adds about T^p, with the power p = 1 + g.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.clocks.atoms import Atoms, atoms_of
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm, serious
from cosimla_dsl.ir.clocks import constant_values, copies_wanted, is_running
from cosimla_dsl.ir.growth import degrees
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.runtime.agenda import USAGE
from cosimla_dsl.simulation.usage import joined_usage
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.timing import has_own_clocks

_ASSUMED_DEGREE = 2.0  # of a reward that grows faster than any polynomial
_ARGUMENT_STATES, _MOST_LAWS = 16, 3  # in which a law's arguments are read; and the laws that are kept for one rule
_MISSED_TIMES = 12  # that should have outlasted the longest to end. If none did, something cancels the long ones
_QUADRATURE_ERROR = 1e-13  # of a result: the error of a table of ticks, as measured against closed forms
_OUTWEIGHS_THE_TABLE = 1e6  # a result this many times the probability beyond a table does not rest on that

_Reader = tuple[Hashable, set[int]]  # a rule or a part of a query, and the variables that it reads


def in_the_long_run(evidence: Evidence[Method, Any]) -> ErrorTerm | None:
    """The worst term among the clocks, whether they are simulated or counted in ticks."""
    model = evidence.context.model
    if not (has_own_clocks(model) or model.ticks) or evidence.estimate.approximate:
        return None
    if not model.ticks:
        return _worst(_of_simulated_clocks(evidence))
    quadrature = ErrorTerm(Cause.ROUNDING, _QUADRATURE_ERROR * evidence.estimate.size, Basis.PROVED)
    return _worst(_of_ticks(evidence)) or quadrature


def before_deadline(evidence: Evidence[Method, Any]) -> ErrorTerm | None:
    """No time counts for more than the deadline. The rule of three covers a bounded reward at one instant."""
    method, model = evidence.method, evidence.context.model
    if not (has_own_clocks(model) and evidence.solution.simulated) or (degree := _reward_degree(evidence)) is None:
        return None
    observables = [observable for measure in evidence.measures for observable in measure.observables]
    power, deadline = (
        degree + any(observable.cumulative for observable in observables),
        max(observable.time for observable in observables),
    )
    chance, terms = min(len(model.rules) / method.steps, 1.0), []
    for rule in model.rules if power else ():
        for _, (times, weights) in _heaviest_laws(model, rule, method.visited):
            capped = Atoms(np.minimum(times, deadline), weights)
            terms.append(_beyond(evidence, rule, power, capped, capped.exceeded_with(chance)))
    return _worst(terms)


def end_of_tick_table(evidence: Evidence[Method, Any]) -> ErrorTerm | None:
    """Whether the result is so small that it may come about mostly through times beyond a table of ticks."""
    estimate = evidence.estimate
    for ticks in evidence.context.model.ticks:
        if estimate.size < _OUTWEIGHS_THE_TABLE * ticks.left and not estimate.approximate:
            return evidence.unseen(
                Cause.TICK_TABLE, estimate.size, rule=ticks.rule.name, time=ticks.last / ticks.uniformisation_rate
            )
    return None


def _worst(terms: Iterable[ErrorTerm | None]) -> ErrorTerm | None:
    return max(filter(None, terms), key=lambda term: (term.serious, term.size), default=None)


def _of_simulated_clocks(evidence: Evidence[Method, Any]) -> Iterator[ErrorTerm | None]:
    context, method, degree = evidence.context, evidence.method, _reward_degree(evidence)
    usages, scale = method.usage, 1.0
    if usages is None:  # the pilot run's counts stand for the sample's
        pilot = context.structure.settled
        usages, scale = pilot.usage, method.steps / max(pilot.steps, 1)
    if degree is None or usages is None:
        return
    intervals = Intervals(context.structure.box.__getitem__)
    for rule, args, atoms, usage in _pooled_laws(evidence, usages):
        assert rule.clock
        # One long time among unboundedly many copies holds nothing else up, and counts only as itself.
        holds_others_up = intervals.of(copies_wanted(rule.guard, rule.clock))[1] < math.inf
        power = max(1 + degree * holds_others_up, *(each.time_power for each in evidence.measures))
        drawn = usage[USAGE.sets]
        if min(atoms.beyond(usage[USAGE.longest]) * drawn, usage[USAGE.thrown]) < _MISSED_TIMES:
            seen = atoms.exceeded_with(1 / max(drawn * scale, 1))
            yield _of_one_law(evidence, rule, args, power, atoms, seen)


def _pooled_laws(
    evidence: Evidence[Method, Any], usages: Floats
) -> Iterator[tuple[ir.Rule, tuple[float, ...], Atoms, Floats]]:
    """Yield the heaviest laws of each rule that was used, with their arguments, their points and their usage.

    The instances of a `for` rule that share a law are one sample of it, so the last of many seats need not show the
    whole tail by itself. An instance that the query, another rule or its own updates single out is kept apart, since
    the result may rest on its few times alone.
    """
    context = evidence.context
    nodes = list(ir.walk(*(measure.node for measure in evidence.measures)))
    by_rules = evidence.once("variables of rules", lambda: _variables_of_rules(context.model))
    uses = _uses_of_variables(context.model, by_rules, nodes)
    flows = [range(node.first, node.stop) for node in nodes if isinstance(node, ir.Flow)]
    clocked = [(number, rule) for number, rule in enumerate(context.model.rules) if rule.clock]
    pools: dict[Hashable, tuple[ir.Rule, tuple[float, ...], Atoms, list[Floats]]] = {}
    for (number, rule), usage in zip(clocked, usages, strict=True):
        written = tuple(uses[place] for update in rule.updates for place in update.written)
        values = _constants(update.value for update in rule.updates)
        role = rule.span, written, values, *(number in flow for flow in flows)
        laws = partial(_heaviest_laws, context.model, rule, context.structure.typical)
        for args, atoms in evidence.once(("laws", number), laws) if usage[USAGE.sets] else ():
            pools.setdefault((role, args), (rule, args, atoms, []))[-1].append(usage[None])
    for rule, args, atoms, rows in pools.values():
        yield rule, args, atoms, joined_usage(rows)[0]


def _variables_of_rules(model: ir.Model) -> list[_Reader]:
    return [
        (rule.span, _variables_in(rule.guard, rule.weight, *(each.value for each in rule.updates)))
        for rule in model.rules
    ]


def _variables_in(*roots: ir.Expr) -> set[int]:
    return {node.index for node in ir.walk(*roots) if isinstance(node, ir.Var)}


def _uses_of_variables(model: ir.Model, by_rules: list[_Reader], query: list[ir.Expr]) -> list[Hashable]:
    """Return a key for each variable, which is equal for variables that the rules and the query use alike."""
    readers: list[_Reader] = [
        ((node.op, _constants(node.args)), _variables_in(node)) for node in query if isinstance(node, ir.Call)
    ]
    readers += [("query", _variables_in(*query)), *by_rules]
    uses = [Counter[Hashable]() for _ in model.variables]
    for reader, places in readers:
        for place in places:
            uses[place][reader] += 1
    return [frozenset(each.items()) for each in uses]


def _constants(nodes: Iterable[ir.Expr]) -> tuple[float, ...]:
    return tuple(node.value for node in nodes if isinstance(node, ir.Const))


def _of_ticks(evidence: Evidence[Method, Any]) -> Iterator[ErrorTerm | None]:
    tables, counts = evidence.context.model.ticks, evidence.method.exact_states[:, -1]
    if (degree := _reward_degree(evidence)) is None:
        return
    paths = evidence.spread.started.max(initial=1.0) if len(counts) else max(evidence.method.steps, 1)
    for ticks in tables:
        assert ticks.rule.clock
        atoms, seen = atoms_of(ticks.rule.clock.law.name, ticks.args), ticks.last / ticks.uniformisation_rate
        solved = counts.max(initial=0) // len(tables) / ticks.uniformisation_rate
        if evidence.solution.simulated:
            seen = min(seen, max(solved, atoms.exceeded_with(atoms.beyond(solved) / paths)))
        yield _of_one_law(evidence, ticks.rule, ticks.args, 1 + degree, atoms, seen, solved)


def _of_one_law(
    evidence: Evidence[Method, Any],
    rule: ir.Rule,
    args: tuple[float, ...],
    power: float,
    atoms: Atoms,
    seen: float,
    solved: float = 0.0,
) -> ErrorTerm | None:
    """The term for one law. Times up to `solved` have exact rows, and those up to `seen` are in the sample."""
    assert rule.clock
    index = rule.clock.law.tail_index(args)
    if index <= power:
        lacks = "mean" if index <= 1 else "variance" if index <= 2 else f"moment of order {power:g}"
        return serious(Cause.CLOCK_TAIL, rule=rule.name, index=index, lacks=lacks, is_endless=not index)
    if index <= 2 * power and evidence.solution.simulated:  # what the long times add has no variance
        if not solved:
            return serious(Cause.CLOCK_TAIL, rule=rule.name, index=index)
        seen = solved
    return _beyond(evidence, rule, power, atoms, seen)


def _beyond(
    evidence: Evidence[Method, Any], rule: ir.Rule, power: float, atoms: Atoms, seen: float
) -> ErrorTerm | None:
    """The term for the share of E T^power that lies beyond the time `seen`."""
    share = atoms.share_beyond(seen, power)
    error = evidence.estimate.size * share / (1 - share) if share < 1 else math.inf
    return evidence.unseen(Cause.CLOCK_TAIL, error, rule=rule.name, time=seen)


def _reward_degree(evidence: Evidence[Method, Any]) -> float | None:
    """The largest degree g among the query's measures; None if they are all chances of hitting, which ignore time."""
    degree = degrees(evidence.context.model, evidence.context.structure.box)
    found = [
        (each.reward_power and each.reward_power * degree(each.node.args[0])) + each.time_power - 1
        for each in evidence.measures
        if each.reward_power is not None and each.time_power
    ]
    return max((each if each < math.inf else _ASSUMED_DEGREE for each in found), default=None)


def _heaviest_laws(model: ir.Model, rule: ir.Rule, states: Ints) -> list[tuple[tuple[float, ...], Atoms]]:
    """The arguments and the points of the rule's heaviest laws in these states. A law with atoms has no tail."""
    clock, found = rule.clock, set[tuple[float, ...]]()
    if not clock or clock.law.has_atoms:
        return []
    if values := constant_values(clock.args):
        found.add(tuple(values))
    for state in () if values else (model.initial, *spaced(states, _ARGUMENT_STATES)):
        with suppress(Fault):
            if evaluate(model, is_running(rule.guard, clock), state):
                found.add(tuple(float(evaluate(model, arg, state)) for arg in clock.args))
    valid = [args for args in sorted(found) if not (clock.law.complaint(args) or clock.law.never_ends(args, len(args)))]
    valid.sort(key=lambda args: (clock.law.tail_index(args), -clock.law.mean(args)))
    return [(args, atoms_of(clock.law.name, args)) for args in valid[:_MOST_LAWS]]
