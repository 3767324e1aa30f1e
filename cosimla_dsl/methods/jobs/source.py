"""The model in which sojourns are simulated: a slice that keeps its moves, and whose time goes on past any deadline."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir.graph import FALSE, ONE, call, substituted
from cosimla_dsl.ir.growth import degrees
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.slicing import Slicer
from cosimla_dsl.ir.time_use import TimeUse, varies
from cosimla_dsl.measures.base import NOT_NEGATIVE
from cosimla_dsl.measures.sojourn import SojournSum
from cosimla_dsl.methods.context import Context
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.timeline.lowering import without_time

_HIGHEST_POWER = 4  # stands for any faster growth; more would warn of every clock with a long tail


class Sojourns(NamedTuple):
    """What is asked about sojourns, in terms of the model that is simulated."""

    inside: tuple[int, ...] = ()  # the variables of the set of places
    functions: tuple[ir.Expr, ...] = ()  # by measure
    powers: Mapping[ir.Measure, float] = {}  # by a measure's leaf: the power of the sojourn like which its f grows


def for_sojourns(context: Context, measures: Sequence[SojournSum]) -> tuple[Context, Sojourns]:
    """Return a context whose model moves jobs. The measures, which share a set and a deadline, are restated in it."""
    first = measures[0]
    rules = tuple(replace(rule, tilt=None, time_tilt=None) for rule in first.source.rules)
    source = replace(first.source, rules=rules, truncation=None, regeneration=None, other_starts=(), initial_set=None)
    places = [ir.Var(ir.Type.INT, index) for index in first.inside]
    everything = replace(first.leaf, args=(*places, *(measure.f for measure in measures)))
    slicer = Slicer(source, with_moves=True)
    model, (sliced,) = slicer.sliced(slicer.needed([everything]), [everything])
    jobs, functions = sliced.args[: len(places)], sliced.args[len(places) :]
    powers = {measure.leaf: _power_of(model, function) for measure, function in zip(measures, functions, strict=True)}
    for measure in measures:
        # For the checks: after a long delay T, each job that was held up adds T^power, and there may be about T jobs.
        held_up = call(ir.Op.ADD, *jobs) if powers[measure.leaf] else ONE
        measure.node = ir.Measure(ir.Type.REAL, "mean", (held_up,), span=measure.leaf.span)
        measure.time_power = max(math.ceil(powers[measure.leaf]), 1)
    model = _without_time(model, first, functions)

    request, room = Request(first.horizon), context.compiled.room
    program = compile_model(model, request, False, room)
    compiled = CompiledModel(model, [first.node], request, program, not first.horizon.timed, room=room)
    meter, steps = context.budget.new_meter(program.step_work), context.budget.run_steps(program.step_work)
    structure = context.findings.structure(compiled, steps, context.streams, meter, context.log)
    inside = tuple(place.index for place in jobs if isinstance(place, ir.Var))
    return replace(context, compiled=compiled, meter=meter, structure=structure), Sojourns(inside, functions, powers)


def _power_of(model: ir.Model, function: ir.Expr) -> float:
    """The degree with which a function grows with the sojourn, and with the state that its job saw."""
    length = ir.Var(ir.Type.INT, len(model.variables))
    known: dict[ir.Expr, ir.Expr] = {node: length for node in ir.walk(function) if isinstance(node, ir.Sojourn)}
    degree = degrees(model, [*map(domain, model.variables), NOT_NEGATIVE])
    return min(degree(substituted(function, known)), _HIGHEST_POWER)


def _without_time(model: ir.Model, measure: SojournSum, functions: Sequence[ir.Expr]) -> ir.Model:
    """Take `time` out of the rules. The functions read it from the path, so they only say when it stops mattering."""
    is_timed = measure.horizon.timed
    reward = call(ir.Op.ADD, ONE, *(TimeUse().time_only_parts(*functions) if model.period or not is_timed else ()))
    kind, args = ("total", (reward, FALSE)) if is_timed else ("mean", (reward,))
    node = ir.Measure(ir.Type.REAL, kind, args, span=measure.leaf.span)
    return without_time(model, [node])[0] if varies(model, node) else model
