"""Rewrites a model's clocks and its `time` in the way that the chosen estimator can run, or refuses the estimator."""

import math
from collections.abc import Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.advice import Use
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.rewriting import with_plain_targets
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.measures import KINDS
from cosimla_dsl.measures.base import Need
from cosimla_dsl.methods.selection.estimators import (
    offers,
    solves_in_time,
)
from cosimla_dsl.options import Options

_WITH_JOB_CLOCKS = "mean", "variance", "mean at", "total within"  # the measures of counts that such clocks allow
_MEAN_TIMES_ONLY = "this moment of `time_to` needs more of a clock than the mean times that exact rows keep"


def for_the_kernels(
    model: ir.Model, nodes: Sequence[ir.Measure], options: Options, of_jobs: bool = False
) -> tuple[ir.Model, list[ir.Measure], str]:
    """Rewrite a model's clocks, and take `time` out of it. Return it, its measures, and what became of the clocks.

    If the measures stand in for those `of_jobs`, the kernels run only pilot runs, so the clocks stay as they are.
    """
    if of_jobs:
        options = replace(options, estimator="simulation" if nodes[0].is_timed else "time-average", allocation=None)
    nodes = [with_plain_targets(model, node) for node in nodes]
    if not (model.has_clocks or varies(model, *nodes)):
        return model, nodes, ""
    from cosimla_dsl.clocks.lowering import has_only_phases, lowered  # late, since a plain chain needs none of these
    from cosimla_dsl.timeline.lowering import up_to_a_deadline, with_an_end, with_plain_measures, without_time

    if rule := model.job_clock:
        nodes = [up_to_a_deadline(model, node) if node.kind == "discounted" else node for node in nodes]
        for node in () if of_jobs else nodes:
            _require_able_with_jobs(model, rule, node, options)
        model, nodes = without_time(model, nodes) if varies(model, *nodes) else (model, nodes)
        return model, nodes, f"single jobs are simulated, because the clocks of rule `{rule.name}` follow them"
    if not varies(model, *nodes):
        if nodes[0].kind == "discounted" and not has_only_phases(model):
            model, nodes = with_an_end(model, nodes)
        model, how = _with_clocks_solved(model, nodes, options)
        return model, list(nodes), how
    how = ""
    if model.continuous:
        model, nodes = with_plain_measures(model, nodes)
        if model.has_clocks:
            slopes = [node for node in nodes if node.wrt]
            model, how = lowered(
                model, slopes, "it depends on time", offers(options, Need.CLOCKS), False, options.max_states
            )
            how = "the clocks are simulated, because the model depends on time" if model.has_clocks else how
        _require_able_in_time(model, nodes, options)
    return *without_time(model, nodes), how


def _require_able_with_jobs(model: ir.Model, rule: ir.Rule, node: ir.Measure, options: Options) -> None:
    """Refuse what `methods.jobs` cannot give, since no other method knows the clocks of this rule."""
    why = f"the clocks of rule `{rule.name}` follow single jobs"
    is_served = node.kind in _WITH_JOB_CLOCKS and not KINDS[node.kind](node, model).horizon.until
    if not is_served:
        hint = (
            "that allows measures of sojourns, `mean` and `variance` in the long run, `mean` with "
            "`at` or `within`, `total(f within t)` and `discounted`; a `rate` in place of the clock allows all"
        )
        raise CosimlaError(f"this measure cannot be computed, because {why}", node.span, hint)
    able = "simulation" if node.is_timed else "time-average"
    if options.estimator not in ("auto", able) or options.low_bias:
        refused = "--low-bias" if options.low_bias else f"--estimator {options.estimator}"
        leave_out = ["leave out --low-bias"] if options.low_bias else []
        raise CosimlaError(f"{refused} cannot serve this model: {why}", node.span, [Use(), *leave_out])
    if node.is_timed and evaluate(model, node.args[-1]) == math.inf:
        raise CosimlaError(f"this measure needs a finite time, because {why}", node.span)


def _require_able_in_time(model: ir.Model, nodes: Sequence[ir.Measure], options: Options) -> None:
    """Refuse an estimator that can neither solve nor simulate this model, which depends on time."""
    if options.low_bias == "plug-in":
        raise CosimlaError("--low-bias plug-in needs a `bias`, which `time` rules out", hint="its other forms work")
    if offers(options, Need.CLOCKS) or (solves_in_time(options) and not model.has_clocks):
        return
    which = "has clocks and depends" if model.has_clocks else "depends"
    message = f"--estimator {options.estimator} cannot serve a model that {which} on `time`"
    raise CosimlaError(message, nodes[0].span, [Use()])


def _with_clocks_solved(model: ir.Model, nodes: Sequence[ir.Measure], options: Options) -> tuple[ir.Model, str]:
    """A model with the same answers, whose clocks are rates, phases or ticks, or are left to simulate; and which."""
    from cosimla_dsl.clocks.lowering import lowered

    can_simulate, timed = offers(options, Need.CLOCKS), nodes[0].is_timed
    memoryless = [node for node in nodes if not KINDS[node.kind].allows_clocks]
    wants_rows = (options.estimator == "auto" and options.solves) or not can_simulate
    needs_durations = any(KINDS[node.kind].needs is Need.DURATIONS for node in nodes)
    against_ticks = "a measure has a deadline" if timed else _MEAN_TIMES_ONLY if needs_durations else ""
    model, why = lowered(model, memoryless, against_ticks, can_simulate, wants_rows, options.max_states)
    if not model.has_clocks:
        return model, why
    if not can_simulate:
        message = f"--estimator {options.estimator} needs exact rows, and this model has none: {why}"
        raise CosimlaError(message, nodes[0].span, [Use()])
    if options.low_bias == "plug-in":
        raise CosimlaError("--low-bias plug-in needs a `bias`, which clocks do not have", hint="its other forms work")
    return model, f"the clocks are simulated, because {why}" if why else "the clocks are simulated"
