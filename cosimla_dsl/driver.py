"""A model and options in, a result out, in straight stages: slice and group, compile, choose, run, report."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.clocks.phases import with_exponentials
from cosimla_dsl.codegen.timetable import FIRST_ROOM, MOST_ROOM
from cosimla_dsl.control.grouping import Group, group_measures
from cosimla_dsl.control.quantiles.inquiry import Inquiry
from cosimla_dsl.control.rounds import Rounds
from cosimla_dsl.control.starts.finding import Finder, initial_states
from cosimla_dsl.control.starts.questions import Questions
from cosimla_dsl.control.summary import Summary, estimates_so_far
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.merging import merged
from cosimla_dsl.ir.quantiles import quantiles_in, with_chances
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.methods import selection, settings
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.matrix import matrix_of
from cosimla_dsl.methods.reduced_chain.sets import first_cut
from cosimla_dsl.options import Options, Progress, cores, fresh_seed
from cosimla_dsl.result import Result
from cosimla_dsl.simulation.budget import Budget
from cosimla_dsl.simulation.faults import CrowdedError
from cosimla_dsl.simulation.pool import Pool, Threads
from cosimla_dsl.simulation.walks import sample_times_and_states
from cosimla_dsl.simulation.wall_clock import OutOfTime
from cosimla_dsl.structure.model_structure import Findings
from cosimla_dsl.structure.timed_path import firings, with_firings_counted
from cosimla_dsl.timeline.lowering import without_time
from cosimla_dsl.work import charged_to

T = TypeVar("T")
_MORE_ROOM = 4


def solve_together(
    models: Sequence[ir.Model], options: Options, *, progress: Progress | None = None, pool: Pool | None = None
) -> list[Result]:
    """Answer the queries of one model in one run; or of several models that differ only in their deadlines."""
    if not any(model.queries for model in models):
        raise CosimlaError("there is nothing to compute", hint="add a `query` or a `reward`, or pass --query")
    options = _settled(models[0], options)
    run = partial(_run, progress=progress or _quiet, pool=pool or Threads(options.threads or 1))
    if quantiles_in(*(query.value for model in models for query in model.queries)):
        return [Inquiry(model, options, partial(run, findings=Findings())).result() for model in models]
    return run(models, options, findings=Findings())


def _run(
    models: Sequence[ir.Model], options: Options, progress: Progress, pool: Pool, findings: Findings
) -> list[Result]:
    """One run, for models that differ only in their queries. Those hold no quantile."""
    model = merged(models) if models[1:] else models[0]
    return _with_room(partial(_solve, model, models, options, progress, pool, findings))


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
    model: ir.Model,
    models: Sequence[ir.Model],
    options: Options,
    progress: Progress,
    pool: Pool,
    findings: Findings,
    room: int,
) -> list[Result]:
    questions = _questions(model, options, progress)
    if questions.reads_columns:  # their intervals come from sections, for which each stratum needs enough paths
        options = replace(options, interval="sectioning")
    groups = _groups(questions, options)
    budget = Budget(options, timed=all(group.measures[0].horizon.timed for group in groups))
    contexts = [_compiled(group, options, k, progress, pool, budget, findings, room) for k, group in enumerate(groups)]
    budget.clock.restart()
    # Overflow and underflow in the measures' arithmetic show in the results, which are checked.
    with np.errstate(all="ignore"), _needing_an_answer(options):
        with charged_to(budget.pay):
            pairs = zip(contexts, groups, strict=True)
            methods = [each for context, group in pairs for each in selection.start(context, group.measures)]
            rounds = Rounds(questions.model, methods, options, budget, progress)
            try:
                estimates, interrupted = rounds.run(), False
            except KeyboardInterrupt:
                estimates, interrupted = estimates_so_far(rounds), True
                if not estimates or questions.reads_columns or models[1:]:
                    raise
        summary = Summary(rounds, questions, estimates, interrupted)
        firsts = accumulate((len(each.queries) for each in models), initial=0)
        return [summary.result(each, first, len(models)) for each, first in zip(models, firsts, strict=False)]


@contextmanager
def _needing_an_answer(options: Options) -> Iterator[None]:
    """Turn a run that has had no answer when its time is up into an error for the user."""
    try:
        yield
    except OutOfTime:
        raise CosimlaError(
            f"--seconds {options.seconds:g} was too short for a first answer",
            hint="allow more time, or give a lower --max-states",
        ) from None


def generated_source(model: ir.Model, options: Options) -> str:
    """The Numba module of each group of measures, as --emit numba prints it."""
    options = _settled(model, options)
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
    return group_measures(questions.model, make, lower, questions.origins)


def _compiled(
    group: Group,
    options: Options,
    number: int,
    progress: Progress,
    pool: Pool,
    budget: Budget,
    findings: Findings,
    room: int,
) -> Context:
    """Compile one group of measures, and make the context in which its methods run."""
    progress("compiling", None)
    compiled = group.compile(options, room)
    context = Context.of(compiled, options, number, progress, pool, budget, findings)
    if group.clocks:
        context.log.reasons.append(group.clocks)
    if group.dropped:
        context.log.reasons.append(f"left out, since they cannot matter: {', '.join(group.dropped)}")
    return replace(context, cut=first_cut(group.model, compiled.program))


def _bare(model: ir.Model, options: Options, progress: Progress | None = None, room: int = FIRST_ROOM) -> Context:
    """The context of the whole model, compiled with no measure."""
    return _compiled(Group(model, []), options, 0, progress or _quiet, Threads(1), Budget(options), Findings(), room)


def _plain(model: ir.Model) -> ir.Model:
    """The whole model as the kernels can run it: with `time` taken out, if it reads that."""
    return without_time(model, [])[0] if varies(model) else model


def _quiet(phase: str, share: float | None) -> None:
    pass
