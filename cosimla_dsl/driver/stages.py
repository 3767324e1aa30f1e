"""The stages that every kind of run shares, from the options to a compiled context."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from cosimla_dsl import ir
from cosimla_dsl.codegen.timetable import FIRST_ROOM, MOST_ROOM
from cosimla_dsl.control.grouping import Group, group_measures
from cosimla_dsl.control.starts.finding import Finder, initial_states
from cosimla_dsl.control.starts.questions import Questions
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods import selection, settings
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context, Uncompiled
from cosimla_dsl.methods.reduced_chain.sets import first_cut
from cosimla_dsl.options import Options, Progress, cores, fresh_seed
from cosimla_dsl.simulation.budget import Budget
from cosimla_dsl.simulation.faults import CrowdedError
from cosimla_dsl.simulation.memory import Memory
from cosimla_dsl.simulation.pool import Pool, Threads
from cosimla_dsl.simulation.wall_clock import WallClock
from cosimla_dsl.structure.model_structure import Findings

if TYPE_CHECKING:
    from cosimla_dsl.methods.selection.proving import Prover

T = TypeVar("T")
_MORE_ROOM = 4


class Services(NamedTuple):
    """What a run uses, and does not own."""

    progress: Progress
    pool: Pool
    findings: Findings
    clock: WallClock
    memory: Memory
    prover: "Prover | None" = None  # under --prove


def settled(model: ir.Model, options: Options) -> Options:
    """The options with a seed, a number of threads, and all that follows from the others filled in."""
    seed = fresh_seed() if options.seed is None else options.seed
    return settings.settle(model, replace(options, seed=seed, threads=options.threads or cores()))


def plain_questions(model: ir.Model, options: Options, progress: Progress) -> Questions:
    """The model's queries as plain ones, each from a single start."""
    _, *others = map(tuple, initial_states(model, options.max_states).tolist())
    model = replace(settings.stabilised(model, options), other_starts=tuple(others))

    def bare() -> Context:
        return bare_context(plain_model(model), replace(options, importance="off"), progress)

    finder = Finder(model, options.max_states, bare)
    return Questions(model, finder, partial(selection.shares_starts, model, options))


def measure_groups(questions: Questions, options: Options) -> list[Group]:
    make = partial(settings.measure_for, options=options)
    lower = partial(selection.for_the_kernels, options=options)
    return group_measures(questions.model, make, lower, questions.origins, is_hurried=not options.solves)


def started_methods(
    questions: Questions, groups: Sequence[Group], options: Options, services: Services, budget: Budget, room: int
) -> list[Method]:
    """Start the methods of all groups. A group is compiled only for the measures that need a kernel."""
    prover, proved, compiled = services.prover, [], []
    for number, group in enumerate(groups):
        budget.at_work = others = group.measures
        context = partial(_uncompiled_context, group, options, number, services, budget)
        if method := selection.by_moments(group.model, group.measures, options, context):
            proved.append(method)
            others = _left_by(method, others)
        if others and prover and (method := prover.bounding(context(), others, questions.names_behind)):
            proved.append(method)
            others = _left_by(method, others)
        if others:
            rest = replace(group, measures=others)
            compiled.append((compiled_context(rest, options, number, services, budget, room), others))
    return [method for each in compiled for method in selection.start(*each)] + proved


def _left_by(method: Method, measures: Sequence[Measure]) -> list[Measure]:
    answered = set(method.measures)
    return [measure for measure in measures if measure not in answered]


def compiled_context(
    group: Group, options: Options, number: int, services: Services, budget: Budget, room: int
) -> Context:
    """Compile one group of measures, and make the context in which its methods run."""
    services.clock.break_off_if_late()
    services.progress("compiling", None)
    compiled = group.compile(options, room)
    context = Context.of(compiled, options, number, services.progress, services.pool, budget, services.findings)
    if services.prover:
        context.structure.proofs.asked_for = services.prover.for_checks
    if services.memory.has_run_out:
        context.log.reasons.append("the run began again with smaller sets, because it had run out of memory")
    context.log.reasons.extend(group.reasons)
    return replace(context, cut=first_cut(group.model, compiled.program))


def _uncompiled_context(group: Group, options: Options, number: int, services: Services, budget: Budget) -> Context:
    context = Uncompiled(group.model, group.measures[0].horizon, options, services.progress, budget, number)
    context.log.reasons.extend(group.reasons)
    return context


def bare_context(
    model: ir.Model, options: Options, progress: Progress | None = None, room: int = FIRST_ROOM
) -> Context:
    """The context of the whole model, compiled with no measure."""
    services = Services(progress or quiet, Threads(1), Findings(), WallClock(), Memory(options))
    return compiled_context(Group(model, []), options, 0, services, Budget(options), room)


def plain_model(model: ir.Model) -> ir.Model:
    """The whole model as the kernels can run it: with `time` taken out, if it reads that."""
    if not varies(model):
        return model
    from cosimla_dsl.timeline.lowering import without_time

    return without_time(model, [])[0]


def with_room(run: Callable[[int], T]) -> T:
    """Call `run` with room for the copies of a clock, and again with more if they outgrow it.

    Kernels cannot allocate, so such a run has to start afresh. That mostly happens in its pilot run.
    """
    room = FIRST_ROOM
    while room < MOST_ROOM:
        with suppress(CrowdedError):
            return run(room)
        room *= _MORE_ROOM
    return run(room)


def quiet(phase: str, share: float | None) -> None:
    pass
