"""Whether a move that is too rare for the sample, such as a slow switch or a flood, could change the answer.

The rules give each such move's probability. Its effect is how often it should happen, times the change that it
makes in the potential h. That change is measured by forcing the move, and following a path from where it leads.
"""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import TIME
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.diagnostics.idle_clocks import idle_moves
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.reduced_chain.paths import Experiment, Task, run_task
from cosimla_dsl.runtime import sampler
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.pilot import spaced

SEEN = 8  # expected firings; with so many, all but 1 sample in 3,000 show a move, and the skew that it causes
_STATES = 64  # from which moves are listed
_FORCED = 32  # moves
_SHORTEST, _LONGEST = 1 << 8, 1 << 22  # steps of a forced path
_LOOKS = 16  # whether it is back, before the spacing of the looks grows
_MARGIN = 2  # for the noise of so few forced paths, and for rates that differ along the way
_ORDINARY = 0.5  # standard errors; a firing that moves the estimate by less is like any other path
_UNEVEN = 10  # the steps that count are taken as at least one in so many, however unevenly the strata have them
_NEGLIGIBLE = 1e-3  # of the goal


class RareMoves(NamedTuple):
    """A sample of them. The sum of `frequencies` times any function of a move estimates that function per step."""

    origins: Ints
    targets: Ints
    frequencies: Floats
    firings: Floats  # those frequencies, as the least number that the sample should hold


def check(evidence: Evidence) -> Doubt | None:
    solution, estimate = evidence.solution, evidence.estimate
    if not (solution.simulated and math.isfinite(estimate.value)) or evidence.context.options.importance != "off":
        return None
    if any(doubt.warning for doubt in estimate.doubts):
        return None
    if isinstance(solution, Chain):
        return _check_chain(evidence, solution)
    if evidence.final and isinstance(solution, Batches) and evidence.context.compiled.request.horizon.is_endless:
        return _check_average(evidence, solution)
    return None


def _check_chain(evidence: Evidence, chain: Chain) -> Doubt | None:
    sample, spread, context = chain.rows.sample, evidence.spread, evidence.context
    weights = spread.exposures * sample.costs  # of a move that happens in every step from each stratum
    if not weights.any():
        return None
    shares, steps = weights / weights.sum(), spread.started * sample.costs
    effective = max(1 / np.sum(shares**2 / steps), steps.sum() / _UNEVEN)
    if sample.design.exact and weights.sum() * SEEN / effective < _NEGLIGIBLE * evidence.estimate.goal:
        return None  # even moves across the whole range of h would not matter
    random = np.random.default_rng(context.streams.named("rare moves"))
    states = sample.design.states[sample.rows[random.choice(len(shares), _STATES, p=shares)]]
    if not sample.design.exact:  # paths go wherever the chain does
        states = np.concatenate([spaced(states, _STATES // 2), spaced(context.structure.typical, _STATES // 2)])
    hold = np.sum(shares * sample.by_stratum(sampler.SUMS + TIME_COLUMN) / steps)
    if not (moves := rare_moves(evidence, states, effective, hold)):
        return None
    after, before = np.split(_potentials(evidence, chain, np.concatenate([moves.targets, moves.origins])), 2)
    return doubt_of_moves(
        evidence, moves, np.nan_to_num(np.abs(after - before), nan=np.inf, posinf=np.inf), effective, weights
    )


def _potentials(evidence: Evidence, chain: Chain, starts: Ints) -> Floats:
    """What the result would gain if every step of every path were followed by a path from each of these states."""
    sample, context, cells = chain.rows.sample, evidence.context, np.arange(len(starts))
    task = Task(context.streams.named("forced paths"), cells, 0 * cells, 1 + 0 * cells, starts, patience=_LONGEST)
    try:
        report = run_task(Experiment(context.program, sample.design.stops), task)
    except KernelFault as fault:  # some path does not come back: most likely, one that started nearest to it
        distances = np.abs(starts[: len(starts) // 2] - np.array(fault.state, float)).sum(axis=1)
        return np.where(cells == np.argmin(distances), np.nan, 0.0)
    ends, gains = report.entries[:, sampler.ENTRY.end], np.zeros(len(starts))
    for term in evidence.terms:
        amounts = report.sums[:, sampler.SUMS + chain.rows.columns[term.sum]]
        if term.ends is not None:
            amounts = amounts * np.select([ends >= 0, ends <= sampler.ABSORBED], [term.ends[ends.clip(0)], np.nan])
        gains[report.entries[:, sampler.ENTRY.cell]] += amounts * np.sum(term.weights[sample.rows] * sample.costs)
    return gains


def _check_average(evidence: Evidence, batches: Batches) -> Doubt | None:
    context, analysis = evidence.context, evidence.analysis
    seen = analysis.plain_steps / batches.gap
    states = np.concatenate([spaced(analysis.ends, _STATES // 2), spaced(context.structure.typical, _STATES // 2)])
    if not (moves := rare_moves(evidence, states, seen, float(batches.total(TIME).data[0]))):
        return None
    known = np.concatenate([analysis.ends, context.structure.typical])
    # The change in h is the excess reward on the way back to where the paths have been.
    sums, lengths = _ways_back(evidence, moves.targets, known.min(axis=0), known.max(axis=0))
    changes, back = np.where(lengths < np.inf, 0.0, np.inf), (lengths > 0) & (lengths < np.inf)
    if back.any():
        forced = moves.origins[back], moves.targets[back], sums[back], lengths[back]
        changes[back] = batches.changes(evidence.tape, *forced)
    # Snapshots miss a short excursion, and not a long one.
    moves = moves._replace(firings=moves.firings * np.clip(lengths, 1, batches.gap))
    return doubt_of_moves(evidence, moves, changes, seen, np.zeros(1))


def _ways_back(evidence: Evidence, starts: Ints, low: Ints, high: Ints) -> tuple[Floats, Floats]:
    """The sums and the steps of a path from each start until it is in this box. Infinitely many, if it never is."""
    context, ends, spacing = evidence.context, starts.copy(), _SHORTEST // _LOOKS
    sums, lengths = np.zeros((len(starts), context.program.layout.sum_count)), np.zeros(len(starts))
    while (away := np.any((ends < low) | (ends > high), axis=1)).any() and _LOOKS * spacing < _LONGEST:
        walk = Walk(context.streams.named("forced paths", spacing), ends[away], spacing, _LOOKS)
        try:
            trail = run_walk(context.program, walk)
        except KernelFault:
            break
        home = np.all((low <= trail.states) & (trail.states <= high), axis=2)
        on_the_way = np.cumsum(home, axis=0) <= home
        sums[away] += np.sum(trail.sums * on_the_way[:, :, None], axis=0)
        lengths[away] += spacing * on_the_way.sum(axis=0)
        ends[away] = np.where(home.any(axis=0)[:, None], low, trail.states[-1])
        spacing *= 4
    return sums, np.where(away, np.inf, lengths)


def rare_moves(evidence: Evidence, states: Ints, steps: float, hold: float) -> RareMoves | None:
    """The moves from these states that so many steps, of this mean length, would seldom make."""
    found = _unlikely_moves(evidence, states, steps, hold)
    if not (idle := idle_moves(evidence, states, steps, SEEN)[:_FORCED]):
        return found
    origins, targets, frequencies = map(np.array, zip(*idle, strict=True))
    more = RareMoves(origins, targets, frequencies, np.full(len(idle), 1 / len(idle)))
    return RareMoves._make(map(np.concatenate, zip(found, more, strict=True))) if found else more


def _unlikely_moves(evidence: Evidence, states: Ints, steps: float, hold: float) -> RareMoves | None:
    context = evidence.context
    listed = list_moves(context.program, states, context.cut)
    if not len(listed.chances):
        return None
    counts = np.bincount(listed.places)
    origins = states[np.unique(listed.places, return_index=True)[1]]
    holds = np.bincount(listed.places, listed.holds) / counts
    # A rule may keep its rate or its probability as a path goes on. Whichever is worse is taken.
    stretch = np.where(holds > 0, hold / holds, 1.0)[listed.sources]
    least, most = listed.chances * np.minimum(stretch, 1), listed.chances * np.maximum(stretch, 1)
    rare = np.flatnonzero(least * steps < SEEN)
    if not len(rare):
        return None
    # Force those that are likelier or go further more often, and give each direction the same chance.
    presence = counts[listed.sources[rare]] / listed.listed.sum()
    directions = HashTable(states.shape[1]).add(np.sign(listed.steps[rare]))
    sizes = most[rare] * presence * np.sum(listed.steps[rare].astype(float) ** 2, axis=1)
    odds = sizes / np.maximum(np.bincount(directions, sizes)[directions], 1e-300)
    order = np.argsort(directions, kind="stable")
    picks = order[np.searchsorted(np.cumsum(odds[order]), (np.arange(_FORCED) + 0.5) / _FORCED * odds.sum())]
    chosen, weights = rare[picks], presence[picks] * odds.sum() / odds[picks] / _FORCED
    starts = origins[listed.sources[chosen]]
    return RareMoves(starts, starts + listed.steps[chosen], most[chosen] * weights, least[chosen] * weights * steps)


def doubt_of_moves(evidence: Evidence, moves: RareMoves, changes: Floats, steps: float, scores: Floats) -> Doubt | None:
    """`changes` is what each move would do to the result, if it happened in every step."""
    order = np.argsort(-changes, kind="stable")
    # What counts are the largest changes, for as long as all of them together are rare.
    unseen = order[(np.cumsum(moves.firings[order]) < SEEN)]
    unseen = unseen[changes[unseen] / steps > _ORDINARY * evidence.estimate.noise.stderr]
    if not len(unseen):
        return None
    effects = changes[unseen] * moves.frequencies[unseen]
    worst = unseen[np.argmax(effects)]
    move = describe_move(evidence.context.model, moves.origins[worst], moves.targets[worst])
    warning = (
        f"a move that takes {move} is too rare for the simulated paths, yet may change the result; "
        "if few enough states hold the probability on both sides of it, a truncation set of those would weigh it"
    )
    lengthening = _MARGIN * SEEN / moves.firings[unseen].sum()
    return evidence.unseen(_MARGIN * float(effects.sum()), warning, scores, lengthening=lengthening)


def describe_move(model: ir.Model, origin: Ints, target: Ints) -> str:
    return ", ".join(
        f"{variable.name} from {variable.labels.get(old, old)} to {variable.labels.get(new, new)}"
        for variable, old, new in zip(model.variables, origin, target, strict=True)
        if old != new
    )
