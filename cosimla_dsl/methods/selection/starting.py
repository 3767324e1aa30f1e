"""Starts the methods for a group of measures. Each is imported only if it is needed, so that a small run is short."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from cosimla_dsl.advice import Use
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.measures.timed_derivative import TimedDerivative
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.selection.estimators import (
    SOLVING,
    TOO_WIDE,
    allows_a_race,
    behind,
    is_loose,
    may_be_raced,
    named,
    solves_in_time,
    start_first_able,
)
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.workspace import KernelFault

if TYPE_CHECKING:
    from cosimla_dsl.simulation.space import Space

SOLVED_AT_ONCE = SECOND  # of work; a pilot run for any other method would take about as long to compile
_FEW_COUNTED_STATES = 1e5  # of a dtmc with its count of steps. One set of them is quicker than one for each step


def start(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """Start the methods that between them answer one group of measures."""
    context.turn_to(measures)
    until = context.horizon.until
    with context.compiled.explaining():
        if measures[0].needs is Need.SOJOURNS:
            return _following_jobs(context, measures)
        if context.model.job_clock:
            return _simulating_jobs(context, measures)
        if context.horizon.with_slopes:
            return _slopes_at_deadlines(context, measures)
        if until and evaluate(context.model, until, context.model.initial):  # the chain has a single state, then
            context = replace(context, options=replace(context.options, estimator="exact", allocation=None))
            return start_first_able(context, measures, named(context.options), simulates_clocks=False)
        if solved := _solved_in_time(context, measures):
            return solved
        if forced := _forced_from_the_start(context, measures):
            return forced
        if context.options.estimator != "auto":
            return start_first_able(context, measures, named(context.options), context.model.has_clocks)
        try:
            return _automatic(context, measures, has_rows=context.options.solves and not context.model.has_clocks)
        except KernelFault as fault:
            if fault.status != lanes.WIDE or (context.horizon.timed and context.starts is not None):
                raise
        return _automatic(context, measures, has_rows=False)


def _automatic(context: Context, measures: Sequence[Measure], has_rows: bool) -> list[Method]:
    """What `auto` starts. A model `has_rows` unless its clocks are simulated, or a draw has too many outcomes."""
    reasons, has_clocks = context.log.reasons, context.model.has_clocks
    if context.options.solves and not (has_rows or has_clocks):
        reasons.append(TOO_WIDE)
    if context.horizon.timed:
        methods = named(context.options) if has_rows else behind("simulation")
        return start_first_able(context, measures, methods, has_clocks)
    if not has_rows:
        return _by_pilot_run(context, measures, has_rows)
    from cosimla_dsl.methods.reduced_chain.exact import whole_space

    most_work = SOLVED_AT_ONCE if _an_estimate_may_do(context, measures) else math.inf
    return _after_listing(context, measures, whole_space(context, most_work))


def _after_listing(context: Context, measures: Sequence[Measure], space: "Space | None") -> list[Method]:
    """What `auto` starts, given all the states, or those listed so far; or None, if they do not fit."""
    from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
    from cosimla_dsl.methods.reduced_chain.exact import Exact

    reasons = context.log.reasons
    if space is not None and space.waiting:
        from cosimla_dsl.methods.selection.unlisted import Unlisted

        return [Unlisted(context, measures, space, partial(_after_listing, context, measures))]
    if space is not None:
        reasons.append(f"exact, because the chain has only {counted(len(space), 'state')}")
        return [Exact(context, measures, space)]
    if context.model.truncation or context.model.regeneration:
        reasons.append("cosimla, because the chain is not small, and the model gives a set")
        return Cosimla.start(context, measures)
    return _by_pilot_run(context, measures, has_rows=True)


def _by_pilot_run(context: Context, measures: Sequence[Measure], has_rows: bool) -> list[Method]:
    from cosimla_dsl.methods.selection.automatic import Automatic

    return Automatic(context, has_rows).start(measures)


def _an_estimate_may_do(context: Context, measures: Sequence[Measure]) -> bool:
    """Whether the user asks for so few digits that another method may have them before the whole chain is solved.

    The outcomes of a draw may prove too many only in a later state, so a model with draws is listed at once.
    """
    options = context.options
    is_plain = context.starts is None and not any(rule.draws for rule in context.model.rules)
    return is_loose(options) and is_plain and allows_a_race(options) and may_be_raced(context, measures)


def _forced_from_the_start(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """Forced firings for the measures that rest on unlikely ones, and other methods for the rest.

    With a deadline, `auto` waits until plain paths have failed.
    """
    model, options, timed = context.model, context.options, context.horizon.timed
    wants_cycles = model.regeneration or options.paths or options.allocation or options.importance != "off"
    is_wanted = options.estimator == "multilevel" or (options.estimator == "auto" and not (timed or wants_cycles))
    if not is_wanted or model.timeline or not (timed or model.has_clocks):
        return []
    from cosimla_dsl.methods.forcing.takeover import forcing, may_have_unlikely_firing, rests_on_rare_event
    from cosimla_dsl.methods.replications import discounts
    from cosimla_dsl.methods.transient.paths import IndependentPaths

    if timed:
        paths = IndependentPaths(context, measures)
        rare, visited = list(measures) if may_have_unlikely_firing(paths) else [], paths.visited
    elif not discounts.can_undo_end(context):
        rare, visited = [each for each in measures if rests_on_rare_event(context, each)], context.structure.typical
    else:
        return []
    if not (forced := forcing(context, rare, visited, if_unlikely=True)):
        return []
    others = [measure for measure in measures if measure not in forced.measures]
    return [forced, *(start(context, others) if others else [])]


def _following_jobs(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """The chain of one tagged job, if that is wanted and can be solved; and else a simulation of all jobs."""
    estimator, span = context.options.estimator, measures[0].leaf.span
    if estimator in SOLVING and context.options.solves:
        from cosimla_dsl.methods.tagged.method import TaggedJob
        from cosimla_dsl.methods.time_varying.frozen import Unsolvable

        try:
            if rule := context.model.job_clock:
                raise Unsolvable(f"the clocks of rule `{rule.name}` follow single jobs")
            if context.budget.memory.has_run_out:
                raise Unsolvable("their chain takes too much memory")
            return [TaggedJob(context, measures)]
        except Unsolvable as obstacle:
            if estimator == "exact":
                message = f"--estimator exact cannot solve for these sojourns: {obstacle}"
                raise CosimlaError(message, span, [Use("auto", purpose="to simulate them")]) from None
            context.log.reasons.append(f"the jobs are simulated, because {obstacle}")
    return _simulating_jobs(context, measures)


def _simulating_jobs(context: Context, measures: Sequence[Measure]) -> list[Method]:
    from cosimla_dsl.methods.jobs.deadline import WholePaths
    from cosimla_dsl.methods.jobs.long_run import LongPaths

    return [WholePaths(context, measures) if context.horizon.timed else LongPaths(context, measures)]


def _solved_in_time(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """Linear algebra for a model that depends on time; or nothing, if that is not wanted or not possible."""
    timeline, options, timed = context.model.timeline, context.options, context.horizon.timed
    if not (timeline and timeline.is_markov and solves_in_time(options)):
        return []
    if not context.model.continuous and not (timed and options.estimator != "exact" and _has_many_steps(context)):
        return []  # with its count of steps, it is an ordinary dtmc
    from cosimla_dsl.methods.time_varying.deadlines import VaryingProjection
    from cosimla_dsl.methods.time_varying.frozen import Unsolvable
    from cosimla_dsl.methods.time_varying.long_run import PeriodicSolve
    from cosimla_dsl.methods.transient.paths import IndependentPaths

    try:
        if measures[0].needs is Need.DURATIONS:
            raise Unsolvable("this moment of `time_to` needs the lengths of whole paths")
        return [VaryingProjection(context, measures) if timed else PeriodicSolve(context, measures)]
    except Unsolvable as obstacle:
        context.log.reasons.append(f"the law cannot be moved through time by linear algebra, because {obstacle}")
        if options.estimator == "auto" or not context.model.continuous:
            return []
        if options.estimator == "cosimla" and timed:
            return [IndependentPaths(context, measures)]
        message = f"--estimator {options.estimator} cannot solve this model, which depends on `time`: {obstacle}"
        raise CosimlaError(message, measures[0].node.span, [Use("auto", purpose="to simulate it")]) from None


def _slopes_at_deadlines(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """Derivatives with a deadline: by linear algebra if that is wanted and possible, and else by likelihood ratios."""
    from cosimla_dsl.methods.deadline_slopes.paths import ScoredPaths
    from cosimla_dsl.methods.deadline_slopes.solved import AdjointProjection, Flat
    from cosimla_dsl.methods.time_varying.frozen import Unsolvable

    options, span = context.options, measures[0].leaf.span
    if flat := [each for each in measures if isinstance(each, TimedDerivative) and each.slope.is_flat]:
        others = [each for each in measures if each not in flat]
        return [*(_slopes_at_deadlines(context, others) if others else []), Flat(context, flat)]
    if solves_in_time(options):
        try:
            return [AdjointProjection(context, measures)]
        except (Unsolvable, KernelFault) as obstacle:
            if isinstance(obstacle, KernelFault) and obstacle.status != lanes.WIDE:
                raise
            why = str(obstacle) if isinstance(obstacle, Unsolvable) else "a draw has too many outcomes to list them"
        if options.estimator in ("exact", "truncation"):
            message = f"--estimator {options.estimator} cannot solve for this derivative: {why}"
            raise CosimlaError(message, span, [Use("auto", purpose="to simulate it")])
        context.log.reasons.append(f"the derivatives are simulated, because {why}")
    elif options.estimator == "multilevel":
        raise CosimlaError("--estimator multilevel cannot give a `derivative`", span, [Use("auto")])
    return [ScoredPaths(context, measures)]


def _has_many_steps(context: Context) -> bool:
    """Whether a dtmc has too many states for one set to hold them at all its steps."""
    return volume(context.structure.box) > _FEW_COUNTED_STATES
