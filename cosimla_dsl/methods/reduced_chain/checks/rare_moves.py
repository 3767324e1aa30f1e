"""What a rare move does to the result of a reduced chain: the change that it makes in the potential."""

from functools import partial

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.methods.forced_moves import ForcedMoves, rare_moves
from cosimla_dsl.methods.reduced_chain.checks import ChainEvidence
from cosimla_dsl.methods.reduced_chain.paths import PathSetup, Task, run_task
from cosimla_dsl.runtime import sampler
from cosimla_dsl.simulation.budget import LEAST_PATH_LIMIT
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_moves import ORIGINS, SEEN, RareMoves, moves_into

_MOST_IMBALANCE = 10  # uneven strata are taken to reduce the effective number of steps by at most this factor
_EXITS_TRIED = 1024  # for a move into the target; listing their moves takes a few milliseconds
_NEGLIGIBLE_EFFECT = 1e-3  # no move is forced if none could change the result by this share of the goal


def forced_in_chain(evidence: ChainEvidence) -> ForcedMoves | None:
    """Force the rare moves near the strata that matter most, and run a path from before and after each."""
    sample, spread, context = evidence.method.sample, evidence.spread, evidence.context
    weights = spread.exposures * sample.costs  # by stratum: the effect of a move that came in every step
    if not weights.any():
        return None
    shares, steps = weights / weights.sum(), spread.started * sample.costs
    effective = max(1 / np.sum(shares**2 / steps), steps.sum() / _MOST_IMBALANCE)
    if sample.design.exact and weights.sum() * SEEN / effective < _NEGLIGIBLE_EFFECT * evidence.estimate.goal:
        return None  # even moves across the whole range of the potential would not matter
    random = np.random.default_rng(context.streams.named("rare moves"))
    states = sample.design.states[sample.rows[random.choice(len(shares), ORIGINS, p=shares)]]
    if not sample.design.exact:  # paths go wherever the chain does
        states = np.concatenate([spaced(states, ORIGINS // 2), spaced(context.structure.typical, ORIGINS // 2)])
    hold = np.sum(shares * sample.by_stratum(sampler.SUMS + TIME_COLUMN) / steps)
    moves = rare_moves(evidence, states, effective, hold)
    if hits := _rare_hits(evidence, shares, effective, random):
        moves = hits.joined(moves)
    if not moves:
        return None
    after, before = np.split(_potentials(evidence, np.concatenate([moves.targets, moves.origins])), 2)
    return ForcedMoves(moves, np.nan_to_num(np.abs(after - before), nan=np.inf, posinf=np.inf), effective, weights)


def _rare_hits(evidence: ChainEvidence, shares: Floats, steps: float, random: np.random.Generator) -> RareMoves | None:
    """The moves from the exits straight into the target, if the sample is likely to have missed them.

    Half of the exits are picked by their `shares` and half at random, since those next to a rare target are unlikely.
    """
    sample, context = evidence.method.sample, evidence.context
    if not (context.horizon.until and sample.design.exact):
        return None
    odds = (shares + 1 / len(shares)) / 2
    picks = random.choice(len(shares), _EXITS_TRIED, p=odds)
    presence = shares[picks] / sample.costs[picks] / odds[picks] / _EXITS_TRIED
    is_target = partial(context.new_space().holds, "target")
    hits = moves_into(context.program, is_target, sample.design.states[sample.rows[picks]], presence, steps)
    return hits if hits and hits.firings.sum() < SEEN else None


def _potentials(evidence: ChainEvidence, starts: Ints) -> Floats:
    """What the result would gain if every step of every path were followed by a path from each of these states."""
    sample, context = evidence.method.sample, evidence.context
    task = Task.one_each(context.streams.named("forced paths"), starts, LEAST_PATH_LIMIT)
    try:
        report = run_task(PathSetup(context.program, sample.design.stops), task)
    except KernelFault as fault:  # some path does not come back: most likely, one that started nearest to it
        distances = np.abs(starts[: len(starts) // 2] - np.array(fault.state, float)).sum(axis=1)
        return np.where(task.cells == np.argmin(distances), np.nan, 0.0)
    ends, gains = report.entries[:, sampler.ENTRY.end], np.zeros(len(starts))
    for slope in evidence.slopes:
        amounts = report.sums[:, sampler.SUMS + evidence.solution.columns[slope.sum]]
        if slope.ends is not None:
            amounts = amounts * np.select([ends >= 0, ends <= sampler.ABSORBED], [slope.ends[ends.clip(0)], np.nan])
        gains[report.entries[:, sampler.ENTRY.cell]] += amounts * np.sum(slope.weights[sample.rows] * sample.costs)
    return gains
