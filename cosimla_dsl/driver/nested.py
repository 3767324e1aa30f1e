"""The runs on all states that nested properties and sure verdicts need."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from cosimla_dsl import ir
from cosimla_dsl.codegen.timetable import FIRST_ROOM
from cosimla_dsl.control.attempts import Stopped
from cosimla_dsl.control.nested.qualitative import ChainGraph
from cosimla_dsl.control.nested.sets import NestedSets
from cosimla_dsl.driver.run import run_once
from cosimla_dsl.driver.stages import Services, bare_context, settled
from cosimla_dsl.errors import BudgetError, CosimlaError
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.result import Result
from cosimla_dsl.simulation.memory import with_smaller_sets_if_need_be
from cosimla_dsl.simulation.pool import Threads
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.structure.model_structure import Findings
from cosimla_dsl.work import charged_to


def without_nesting(
    models: Sequence[ir.Model], options: Options, progress: Progress, clock: WallClock
) -> list[ir.Model]:
    """Put sets of states in place of the nested conditions, which are solved exactly whatever the estimator."""
    limits = {name: getattr(options, name) for name in ("max_states", "max_steps", "seed", "threads")}
    exact = settled(models[0], Options(estimator="exact", importance="off", **limits))
    too_late = BudgetError("--seconds was too short to solve on all states", hint="allow more time")

    def end_if_late(_: float) -> None:
        if clock.left_with_patience < 0:
            raise too_late

    def solve(model: ir.Model) -> Result:
        own_clock = WallClock(first_answer_due=clock.left_with_patience)
        services = partial(Services, progress, Threads(exact.threads or 1), Findings(), own_clock)
        try:
            (result,) = with_smaller_sets_if_need_be(
                exact, lambda memory: run_once([model], exact, exact, services(memory), FIRST_ROOM)
            )
        except Stopped as stop:
            raise too_late if isinstance(stop.cause, OutOfTime) else stop.cause from None
        if result.partial:
            raise KeyboardInterrupt
        return result

    sets = NestedSets(models[0], partial(bare_context, options=exact, progress=progress), solve)
    with charged_to(end_if_late):
        return [sets.resolved(model) for model in models]


def graph_within(model: ir.Model, options: Options, most_states: int) -> ChainGraph | None:
    """The graph of the whole chain; or None, if that is too large or has a fault in a state that no answer needed."""
    model = replace(model, queries=(), truncation=None, regeneration=None)
    limits = Options(max_states=min(most_states, options.max_states), importance="off", seed=options.seed)
    with suppress(CosimlaError):
        return ChainGraph.of(bare_context(model, settled(model, limits)))
    return None
