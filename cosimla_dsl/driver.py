"""A model and options in, a result out, in straight stages: slice and group, compile, choose, run, report."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, product
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.clocks.phases import with_exponentials
from cosimla_dsl.codegen.timetable import FIRST_ROOM, MOST_ROOM
from cosimla_dsl.control.advising import Adviser
from cosimla_dsl.control.attempts import LEAST_SECONDS, Attempts, Stopped
from cosimla_dsl.control.course import SimulatedCourse
from cosimla_dsl.control.grouping import Group, group_measures
from cosimla_dsl.control.nested.qualitative import ChainGraph
from cosimla_dsl.control.nested.sets import NestedSets, needs_sets
from cosimla_dsl.control.nested.verdicts import with_sure_verdicts
from cosimla_dsl.control.proved import proved_result
from cosimla_dsl.control.quantiles.inquiry import Inquiry
from cosimla_dsl.control.rounds import Rounds
from cosimla_dsl.control.starts.finding import Finder, initial_states
from cosimla_dsl.control.starts.questions import Questions
from cosimla_dsl.control.summary import Summary, estimates_so_far
from cosimla_dsl.errors import BudgetError, CosimlaError
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.ir.merging import merged
from cosimla_dsl.ir.quantiles import quantiles_in, with_chances
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.methods import selection, settings
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.jobs.course import JobCoursePaths
from cosimla_dsl.methods.reduced_chain.matrix import matrix_of
from cosimla_dsl.methods.reduced_chain.sets import first_cut
from cosimla_dsl.methods.transient.course import CoursePaths
from cosimla_dsl.options import Options, Progress, cores, fresh_seed
from cosimla_dsl.result import Result
from cosimla_dsl.simulation.budget import Budget
from cosimla_dsl.simulation.faults import CrowdedError
from cosimla_dsl.simulation.memory import Memory, with_smaller_sets_if_need_be
from cosimla_dsl.simulation.pool import Pool, Threads
from cosimla_dsl.simulation.walks import sample_times_and_states
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.structure.model_structure import Findings
from cosimla_dsl.structure.timed_path import firings, with_firings_counted
from cosimla_dsl.timeline.lowering import without_time
from cosimla_dsl.work import charged_to

T = TypeVar("T")
_MORE_ROOM = 4


class _Services(NamedTuple):
    """What a run uses, and does not own."""

    progress: Progress
    pool: Pool
    findings: Findings
    clock: WallClock
    memory: Memory


def solve_together(
    models: Sequence[ir.Model], options: Options, *, progress: Progress | None = None, pool: Pool | None = None
) -> list[Result]:
    """Answer the queries of one model in one run; or of several models that differ only in their deadlines."""
    if not any(model.queries for model in models):
        raise CosimlaError("there is nothing to compute", hint="add a `query` or a `reward`, or pass --query")
    given, options = options, _settled(models[0], options)
    run = partial(_run, given=given, progress=progress or _quiet, pool=pool or Threads(options.threads or 1))
    if not any(needs_sets(model, options) for model in models):
        return _answers(models, options, run)
    clock = WallClock(options.seconds)
    models = _without_nesting(models, options, progress or _quiet, clock)
    share = clock.elapsed / len(models)
    results = _answers(models, replace(options, seconds=options.seconds and max(clock.left, LEAST_SECONDS)), run)
    return [replace(each, work=replace(each.work, seconds=each.work.seconds + share)) for each in results]


def _answers(models: Sequence[ir.Model], options: Options, run: Callable[..., list[Result]]) -> list[Result]:
    """Answer models with no nested condition: in one run, or with a search for each quantile."""
    if quantiles_in(*(query.value for model in models for query in model.queries)):
        results = [Inquiry(model, options, partial(run, findings=Findings())).result() for model in models]
    else:
        results = run(models, options, findings=Findings())
    graph = cache(partial(_graph_within, models[0], options))
    return [with_sure_verdicts(model, result, graph) for model, result in zip(models, results, strict=True)]


def _graph_within(model: ir.Model, options: Options, most_states: int) -> ChainGraph | None:
    """The graph of the whole chain; or None, if that is too large or has a fault in a state that no answer needed."""
    model = replace(model, queries=(), truncation=None, regeneration=None)
    limits = Options(max_states=min(most_states, options.max_states), importance="off", seed=options.seed)
    with suppress(CosimlaError):
        return ChainGraph.of(_bare(model, _settled(model, limits)))
    return None


def _without_nesting(
    models: Sequence[ir.Model], options: Options, progress: Progress, clock: WallClock
) -> list[ir.Model]:
    """Put sets of states in place of the nested conditions, which are solved exactly whatever the estimator."""
    limits = {name: getattr(options, name) for name in ("max_states", "max_steps", "seed", "threads")}
    exact = _settled(models[0], Options(estimator="exact", importance="off", **limits))
    too_late = BudgetError("--seconds was too short to solve on all states", hint="allow more time")

    def end_if_late(_: float) -> None:
        if clock.left_with_patience < 0:
            raise too_late

    def solve(model: ir.Model) -> Result:
        own_clock = WallClock(first_answer_due=clock.left_with_patience)
        services = partial(_Services, progress, Threads(exact.threads or 1), Findings(), own_clock)
        try:
            (result,) = with_smaller_sets_if_need_be(
                exact, lambda memory: _solve([model], exact, exact, services(memory), FIRST_ROOM)
            )
        except Stopped as stop:
            raise too_late if isinstance(stop.cause, OutOfTime) else stop.cause from None
        if result.partial:
            raise KeyboardInterrupt
        return result

    sets = NestedSets(models[0], partial(_bare, options=exact, progress=progress), solve)
    with charged_to(end_if_late):
        return [sets.resolved(model) for model in models]


def _run(
    models: Sequence[ir.Model], options: Options, given: Options, progress: Progress, pool: Pool, findings: Findings
) -> list[Result]:
    """Answer models that differ only in their queries, which hold no quantile. That is nearly always one run.

    Advice builds on the options as they were `given` by the user.
    """

    def attempt(some: Sequence[ir.Model], options: Options, clock: WallClock) -> list[Result]:
        def within(memory: Memory) -> list[Result]:
            return _with_room(partial(_solve, some, options, given, _Services(progress, pool, findings, clock, memory)))

        return with_smaller_sets_if_need_be(options, within)

    return Attempts(models, options, attempt).results()


def _with_room(run: Callable[[int], T]) -> T:
    """Call `run` with room for the copies of a clock, and again with more if they outgrow it.

    Kernels cannot allocate, so such a run has to start afresh. That mostly happens in its pilot run.
    """
    room = FIRST_ROOM
    while room < MOST_ROOM:
        with suppress(CrowdedError):
            return run(room)
        room *= _MORE_ROOM
    return run(room)


def _solve(
    models: Sequence[ir.Model], options: Options, given: Options, services: _Services, room: int
) -> list[Result]:
    """One run. It raises `Stopped` if the time, the budget or Ctrl-C ends it before each query has an answer."""
    model = merged(models) if models[1:] else models[0]
    questions, budget, adviser = None, None, Adviser(model, given)
    try:
        with charged_to(lambda _: services.clock.break_off_if_late()):
            questions = _questions(model, options, services.progress)
        adviser.follow(questions)
        if questions.reads_columns:  # their intervals come from sections, for which each stratum needs enough paths
            options = replace(options, interval="sectioning")
        groups = _groups(questions, options)
        is_timed = all(group.measures[0].horizon.timed for group in groups)
        budget = Budget(options, is_timed, services.clock, services.memory)
        adviser.budget = budget
        # Overflow and underflow in the measures' arithmetic show in the results, which are checked.
        with np.errstate(all="ignore"):
            with charged_to(budget.pay):
                if not models[1:] and (proved := proved_result(questions, groups, options, services.clock)):
                    return [proved]
                contexts = [_compiled(group, options, k, services, budget, room) for k, group in enumerate(groups)]
                pairs = zip(contexts, groups, strict=True)
                methods = [each for context, group in pairs for each in selection.start(context, group.measures)]
                rounds = Rounds(questions.model, methods, options, budget, services.progress)
                estimates, interrupted = _estimates(rounds, questions)
            summary = Summary(rounds, questions, estimates, interrupted, adviser)
    except (BudgetError, OutOfTime, KeyboardInterrupt) as cause:
        if isinstance(cause, BudgetError):
            adviser.advise(cause)
        leaves = [measure.leaf for measure in budget.at_work] if budget else []
        raise Stopped(cause, questions.names_behind(leaves) if questions else ()) from None
    except CosimlaError as error:
        adviser.advise(error)
        raise
    firsts = accumulate((len(each.queries) for each in models), initial=0)
    with np.errstate(all="ignore"):
        return [summary.result(each, first, len(models)) for each, first in zip(models, firsts, strict=False)]


def _estimates(rounds: Rounds, questions: Questions) -> tuple[list[QueryEstimate], bool]:
    """Run the rounds. Return their estimates, and whether those are only what Ctrl-C has left."""
    try:
        return rounds.run(), False
    except KeyboardInterrupt:
        if questions.reads_columns or not (estimates := estimates_so_far(rounds)):
            raise
        return estimates, True


def simulate_course(
    model: ir.Model,
    subjects: Mapping[str, ir.Expr],
    times: tuple[float, ...],
    options: Options,
    *,
    progress: Progress | None = None,
    pool: Pool | None = None,
) -> Result:
    """Simulate the mean and the standard deviation of some expressions, by their names, at these rising times."""
    given, options = options, _settled(model, replace(options, estimator="simulation"))
    pool, clock = pool or Threads(options.threads or 1), WallClock(options.seconds)
    services = _Services(progress or _quiet, pool, Findings(), clock, Memory(options))
    # Paths that follow jobs read only what their measures name. Others can be stopped and read at any time.
    kind, named = (JobCoursePaths, times) if model.job_clock else (CoursePaths, times[-1:])
    pairs = product(subjects.values(), [ir.Const(ir.Type.REAL, float(time)) for time in named])
    means = [ir.Measure(ir.Type.REAL, "mean at", pair, span=pair[0].span) for pair in pairs]
    lowered, means, clocks = selection.for_the_kernels(model, means, options)
    group = Group(lowered, [settings.measure_for(mean, lowered, options) for mean in means], clocks=clocks)

    def run(room: int) -> Result:
        context = _compiled(group, options, 0, services, Budget(options, True, clock, services.memory), room)
        with context.compiled.explaining(), np.errstate(all="ignore"):
            return SimulatedCourse(model, subjects, times, kind(context, group.measures, times)).result()

    try:
        return _with_room(run)
    except OutOfTime:
        raise BudgetError("the time ended before the first paths did", hint="allow more --seconds") from None
    except CosimlaError as error:
        Adviser(model, given).advise(error)
        raise


def generated_source(model: ir.Model, options: Options) -> str:
    """The Numba module of each group of measures, as --emit numba prints it."""
    options = _settled(model, options)
    if needs_sets(model, options):
        (model,) = _without_nesting([model], options, _quiet, WallClock())
    groups = _groups(_questions(with_chances(model), options, _quiet), options) or [Group(_plain(model), [])]
    return "\n\n".join(group.compile(options).program.source for group in groups)


def matrix(model: ir.Model, options: Options) -> tuple[Any, Ints]:
    """The rates or probabilities on A, with the diagonal, and A's states. Rows that can leave A lose that mass."""
    if varies(model):
        raise CosimlaError("there is no matrix to give: the rules depend on `time`")
    model = with_exponentials(model)
    if clocked := [rule for rule in model.rules if rule.clock]:
        message = (
            f"there is no matrix to give: with the clock of rule `{clocked[0].name}`, the state is no Markov chain"
        )
        raise CosimlaError(message, clocked[0].span)
    options = _settled(model, Options(max_states=options.max_states, seed=options.seed or 0))
    return matrix_of(_bare(replace(model, regeneration=None), options))


def sample_path(model: ir.Model, steps: int, seed: int | None) -> tuple[Floats, Ints]:
    """One path of this many steps: the time of each jump, and the state after it."""
    if rule := model.job_clock:
        message = f"there is no sample path to give: the clocks of rule `{rule.name}` follow single jobs"
        raise CosimlaError(message, rule.span, "ask for `mean(f at t)` at some times")
    options, width = _settled(model, Options(seed=seed, importance="off")), len(model.variables)
    model = _plain(with_firings_counted(model) if model.continuous and varies(model) else model)

    def run(room: int) -> tuple[Floats, Ints]:
        context = _bare(model, options, room=room)
        with context.compiled.explaining():
            stream = context.streams.named("sample path")
            if model.timeline and model.continuous:
                return firings(context.program, model, steps, stream)
            times, states = sample_times_and_states(context.program, context.initial, steps, model.continuous, stream)
            return times, states[:, :width]

    return _with_room(run)


def _settled(model: ir.Model, options: Options) -> Options:
    """The options with a seed, a number of threads, and all that follows from the others filled in."""
    seed = fresh_seed() if options.seed is None else options.seed
    return settings.settle(model, replace(options, seed=seed, threads=options.threads or cores()))


def _questions(model: ir.Model, options: Options, progress: Progress) -> Questions:
    """The model's queries as plain ones, each from a single start."""
    _, *others = map(tuple, initial_states(model, options.max_states).tolist())
    model = replace(settings.stabilised(model, options), other_starts=tuple(others))

    def bare() -> Context:
        return _bare(_plain(model), replace(options, importance="off"), progress)

    finder = Finder(model, options.max_states, bare)
    return Questions(model, finder, partial(selection.shares_starts, model, options))


def _groups(questions: Questions, options: Options) -> list[Group]:
    make = partial(settings.measure_for, options=options)
    lower = partial(selection.for_the_kernels, options=options)
    return group_measures(questions.model, make, lower, questions.origins, is_hurried=not options.solves)


def _compiled(group: Group, options: Options, number: int, services: _Services, budget: Budget, room: int) -> Context:
    """Compile one group of measures, and make the context in which its methods run."""
    services.clock.break_off_if_late()
    services.progress("compiling", None)
    compiled = group.compile(options, room)
    context = Context.of(compiled, options, number, services.progress, services.pool, budget, services.findings)
    if services.memory.has_run_out:
        context.log.reasons.append("the run began again with smaller sets, because it had run out of memory")
    if group.clocks:
        context.log.reasons.append(group.clocks)
    if group.dropped:
        context.log.reasons.append(f"left out, since they cannot matter: {', '.join(group.dropped)}")
    return replace(context, cut=first_cut(group.model, compiled.program))


def _bare(model: ir.Model, options: Options, progress: Progress | None = None, room: int = FIRST_ROOM) -> Context:
    """The context of the whole model, compiled with no measure."""
    services = _Services(progress or _quiet, Threads(1), Findings(), WallClock(), Memory(options))
    return _compiled(Group(model, []), options, 0, services, Budget(options), room)


def _plain(model: ir.Model) -> ir.Model:
    """The whole model as the kernels can run it: with `time` taken out, if it reads that."""
    return without_time(model, [])[0] if varies(model) else model


def _quiet(phase: str, share: float | None) -> None:
    pass
