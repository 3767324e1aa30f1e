"""The one place that chooses a method: by the estimator's name, automatically, or as a fallback.

Each choice is a list of candidates in order of preference. The first that has no objection to a measure gets it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from cosimla_dsl import ir
from cosimla_dsl.advice import Use
from cosimla_dsl.arrays import Ints
from cosimla_dsl.clocks.lowering import has_only_phases, lowered
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.rewriting import with_plain_targets
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.measures import KINDS
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.measures.timed_derivative import TimedDerivative
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.deadline_slopes.paths import ScoredPaths
from cosimla_dsl.methods.deadline_slopes.solved import AdjointProjection, Flat
from cosimla_dsl.methods.forcing.takeover import (
    forcing,
    may_have_unlikely_firing,
    rests_on_rare_event,
    with_like_rewards,
)
from cosimla_dsl.methods.jobs.deadline import WholePaths
from cosimla_dsl.methods.jobs.long_run import LongPaths
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla, Sampled, Truncation
from cosimla_dsl.methods.reduced_chain.exact import Exact, whole_space
from cosimla_dsl.methods.reduced_chain.growth import first_set_sizes
from cosimla_dsl.methods.reduced_chain.semi_regen import Regen, SemiRegen
from cosimla_dsl.methods.reduced_chain.sets import counted, probe
from cosimla_dsl.methods.reduced_chain.splitting import Splitting
from cosimla_dsl.methods.remedies import Clone, CutDeeper, Force, ForceSlowRules, StopForcing
from cosimla_dsl.methods.replications import discounts
from cosimla_dsl.methods.replications.method import Replications
from cosimla_dsl.methods.restart.design import has_few_valleys, has_rare_event
from cosimla_dsl.methods.restart.method import Restart
from cosimla_dsl.methods.time_average.batch_means import BatchMeans
from cosimla_dsl.methods.time_average.control_variates.method import ControlVariates
from cosimla_dsl.methods.time_varying.deadlines import VaryingProjection
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.methods.time_varying.long_run import PeriodicSolve
from cosimla_dsl.methods.transient.backward import BackwardProjection
from cosimla_dsl.methods.transient.ensembles import WeightedEnsembles
from cosimla_dsl.methods.transient.forward import ForwardProjection, ProjectionAlone
from cosimla_dsl.methods.transient.paths import IndependentPaths
from cosimla_dsl.methods.transient.projection import fits
from cosimla_dsl.options import Options
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.prices import SOLVED_WITH_PATHS
from cosimla_dsl.simulation.space import hold_somewhere
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.branching import Branching
from cosimla_dsl.structure.rare_events import rare_events
from cosimla_dsl.structure.rare_moves import SLOW
from cosimla_dsl.structure.size import Size
from cosimla_dsl.structure.timing import has_own_clocks
from cosimla_dsl.timeline.lowering import up_to_a_deadline, with_an_end, with_plain_measures, without_time

Candidate = tuple[type[Method], str]  # a method, and the reason to choose it

# The methods behind each value of --estimator. For `auto` they are those that `_Automatic` chooses among.
ESTIMATORS: dict[str, list[type[Method]]] = {
    "auto": [Cosimla, SemiRegen, Restart, ControlVariates, ForwardProjection, BackwardProjection, IndependentPaths],
    "cosimla": [Cosimla, ForwardProjection, BackwardProjection],
    "exact": [Exact, ProjectionAlone, BackwardProjection],
    "truncation": [Truncation, ProjectionAlone],
    "semi-regen": [SemiRegen],
    "regen": [Regen],
    "splitting": [Splitting],
    "time-average": [BatchMeans],
    "control-variates": [ControlVariates],
    "multilevel": [Restart, WeightedEnsembles],
    "simulation": [IndependentPaths, Replications],
}

_SOLVING = "auto", "cosimla", "exact", "truncation"
FOLLOWING_JOBS = "auto", "cosimla", "exact", "time-average", "simulation"  # the estimators that give sojourns
_WITH_JOB_CLOCKS = "mean", "variance", "mean at", "total within"  # the measures of counts that such clocks allow
_TOO_WIDE = "there are no exact rows, because a draw has too many outcomes to list them"
_MEAN_TIMES_ONLY = "this moment of `time_to` needs more of a clock than the mean times that exact rows keep"

_MOST_STATES_FOR_A_SET = 1e5  # that matter; A needs many times as many before it leaves little to simulate
_FEW_COUNTED_STATES = 1e5  # of a dtmc with its count of steps. One set of them is quicker than one for each step
_FEW_VARIABLES = 3  # with no more, A can grow to an event that is as rare as any in practice
_FEW_STARTS = 64  # in many dimensions, up to so many starts do better each in a run of its own
_NEAR_ENTRIES = 1 << 19  # transitions of the set in which a rare event is looked for: a tenth of a second
_OFTEN_FRESH = 1e-3  # of the steps regenerate. Longer cycles gain nothing on a time average, and end unevenly


def named(options: Options) -> list[type[Method]]:
    """The methods that these options allow."""
    return [Sampled] if options.allocation == "sampled" else ESTIMATORS[options.estimator]


def offers(options: Options, need: Need) -> bool:
    """Whether one of the methods that these options allow meets this need."""
    return any(need in method.serves for method in named(options))


def can_serve(model: ir.Model, measures: Sequence[Measure], options: Options, context: Context | None) -> bool:
    """Whether these options are sure to start a method for one group of measures. It may raise their refusal.

    The model is as it was written. The `context` of another run of it, if there is one, lends its pilot run.
    """
    first, estimator = measures[0], options.estimator
    of_jobs, nodes = first.needs is Need.SOJOURNS, [measure.node for measure in measures]
    model, _, _ = for_the_kernels(model, nodes, options, of_jobs)
    if estimator == "auto":
        return True
    if of_jobs:
        return estimator == ("simulation" if first.horizon.timed else "time-average")
    if estimator in _SOLVING and context and _TOO_WIDE in context.log.reasons:
        return False
    if estimator in _SOLVING:  # whether a law can be moved through time shows only when that is tried
        return not (model.timeline and model.continuous) and (estimator != "exact" or fits(model, options))
    if has_own_clocks(model) and first.horizon.is_endless and offers(options, Need.CYCLES):
        if not (context and has_own_clocks(context.model) and context.horizon.is_endless):
            return False
        return context.structure.renewals(context.structure.settled).share > 0
    return not first.horizon.for_ever


def shares_starts(model: ir.Model, options: Options, count: int) -> bool:
    """Whether one method should serve this many starts, and not one for each."""
    if not offers(options, Need.SEVERAL_STARTS) or options.low_bias or options.importance != "off" or model.has_clocks:
        return False
    if varies(model, *(query.value for query in model.queries)) or not options.solves:
        return False
    if any(node.wrt and node.is_timed for node in ir.measures_in(*(query.value for query in model.queries))):
        return False
    has_room = len(model.variables) <= _FEW_VARIABLES or fits(model, options)
    return options.estimator != "auto" or has_room or count > _FEW_STARTS


def for_the_kernels(
    model: ir.Model, nodes: Sequence[ir.Measure], options: Options, of_jobs: bool = False
) -> tuple[ir.Model, list[ir.Measure], str]:
    """Rewrite a model's clocks, and take `time` out of it. Return it, its measures, and what became of the clocks.

    If the measures stand in for those `of_jobs`, the kernels run only pilot runs, so the clocks stay as they are.
    """
    if of_jobs:
        options = replace(options, estimator="simulation" if nodes[0].is_timed else "time-average", allocation=None)
    nodes = [with_plain_targets(model, node) for node in nodes]
    if rule := model.job_clock:
        nodes = [up_to_a_deadline(model, node) if node.kind == "discounted" else node for node in nodes]
        for node in () if of_jobs else nodes:
            _require_able_with_jobs(model, rule, node, options)
        model, nodes = without_time(model, nodes) if varies(model, *nodes) else (model, nodes)
        return model, nodes, f"single jobs are simulated, because the clocks of rule `{rule.name}` follow them"
    if not varies(model, *nodes):
        if model.has_clocks and nodes[0].kind == "discounted" and not has_only_phases(model):
            model, nodes = with_an_end(model, nodes)
        model, how = _with_clocks_solved(model, nodes, options) if model.has_clocks else (model, "")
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
    if offers(options, Need.CLOCKS) or (_solves_in_time(options) and not model.has_clocks):
        return
    which = "has clocks and depends" if model.has_clocks else "depends"
    message = f"--estimator {options.estimator} cannot serve a model that {which} on `time`"
    raise CosimlaError(message, nodes[0].span, [Use()])


def _solves_in_time(options: Options) -> bool:
    """Whether these options ask for linear algebra, where a model that depends on time allows it."""
    return options.estimator in _SOLVING and options.solves and options.allocation != "sampled"


def _with_clocks_solved(model: ir.Model, nodes: Sequence[ir.Measure], options: Options) -> tuple[ir.Model, str]:
    """A model with the same answers, whose clocks are rates, phases or ticks, or are left to simulate; and which."""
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
            return _start_first_able(context, measures, named(context.options), simulates_clocks=False)
        if solved := _solved_in_time(context, measures):
            return solved
        if forced := _forced_from_the_start(context, measures):
            return forced
        if context.options.estimator != "auto":
            return _start_first_able(context, measures, named(context.options), context.model.has_clocks)
        try:
            return _Automatic(context, has_rows=context.options.solves and not context.model.has_clocks).start(measures)
        except KernelFault as fault:
            if fault.status != lanes.WIDE or (context.horizon.timed and context.starts is not None):
                raise
        return _Automatic(context, has_rows=False).start(measures)


def _forced_from_the_start(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """Forced firings for the measures that rest on unlikely ones, and other methods for the rest.

    With a deadline, `auto` waits until plain paths have failed.
    """
    model, options, timed = context.model, context.options, context.horizon.timed
    wants_cycles = model.regeneration or options.paths or options.allocation or options.importance != "off"
    is_wanted = options.estimator == "multilevel" or (options.estimator == "auto" and not (timed or wants_cycles))
    if not is_wanted or model.timeline:
        return []
    if timed:
        paths = IndependentPaths(context, measures)
        rare, visited = list(measures) if may_have_unlikely_firing(paths) else [], paths.visited
    elif model.has_clocks and not discounts.can_undo_end(context):
        rare, visited = [each for each in measures if rests_on_rare_event(context, each)], context.structure.typical
    else:
        return []
    if not (forced := forcing(context, rare, visited, if_unlikely=True)):
        return []
    others = [measure for measure in measures if measure not in forced.measures]
    return [forced, *(start(context, others) if others else [])]


def _forced_in_place_of(method: Method, wanted: Sequence[Measure], if_unlikely: bool) -> list[Method]:
    """Forced firings for the wanted measures of a method, as far as they can serve; and a method for the rest."""
    context = method.context
    if if_unlikely and context.horizon.timed and not may_have_unlikely_firing(method):
        return []
    visited = method.visited if context.horizon.timed else context.structure.typical
    if not (forced := forcing(context, with_like_rewards(wanted, method.measures), visited, if_unlikely)):
        return []
    if not (others := [measure for measure in method.measures if measure not in forced.measures]):
        return [forced]
    return [forced, method.restricted_to(others)] if context.horizon.timed else [forced, *start(context, others)]


def _cloned_in_place_of(method: Method, wanted: Sequence[Measure]) -> list[Method]:
    """Ensembles; or forced firings, if an unlikely one is in their way, or if they have no level to climb."""
    if forced := _forced_in_place_of(method, wanted, True):
        return forced
    if Need.CLONES in method.serves:
        return []
    return WeightedEnsembles.taking_over(method, wanted) or _forced_in_place_of(method, wanted, False)


def _following_jobs(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """The chain of one tagged job, if that is wanted and can be solved; and else a simulation of all jobs."""
    estimator, span = context.options.estimator, measures[0].leaf.span
    if estimator in _SOLVING and context.options.solves:
        from cosimla_dsl.methods.tagged.method import TaggedJob  # late, since it imports SciPy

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
    return [WholePaths(context, measures) if context.horizon.timed else LongPaths(context, measures)]


def _solved_in_time(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """Linear algebra for a model that depends on time; or nothing, if that is not wanted or not possible."""
    timeline, options, timed = context.model.timeline, context.options, context.horizon.timed
    if not (timeline and timeline.is_markov and _solves_in_time(options)):
        return []
    if not context.model.continuous and not (timed and options.estimator != "exact" and _has_many_steps(context)):
        return []  # with its count of steps, it is an ordinary dtmc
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
    options, span = context.options, measures[0].leaf.span
    if flat := [each for each in measures if isinstance(each, TimedDerivative) and each.slope.is_flat]:
        others = [each for each in measures if each not in flat]
        return [*(_slopes_at_deadlines(context, others) if others else []), Flat(context, flat)]
    if _solves_in_time(options):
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


def fallback(method: Method, remedy: Remedy) -> list[Method]:
    """Other methods for the same measures, for a remedy that the method could not carry out itself; or none."""
    context = method.context
    if context.model.job_clock:  # no other method can run it
        return []
    if context.horizon.with_slopes and not isinstance(remedy, CutDeeper):  # clones and forced firings have no scores
        return []
    if isinstance(method, Replications):  # the others cannot weigh its closed classes, or give its measures
        return []
    if method.has_long_paths:  # the budget would not finish their clones, or their forced branches
        return []
    match remedy:
        case Clone(wanted) if offers(context.options, Need.CLONES):
            with context.compiled.explaining():
                return _cloned_in_place_of(method, wanted)
        case Force(wanted, if_unlikely) if offers(context.options, Need.CLONES) and not context.is_tilted:
            with context.compiled.explaining():
                return _slow_rules_forced_in_place_of(method) or _forced_in_place_of(method, wanted, if_unlikely)
        case StopForcing():
            return start(context, method.measures)
        case ForceSlowRules(rather):
            return (method.refine(rather) if rather else []) or _slow_rules_forced_in_place_of(method)
        case CutDeeper(cut):
            try:
                return start(replace(context, cut=cut), method.measures)
            except Fault as fault:
                if not fault.overflow:
                    raise
            except CosimlaError:
                pass  # numbers overflow out there, or the states are too many, so the error term stands
    return []


def _slow_rules_forced_in_place_of(method: Method) -> list[Method]:
    """Regimes and excursions for the measures that they can give, and the method for the rest. One try is enough."""
    may_force, method.may_force = method.may_force, False
    if not (may_force and (forced := _forcing_slow_rules(method.context, method.measures))):
        return []
    others = [measure for measure in method.measures if measure not in forced[0].measures]
    return [*forced, method.restricted_to(others)] if others else forced


def _forcing_slow_rules(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """One method with forced firings, for those of the measures that it can give; or none."""
    options = context.options
    if options.estimator not in ("auto", "multilevel") or options.paths or options.allocation or context.horizon.timed:
        return []
    from cosimla_dsl.methods.regimes.method import ForcedRegimes  # late, since few models need it

    return ForcedRegimes.start(context, measures)


def _is_able(method: type[Method], context: Context, measure: Measure, simulates_clocks: bool) -> bool:
    if context.starts is not None and Need.SEVERAL_STARTS not in method.serves:
        return False
    return (Need.CLOCKS in method.serves or not simulates_clocks) and not method.objection(measure, context.options)


def _start_first_able(
    context: Context, measures: Sequence[Measure], methods: Sequence[type[Method]], simulates_clocks: bool
) -> list[Method]:
    """The measures have passed `settings.measure_for`, so some method is able."""
    able = next(method for method in methods if _is_able(method, context, measures[0], simulates_clocks))
    return able.start(context, measures)


class _Automatic:
    """`auto`: exact if the chain fits; else, for each measure, what a pilot run suggests.

    A model `has_rows` unless its clocks are simulated, or a draw has too many outcomes to list.
    """

    def __init__(self, context: Context, has_rows: bool) -> None:
        self._context, self._has_rows, self._size = context, has_rows, Size(context.model, context.structure)
        self._has_clocks = context.model.has_clocks
        self._branching = Branching(context.compiled, context.structure, self._size, context.streams.named("classes"))

    def start(self, measures: Sequence[Measure]) -> list[Method]:
        context, reasons = self._context, self._context.log.reasons
        if context.options.solves and not (self._has_rows or self._has_clocks):
            reasons.append(_TOO_WIDE)
        if context.horizon.timed:
            methods = named(context.options) if self._has_rows else ESTIMATORS["simulation"]
            return _start_first_able(context, measures, methods, self._has_clocks)
        if self._has_rows and (space := whole_space(context)) is not None:
            reasons.append(f"exact, because the chain has only {counted(len(space))}")
            return [Exact(context, measures, space)]
        shares: dict[type[Method], list[Measure]] = {}
        for measure in measures:
            able = (each for each in self._candidates(measure) if _is_able(each[0], context, measure, self._has_clocks))
            method, why = next(able)
            reasons.append(f"{method.name}, because {why}")
            shares.setdefault(method, []).append(measure)
        return [started for method, own in shares.items() for started in self._start(method, own)]

    def _start(self, method: type[Method], measures: list[Measure]) -> list[Method]:
        """Start the method; or forced firings at once, if it is bound to miss what a slow rule does."""
        context, structure = self._context, self._context.structure
        if not (method in (Restart, ControlVariates) and self._has_rows and structure.least_chance < SLOW):
            return method.start(context, measures)
        modes = structure.landscape.modes
        is_blind = all(mode.by_switch for mode in modes) if method is Restart else any(mode.by_switch for mode in modes)
        forced = _forcing_slow_rules(context, measures) if is_blind else []
        others = [measure for measure in measures if not (forced and measure in forced[0].measures)]
        started = method.start(context, others) if others else []
        for each in started:
            each.may_force = not is_blind
        return forced + started

    def _candidates(self, measure: Measure) -> Iterator[Candidate]:
        """The long-run methods that suit the chain, the best first. Each test is made only if it is reached."""
        context, size, has_rows = self._context, self._size, self._has_rows
        model, options = context.model, context.options
        if has_rows and (model.truncation or model.regeneration):
            yield Cosimla, "the chain is not small, and the model gives a set"
        wants_cycles = model.regeneration or options.paths or options.allocation or options.importance != "off"
        if not wants_cycles and context.starts is None:
            yield from self._without_sets(measure)
        if has_rows:
            yield (
                Cosimla,
                f"the chain is not small, and a pilot run suggests that about {size.states:.2g} states matter",
            )
        yield SemiRegen, "the model or the options ask for cycles" if wants_cycles else "paths have to end in a set"

    def _without_sets(self, measure: Measure) -> Iterator[Candidate]:
        """The methods that only simulate, as far as a truncation set would not do better."""
        context, size, has_rows = self._context, self._size, self._has_rows
        spread = f"a pilot run suggests that about {size.states:.2g} states matter, " if has_rows else ""
        too_many = not has_rows or size.states > self._most_states or not self._has_room_for_a_set
        if self._has_clocks and discounts.can_undo_end(context) and discounts.is_slow(context):
            yield Replications, "the discount is slow, so that a path which it ends at random would be long"
        is_wide = context.program.width > _FEW_VARIABLES
        if is_wide and self._branching.is_possible and not self._recurs_in_each_class:
            yield Replications, "paths may end in different closed classes, and not all of those have states that recur"
        if is_wide and has_rows and not too_many and self._has_a_wide_way(measure):
            yield Replications, "paths pass through too many states before they settle"
        if not has_rows and context.horizon.is_endless and size.has_several_classes:
            regenerates = not self._has_clocks or self._fresh_share
            yield SemiRegen if regenerates else BatchMeans, "the chain has several closed classes"
        can_clone = not Restart.objection(measure, context.options)
        if can_clone and too_many and self._has_few_valleys:
            yield Restart, f"{spread}the chain seldom switches between its modes"
        # Cloning takes the paths that last to settle, and so to get to the target in the end.
        can_clone &= not (context.horizon.until and context.structure.settled.growing is not None)
        settled = context.structure.settled
        if too_many and context.horizon.until and settled.is_in_transit and not context.structure.wanders_off(settled):
            yield Regen, f"{spread}and paths pass through each of them only once"
        may_be_far = too_many or context.program.width > _FEW_VARIABLES
        if can_clone and may_be_far and has_rare_event(context, measure):  # noqa: SIM102 (the second test is costly)
            if too_many or size.dimensions > _FEW_VARIABLES or not self._events_are_near(measure):
                yield Restart, f"{spread}a pilot run hardly ever met the event, and no truncation set would hold it"
        if has_rows and too_many:
            method = Restart if can_clone and context.horizon.until else ControlVariates
            yield method, f"{spread}which is too many for a truncation set to help"
        if is_wide and too_many and measure.node.function in ("bias", "derivative", "discounted"):
            yield Replications, f"{spread}{'and ' * has_rows}no state recurs often enough for cycles"
        if self._has_clocks and discounts.can_undo_end(context) and self._fresh_share < _OFTEN_FRESH:
            yield Replications, "too few steps leave only fresh clocks"
        if not has_rows and not BatchMeans.objection(measure, context.options):
            if self._has_clocks and self._fresh_share >= _OFTEN_FRESH:
                yield SemiRegen, "some steps leave only fresh clocks"
            yield BatchMeans, "too few steps leave only fresh clocks" if self._has_clocks else "it needs no exact rows"

    @property
    def _most_states(self) -> float:
        """A time average cannot weigh closed classes, so with several of them a reduced chain gets every chance."""
        limit = self._context.options.max_states
        return limit if self._size.has_several_classes else min(_MOST_STATES_FOR_A_SET, limit)

    @cached_property
    def _has_few_valleys(self) -> bool:
        return has_few_valleys(self._context)

    def _has_a_wide_way(self, measure: Measure) -> bool:
        """Whether the way from the start matters, and no set could hold it. Plain paths would miss a rare event."""
        context, branching = self._context, self._branching
        if not (measure.node.plain.kind in ("bias", "discounted") or branching.is_absorbed):
            return False
        is_wide = branching.on_the_way > min(_MOST_STATES_FOR_A_SET, context.options.max_states)
        return is_wide and (not context.horizon.until or branching.is_common(measure.sums[0]))

    @cached_property
    def _recurs_in_each_class(self) -> bool:
        """Whether a set of states could hold enough of every closed class for cycles."""
        if self._has_clocks:
            return self._fresh_share >= _OFTEN_FRESH
        return self._branching.largest_class <= min(_MOST_STATES_FOR_A_SET, self._context.options.max_states)

    @cached_property
    def _has_room_for_a_set(self) -> bool:
        """Whether the memory and the time allow a set of the states that matter; or if it has to be tried, any set."""
        context, room = self._context, self._context.room(SOLVED_WITH_PATHS)
        if self._size.has_several_classes or room.admits(first_set_sizes(context, self._size.states)):
            return True
        context.log.reasons.append(f"there is too little {room.lacks} for a truncation set")
        return False

    @cached_property
    def _fresh_share(self) -> float:
        """The share of steps after which no old clock is set."""
        structure = self._context.structure
        return structure.renewals(structure.settled).share

    def _events_are_near(self, measure: Measure) -> bool:
        """Whether each rare event of the measure is among the states that a first truncation set could hold."""
        context = self._context
        conditions = [event.condition for event in rare_events(context.model, measure, context.structure.typical)]
        if not all(conditions):  # only a `level` says where the large rewards are
            return False
        return bool(hold_somewhere(context.program, context.model, [*filter(None, conditions)], self._nearest).all())

    @cached_property
    def _nearest(self) -> Ints:
        return probe(self._context, entries=_NEAR_ENTRIES)[0].states
