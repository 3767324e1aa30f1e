"""One run of plain queries, in straight stages: slice and group, compile, choose, run, report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.control.advising import Adviser
from cosimla_dsl.control.attempts import Attempts, Stopped
from cosimla_dsl.control.by_levels import result_by_levels
from cosimla_dsl.control.race import Race
from cosimla_dsl.control.rounds import Rounds
from cosimla_dsl.control.starts.questions import Questions
from cosimla_dsl.control.summary import Summary, estimates_so_far
from cosimla_dsl.driver.stages import Services, measure_groups, plain_questions, started_methods, with_room
from cosimla_dsl.errors import BudgetError, CosimlaError
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.ir.merging import merged
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.result import Result
from cosimla_dsl.simulation.budget import Budget
from cosimla_dsl.simulation.memory import Memory, with_smaller_sets_if_need_be
from cosimla_dsl.simulation.pool import Pool
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.structure.model_structure import Findings
from cosimla_dsl.work import charged_to

if TYPE_CHECKING:
    from cosimla_dsl.methods.selection.proving import Prover


def run_models(
    models: Sequence[ir.Model],
    options: Options,
    given: Options,
    progress: Progress,
    pool: Pool,
    findings: Findings,
    prover: "Prover | None" = None,
) -> list[Result]:
    """Answer models that differ only in their queries, which hold no quantile. That is nearly always one run.

    Advice builds on the options as they were `given` by the user.
    """

    def attempt(some: Sequence[ir.Model], options: Options, clock: WallClock) -> list[Result]:
        def within(memory: Memory) -> list[Result]:
            services = Services(progress, pool, findings, clock, memory, prover if options.prove else None)
            return with_room(partial(run_once, some, options, given, services))

        return with_smaller_sets_if_need_be(options, within)

    return Attempts(models, options, attempt).results()


def run_once(
    models: Sequence[ir.Model], options: Options, given: Options, services: Services, room: int
) -> list[Result]:
    """One run. It raises `Stopped` if the time, the budget or Ctrl-C ends it before each query has an answer."""
    model = merged(models) if models[1:] else models[0]
    questions, budget, adviser = None, None, Adviser(model, given)
    try:
        with charged_to(lambda _: services.clock.break_off_if_late()):
            questions = plain_questions(model, options, services.progress)
        adviser.follow(questions)
        if questions.reads_columns:  # their intervals come from sections, for which each stratum needs enough paths
            options = replace(options, interval="sectioning")
        groups = measure_groups(questions, options)
        is_timed = all(group.measures[0].horizon.timed for group in groups)
        budget = Budget(options, is_timed, services.clock, services.memory)
        adviser.budget = budget
        # Overflow and underflow in the measures' arithmetic show in the results, which are checked.
        with np.errstate(all="ignore"):
            with charged_to(budget.pay):
                if not models[1:] and (proved := result_by_levels(questions, groups, options, services.clock)):
                    return [proved]
                methods = started_methods(questions, groups, options, services, budget, room)
                race = Race(questions.model, methods, options, budget, services.progress)
                rounds, estimates, interrupted = _outcome(race, questions)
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


def _outcome(race: Race, questions: Questions) -> tuple[Rounds, list[QueryEstimate], bool]:
    """Run the race. Return the winner's rounds, their estimates, and whether those are only what Ctrl-C has left."""
    try:
        rounds = race.run()
    except KeyboardInterrupt:
        if questions.reads_columns or not (estimates := estimates_so_far(race.best)):
            raise
        return race.best, estimates, True
    return rounds, rounds.answer, False
