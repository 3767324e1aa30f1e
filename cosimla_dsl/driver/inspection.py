"""Shows a model without answering its queries: its generated code, its matrix, or one of its paths."""

from dataclasses import replace
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.clocks.phases import with_exponentials
from cosimla_dsl.control.grouping import Group
from cosimla_dsl.control.nested.sets import needs_sets
from cosimla_dsl.driver.nested import without_nesting
from cosimla_dsl.driver.stages import (
    bare_context,
    measure_groups,
    plain_model,
    plain_questions,
    quiet,
    settled,
    with_room,
)
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.quantiles import with_chances
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.methods.reduced_chain.matrix import matrix_of
from cosimla_dsl.options import Options
from cosimla_dsl.simulation.walks import sample_times_and_states
from cosimla_dsl.simulation.wall_clock import WallClock
from cosimla_dsl.structure.timed_path import firings, with_firings_counted


def generated_source(model: ir.Model, options: Options) -> str:
    """The Numba module of each group of measures, as --emit numba prints it."""
    options = settled(model, options)
    if needs_sets(model, options):
        (model,) = without_nesting([model], options, quiet, WallClock())
    groups = measure_groups(plain_questions(with_chances(model), options, quiet), options) or [
        Group(plain_model(model), [])
    ]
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
    options = settled(model, Options(max_states=options.max_states, seed=options.seed or 0))
    return matrix_of(bare_context(replace(model, regeneration=None), options))


def sample_path(model: ir.Model, steps: int, seed: int | None) -> tuple[Floats, Ints]:
    """One path of this many steps: the time of each jump, and the state after it."""
    if rule := model.job_clock:
        message = f"there is no sample path to give: the clocks of rule `{rule.name}` follow single jobs"
        raise CosimlaError(message, rule.span, "ask for `mean(f at t)` at some times")
    options, width = settled(model, Options(seed=seed, importance="off")), len(model.variables)
    model = plain_model(with_firings_counted(model) if model.continuous and varies(model) else model)

    def run(room: int) -> tuple[Floats, Ints]:
        context = bare_context(model, options, room=room)
        with context.compiled.explaining():
            stream = context.streams.named("sample path")
            if model.timeline and model.continuous:
                return firings(context.program, model, steps, stream)
            times, states = sample_times_and_states(context.program, context.initial, steps, model.continuous, stream)
            return times, states[:, :width]

    return with_room(run)
