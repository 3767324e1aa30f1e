"""How paths take a discount: they use it up; or, if it outlasts them, the long-run mean stands for the rest."""

from collections.abc import Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.discounted import Discounted
from cosimla_dsl.methods.context import Context
from cosimla_dsl.structure.timing import never_repeats
from cosimla_dsl.timeline.lowering import end_rule, without_the_end

SPAN = 12.0  # times 1 / rate. A path that long leaves out 6e-6 of the discounted time
_SLOW = 1e-3  # of the weight in a step. An end that is rarer than this would be taken for a rare event


def rate_of(context: Context) -> float:
    """The rate of the discount, also if that has been written as a rule that ends the path; or 0."""
    rule = end_rule(context.model)
    return float(evaluate(context.model, rule.weight, context.model.initial)) if rule else context.horizon.discount


def is_slow(context: Context) -> bool:
    """Whether the discount takes very little in one step."""
    return rate_of(context) * context.structure.mean_hold < _SLOW


def can_undo_end(context: Context) -> bool:
    """Whether the discount has been written as a rule, and paths could take it by themselves instead.

    Under `time` it must be slow, since a reward that varies within a stay is spread evenly over that stay.
    """
    model = context.model
    return bool(end_rule(model)) and not never_repeats(model) and (not model.timeline or is_slow(context))


def for_paths(context: Context, measures: Sequence[Measure], steps: float) -> tuple[Context, Sequence[Measure]]:
    """The discounted measures and their context, for paths of up to this many steps that no rule ends.

    If the discount outlasts them, the context is that of the long run, so that all the checks of the long run apply.
    """
    model, rate = context.model, rate_of(context)
    if is_ended := bool(end_rule(model)):
        model, nodes = without_the_end(model, [measure.node for measure in measures])
        measures = [_in_place_of(measure, node, model) for measure, node in zip(measures, nodes, strict=True)]
    has_slopes = any(measure.node.wrt for measure in measures)  # the long-run mean has no derivative here
    if SPAN / rate / context.structure.mean_hold > steps and not has_slopes:
        endless = _compiled_for(context, model, measures, Horizon())
        if endless.structure.has_long_run:
            context.log.reasons.append("the discount outlasts the paths, so the long-run mean stands for the rest")
            return endless, measures
    return _compiled_for(context, model, measures, Horizon(discount=rate)) if is_ended else context, measures


def _compiled_for(context: Context, model: ir.Model, measures: Sequence[Measure], horizon: Horizon) -> Context:
    request = Request(horizon, tuple(each for measure in measures for each in measure.sums))
    program, nodes = compile_model(model, request, room=context.compiled.room), [each.node for each in measures]
    compiled = replace(context.compiled, model=model, nodes=nodes, request=request, program=program)
    structure = context.findings.structure(compiled, context.run_steps, context.streams, context.meter, context.log)
    return replace(context, compiled=compiled, structure=structure)


def _in_place_of(total: Measure, node: ir.Measure, model: ir.Model) -> Measure:
    measure = Discounted(node, model)
    measure.leaf = total.leaf
    return measure
