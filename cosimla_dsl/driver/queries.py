"""Answers queries. Nested conditions are solved first, and each quantile is a search made of plain runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

from cosimla_dsl import ir
from cosimla_dsl.control.attempts import LEAST_SECONDS
from cosimla_dsl.control.nested.sets import needs_sets
from cosimla_dsl.control.nested.verdicts import with_sure_verdicts
from cosimla_dsl.driver.nested import graph_within, without_nesting
from cosimla_dsl.driver.run import run_models
from cosimla_dsl.driver.stages import quiet, settled
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.quantiles import quantiles_in
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.result import Result
from cosimla_dsl.simulation.pool import Pool, Threads
from cosimla_dsl.simulation.wall_clock import WallClock
from cosimla_dsl.structure.model_structure import Findings


def solve_together(
    models: Sequence[ir.Model], options: Options, *, progress: Progress | None = None, pool: Pool | None = None
) -> list[Result]:
    """Answer the queries of one model in one run; or of several models that differ only in their deadlines."""
    if not any(model.queries for model in models):
        raise CosimlaError("there is nothing to compute", hint="add a `query` or a `reward`, or pass --query")
    given, options = options, settled(models[0], options)
    progress = progress or quiet
    run = partial(run_models, given=given, progress=progress, pool=pool or Threads(options.threads or 1))
    if not options.prove:
        return _with_nesting_solved(models, options, run, progress)
    from cosimla_dsl.driver.proving import prover_for, with_proof  # late, since few runs need them

    prover = prover_for(models[0], options, progress)
    return with_proof(_with_nesting_solved(models, options, partial(run, prover=prover), progress), prover, options)


def _with_nesting_solved(
    models: Sequence[ir.Model], options: Options, run: Callable[..., list[Result]], progress: Progress
) -> list[Result]:
    """Answer the models, after putting sets of states in place of any nested conditions."""
    if not any(needs_sets(model, options) for model in models):
        return _answers(models, options, run)
    clock = WallClock(options.seconds)
    models = without_nesting(models, options, progress, clock)
    share = clock.elapsed / len(models)
    results = _answers(models, replace(options, seconds=options.seconds and max(clock.left, LEAST_SECONDS)), run)
    return [replace(each, work=replace(each.work, seconds=each.work.seconds + share)) for each in results]


def _answers(models: Sequence[ir.Model], options: Options, run: Callable[..., list[Result]]) -> list[Result]:
    """Answer models with no nested condition: in one run, or with a search for each quantile."""
    if quantiles_in(*(query.value for model in models for query in model.queries)):
        from cosimla_dsl.control.quantiles.inquiry import Inquiry  # late, since few models need it

        results = [Inquiry(model, options, partial(run, findings=Findings())).result() for model in models]
    else:
        results = run(models, options, findings=Findings())
    graph = cache(partial(graph_within, models[0], options))
    return [with_sure_verdicts(model, result, graph) for model, result in zip(models, results, strict=True)]
