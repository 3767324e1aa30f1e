"""Whether the longest times of a clock, which a sample or a table has missed, could change the answer.

Its law is known, and so is the part of each moment that lies beyond what was seen. A time T holds a reward of degree
g for that long, and lets it grow to T^g. So it adds about T^p, with p = 1 + g.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.clocks.atoms import Atoms, atoms_of
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.ir.clocks import constant_values, copies_wanted, is_running
from cosimla_dsl.ir.growth import degrees
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.transient.paths import TimedPaths
from cosimla_dsl.runtime.agenda import USAGE
from cosimla_dsl.structure.pilot import spaced

_STEEPEST = 2.0  # stands for the degree of a reward that has none
_STATES, _MOST_LAWS = 16, 3  # in which arguments that depend on the state are read; and the laws kept for one rule
_MISSED = 12  # times that should have outlasted the longest to end. If none did, something cancels the long ones
_QUADRATURE = 1e-13  # of a result: the error of a table of ticks, as measured against closed forms
_ENDLESS = 1e-280  # a table that leaves no more has lost nothing that a real could hold
_OUTWEIGHS = 1e6  # a result so many times what a table leaves does not rest on that


def check(evidence: Evidence) -> Doubt | None:
    model = evidence.context.model
    if not (model.has_clocks or model.ticks) or evidence.estimate.approximate:
        return None
    worst = _worst(_of_tables(evidence) if model.ticks else _of_samples(evidence))
    return worst if worst or not model.ticks else Doubt(error=_QUADRATURE * evidence.estimate.size)


def check_in_time(evidence: Evidence) -> Doubt | None:
    """No time counts for more than the deadline. The rule of three covers a bounded reward at one instant."""
    analysis, model = evidence.analysis, evidence.context.model
    if not (model.has_clocks and isinstance(analysis, TimedPaths)) or (growth := _growth(evidence)) is None:
        return None
    power, deadline = growth + any(gauge.cumulative for gauge in analysis.gauges), analysis.gauges[-1].time
    chance, doubts = min(len(model.rules) / analysis.steps, 1.0), []
    for rule in model.rules if power else ():
        for _, (times, weights) in _laws(model, rule, analysis.visited):
            cut = Atoms(np.minimum(times, deadline), weights)
            doubts.append(_beyond(evidence, rule, power, cut, cut.exceeded_with(chance)))
    return _worst(doubts)


def _worst(doubts: Iterable[Doubt | None]) -> Doubt | None:
    return max(filter(None, doubts), key=lambda doubt: (bool(doubt.warning), doubt.error), default=None)


def _of_samples(evidence: Evidence) -> Iterator[Doubt | None]:
    context, analysis, growth = evidence.context, evidence.analysis, _growth(evidence)
    pilot, clocked = context.structure.settled, [(rule, rule.clock) for rule in context.model.rules if rule.clock]
    usages, scale = (
        (pilot.usage, analysis.steps / max(pilot.steps, 1)) if analysis.usage is None else (analysis.usage, 1)
    )
    if growth is None or usages is None:
        return
    intervals = Intervals(reachable_box(context.model).__getitem__)
    for (rule, clock), usage in zip(clocked, usages, strict=True):
        # One long time among unboundedly many copies holds nothing else up.
        power = 1 + growth * (intervals.of(copies_wanted(rule.guard, clock))[1] < math.inf)
        for args, atoms in _laws(context.model, rule, context.structure.typical) if usage[USAGE.sets] else ():
            if min(atoms.beyond(usage[USAGE.longest]) * usage[USAGE.sets], usage[USAGE.thrown]) < _MISSED:
                yield _doubt(
                    evidence, rule, args, power, atoms, atoms.exceeded_with(1 / max(usage[USAGE.sets] * scale, 1))
                )


def _of_tables(evidence: Evidence) -> Iterator[Doubt | None]:
    model, design, growth = evidence.context.model, evidence.design, _growth(evidence)
    for place, ticks in enumerate(model.ticks):
        assert ticks.rule.clock
        if ticks.left > _ENDLESS:
            yield _of_the_end(evidence, ticks, ticks.last * len(model.ticks) + place)
        if growth is None:
            continue
        atoms, solved, paths = atoms_of(ticks.rule.clock.law.name, ticks.args), 0.0, float(evidence.analysis.steps)
        if design and design.exact:
            solved = design.states[design.exact.known, -1].max() // len(model.ticks) / ticks.pace
            paths = evidence.spread.started.max(initial=1.0)
        seen = max(solved, atoms.exceeded_with(atoms.beyond(solved) / max(paths, 1)))
        seen = min(seen, ticks.last / ticks.pace) if evidence.solution.simulated else ticks.last / ticks.pace
        yield _doubt(evidence, ticks.rule, ticks.args, 1 + growth, atoms, seen, solved)


def _doubt(
    evidence: Evidence,
    rule: ir.Rule,
    args: tuple[float, ...],
    power: float,
    atoms: Atoms,
    seen: float,
    solved: float = 0.0,
) -> Doubt | None:
    """Times up to `solved` have exact rows, and those up to `seen` are in the sample."""
    assert rule.clock
    index = rule.clock.law.tail_index(args)
    heavy = f"the times of rule `{rule.name}` have a heavy tail, like a power -{index:g}"
    if index <= power:
        lacks = "mean" if index <= 1 else "variance" if index <= 2 else f"moment of order {power:g}"
        return Doubt(f"{heavy}, and an infinite {lacks}, so the result may be infinite, or have no limit")
    if index <= 2 * power and evidence.solution.simulated:  # what they add has no variance
        if not solved:
            return Doubt(f"{heavy}, so the sample looks more precise than it is")
        seen = solved
    return _beyond(evidence, rule, power, atoms, seen)


def _beyond(evidence: Evidence, rule: ir.Rule, power: float, atoms: Atoms, seen: float) -> Doubt | None:
    warning = (
        f"the times of rule `{rule.name}` are spread so widely that those above {seen:.2g}, which the run has missed, "
        "still add to the result; simulate more"
    )
    share = atoms.share_beyond(seen, power)
    error = evidence.estimate.size * share / (1 - share) if share < 1 else math.inf
    return evidence.unseen(error, warning, np.zeros(len(evidence.spread.started)))


def _of_the_end(evidence: Evidence, ticks: ir.Ticks, code: int) -> Doubt | None:
    """A rare event may come about mostly through times beyond the table. Solving without them shows that."""
    chain, estimate = evidence.solution, evidence.estimate
    if not isinstance(chain, Chain):
        error = estimate.size if estimate.size < _OUTWEIGHS * ticks.left else 0.0
    elif evidence.final and not estimate.is_law and math.isfinite(estimate.value):
        counts = chain.rows.sample.design.states[:, -1]
        beyond = np.pad(counts == code, (0, chain.rows.size - len(counts)))
        without = partial(chain.without_moves_into, beyond)
        error = abs(evidence.value_with(("ticks", code), without) - estimate.raw_value) if beyond.any() else 0.0
    else:
        return None
    warning = (
        f"the result rests on times of rule `{ticks.rule.name}` above {ticks.last / ticks.pace:.2g}, whose law the "
        "exact rows only approximate; use --estimator multilevel"
    )
    return evidence.unseen(error, warning, np.zeros(len(evidence.spread.started)))


def _growth(evidence: Evidence) -> float | None:
    """The largest g among the query's measures; None if they are all chances of hitting, which ignore time."""
    model, leaves = evidence.context.model, ir.measures_in(evidence.estimate.query.value)
    degree = degrees(model, reachable_box(model))
    nodes = [
        each.node for each in evidence.analysis.measures if each.leaf in leaves and not each.kind.startswith("reach")
    ]
    own = [0 if node.is_law else degree(node.args[0]) * (1 + node.kind.startswith("variance")) for node in nodes]
    return max((each if each < math.inf else _STEEPEST for each in own), default=None)


def _laws(model: ir.Model, rule: ir.Rule, states: Ints) -> list[tuple[tuple[float, ...], Atoms]]:
    """The arguments and the points of the rule's heaviest laws in these states. A law with atoms has no tail."""
    clock, found = rule.clock, set[tuple[float, ...]]()
    if not clock or clock.law.has_atoms:
        return []
    if values := constant_values(clock.args):
        found.add(tuple(values))
    for state in () if values else (model.initial, *spaced(states, _STATES)):
        with suppress(Fault):
            if evaluate(model, is_running(rule.guard, clock), state):
                found.add(tuple(float(evaluate(model, arg, state)) for arg in clock.args))
    valid = [args for args in sorted(found) if not clock.law.complaint(args)]
    valid.sort(key=lambda args: (clock.law.tail_index(args), -clock.law.mean(args)))
    return [(args, atoms_of(clock.law.name, args)) for args in valid[:_MOST_LAWS]]
