"""A model and options in, a result out, in straight stages: slice and group, compile, choose, run, report."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl import estimators, ir
from cosimla_dsl.analyses.reduced_chain import ChainAnalysis
from cosimla_dsl.control.grouping import Group, group_measures
from cosimla_dsl.control.rounds import Rounds
from cosimla_dsl.control.summary import estimates_so_far, summarise
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.estimators.sets import first_cut
from cosimla_dsl.options import Options, Progress, cores, fresh_seed
from cosimla_dsl.result import Result
from cosimla_dsl.runtime.native import Floats, Ints
from cosimla_dsl.simulation.budget import Budget
from cosimla_dsl.simulation.clock import OutOfTime
from cosimla_dsl.simulation.context import Context
from cosimla_dsl.simulation.pool import Pool, Threads
from cosimla_dsl.simulation.walks import sample_times_and_states
from cosimla_dsl.work import charged_to


def solve(model: ir.Model, options: Options, *, progress: Progress | None = None, pool: Pool | None = None) -> Result:
    if not model.queries:
        raise CosimlaError("there is nothing to compute", hint="add a `query` or a `reward`, or pass --query")
    options, progress = _settled(model, options), progress or _quiet
    pool = pool or Threads(options.threads or 1)

    model = estimators.stabilised(model, options)
    groups = _groups(model, options)
    budget = Budget(options)
    contexts = [_compiled(group, options, number, progress, pool, budget) for number, group in enumerate(groups)]
    budget.clock.restart()
    # Overflow and underflow in the measures' arithmetic show in the results, which are checked.
    with np.errstate(all="ignore"), charged_to(budget.pay), _needing_an_answer(options):
        pairs = zip(contexts, groups, strict=True)
        analyses = [each for context, group in pairs for each in estimators.start_all(context, group.measures)]
        rounds = Rounds(model, analyses, options, budget, progress)
        try:
            estimates, interrupted = rounds.run(), False
        except KeyboardInterrupt:
            estimates, interrupted = estimates_so_far(rounds), True
            if not estimates:
                raise
        return summarise(rounds, estimates, interrupted)


@contextmanager
def _needing_an_answer(options: Options) -> Iterator[None]:
    try:
        yield
    except OutOfTime:
        raise CosimlaError(
            f"--seconds {options.seconds:g} was too short for a first answer",
            hint="allow more time, or give a lower --max-states",
        ) from None


def generated_source(model: ir.Model, options: Options) -> str:
    options = _settled(model, options)
    groups = _groups(estimators.stabilised(model, options), options) or [Group(model, [])]
    return "\n\n".join(group.compile(options).program.source for group in groups)


def matrix(model: ir.Model, options: Options) -> tuple[Any, Ints]:
    """The rates or probabilities on A, with the diagonal, and A's states. Rows that can leave A lose that mass."""
    name = "cosimla" if model.truncation else "auto"
    options = _settled(model, Options(name, paths=2, max_states=options.max_states, seed=options.seed or 0))
    analysis = estimators.start(_bare(replace(model, regeneration=None), options), [])
    if not (isinstance(analysis, ChainAnalysis) and (exact := analysis.design.exact)):
        raise CosimlaError("there is no matrix to give: a draw has too many outcomes to list them")
    moves, inside = exact.moves, np.flatnonzero(exact.known)
    if model.continuous:
        moves = sparse.diags_array(1 / np.where(exact.known, exact.holds, 1.0)) @ moves
    leaving = moves.sum(axis=1)
    diagonal = -leaving if model.continuous else np.where(1 - leaving > 1e-15, 1 - leaving, 0.0)
    whole = sparse.csr_array(moves + sparse.diags_array(diagonal))[inside][:, inside]
    whole.sort_indices()
    return whole, analysis.design.states[inside]


def sample_path(model: ir.Model, steps: int, seed: int | None) -> tuple[Floats, Ints]:
    context = _bare(model, _settled(model, Options(seed=seed, importance="off")))
    with context.compiled.explaining():
        stream = context.streams.named("sample path")
        return sample_times_and_states(context.program, context.initial, steps, model.continuous, stream)


def _settled(model: ir.Model, options: Options) -> Options:
    seed = fresh_seed() if options.seed is None else options.seed
    return estimators.settle(model, replace(options, seed=seed, threads=options.threads or cores()))


def _groups(model: ir.Model, options: Options) -> list[Group]:
    return group_measures(model, partial(estimators.measure_for, options=options))


def _compiled(group: Group, options: Options, number: int, progress: Progress, pool: Pool, budget: Budget) -> Context:
    progress("compiling", None)
    compiled = group.compile(options)
    context = Context.of(compiled, options, number, progress, pool, budget)
    if group.dropped:
        context.log.reasons.append(f"left out, since they cannot matter: {', '.join(group.dropped)}")
    return replace(context, cut=first_cut(group.model, compiled.program))


def _bare(model: ir.Model, options: Options) -> Context:
    """The whole model, with no measure."""
    return _compiled(Group(model, []), options, 0, _quiet, Threads(1), Budget(options))


def _quiet(phase: str, share: float | None) -> None:
    pass
