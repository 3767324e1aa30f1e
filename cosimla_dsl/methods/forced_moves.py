"""What a rare move does to a result, measured by forcing the move and following a path from where it leads."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import TIME
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Evidence
from cosimla_dsl.simulation.budget import LEAST_PATH_LIMIT
from cosimla_dsl.simulation.bundle import PathBundle, Timekeeping
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_moves import ORIGINS, RareMoves, idle_clock_moves, unlikely_moves
from cosimla_dsl.structure.survey import survey
from cosimla_dsl.structure.timing import has_own_clocks

if TYPE_CHECKING:
    from cosimla_dsl.methods.base import Method

_SNAPSHOTS = 16  # of a forced path, to see whether it is back, before their spacing grows
_MANY_MOVING = 100  # variables; with fewer, few known states show that the chain has few, and not that they are too few
_READ_AT = 1 / 4096, 1 / 512, 1 / 64, 1 / 8, 1 / 2, 1.0  # the shares of a deadline at which a forced path is read
_JUMPS_BETWEEN_READINGS = 1 << 14

# The sums and the steps of a path from each of some states, until it is between two corners.
WaysBack = Callable[[Context, Ints, Ints, Ints], tuple[Floats, Floats]]


class ForcedMoves(NamedTuple):
    """Rare moves with their effects."""

    moves: RareMoves
    effects: Floats  # how far each would move the result, if it happened in every step
    steps: float  # in the sample, in effect
    scores: Floats | None = None  # by stratum, how much its paths matter


def rare_moves(
    evidence: Evidence[Method, Any], states: Ints, steps: float, hold: float, cut_short: bool = False
) -> RareMoves | None:
    """The moves from these states that a sample of this many steps, of this mean length, would seldom make.

    Paths are `cut_short` if they end at some number of steps, whatever clocks are running.
    """
    context, usage = evidence.context, evidence.method.usage
    moves = evidence.once(
        ("unlikely moves", states.tobytes(), steps, hold),
        lambda: unlikely_moves(context.program, context.model, states, context.cut, steps, hold, context.horizon.timed),
    )
    if not _counts_idle_clocks(evidence):
        return moves
    usage = context.structure.settled.usage if usage is None else usage
    idle = None if usage is None else idle_clock_moves(context.model, states, usage, RULE_OF_THREE, steps, cut_short)
    return moves.joined(idle) if moves else idle


def _counts_idle_clocks(evidence: Evidence[Method, Any]) -> bool:
    """Whether a clock that hardly ever ends is a rare move for this query.

    In a chance, or up to a deadline, a clock counts for no more than its path, and the rule of three allows for that.
    """
    is_bounded = all(each.reward_power is None or each.observables for each in evidence.measures)
    return not is_bounded and has_own_clocks(evidence.context.model)


def forced_in_time_average(
    evidence: Evidence[Method, Batches], cut_short: bool = False, ways_back: WaysBack | None = None
) -> ForcedMoves | None:
    """A move's effect is the excess reward on the way back to where the paths have been.

    A method whose sums are not those of the program gives its own `ways_back`.
    """
    method, context, batches = evidence.method, evidence.context, evidence.solution
    if not (evidence.final and context.horizon.is_endless):
        return None
    steps, hold = method.plain_steps / batches.gap, float(batches.total(TIME).data[0])
    key = steps, hold, _counts_idle_clocks(evidence)  # queries that agree in these share the moves and their paths

    def find() -> RareMoves | None:
        states = np.concatenate([spaced(each, ORIGINS // 2) for each in (method.visited, context.structure.typical)])
        return rare_moves(evidence, states, steps, hold, cut_short)

    if not (moves := evidence.once(("rare moves", key), find)):
        return None

    def follow() -> tuple[Floats, Floats]:
        known = np.concatenate([method.visited, context.structure.typical])
        return (ways_back or _ways_back)(context, moves.targets, *_usual_box(known, moves.targets))

    sums, lengths = evidence.once(("ways back", key), follow)
    effects, back = np.where(lengths < np.inf, 0.0, np.inf), (lengths > 0) & (lengths < np.inf)
    if back.any():
        forced = evidence.once(
            ("moves that come back", key), lambda: (moves.origins[back], moves.targets[back], sums[back], lengths[back])
        )
        effects[back] = batches.changes(evidence.tape, *forced)
    # A result that rests on snapshots misses a short excursion, and not a long one.
    return ForcedMoves(moves._replace(firings=moves.firings * np.clip(lengths, 1, batches.gap)), effects, steps)


def forced_before_deadline(evidence: Evidence[Method, Any]) -> ForcedMoves | None:
    """A move's effect is the widest gap between the rewards of two paths, of which only one has made it."""
    method, context = evidence.method, evidence.context
    deadline = evidence.once(
        "deadline", lambda: max(each.time for measure in method.measures for each in measure.observables)
    )
    if not (evidence.final and evidence.slopes and deadline):
        return None
    steps = method.plain_steps
    jumps = steps / float(evidence.spread.started.sum())  # of one path
    states = evidence.once("origins", lambda: spaced(np.concatenate([context.initial, method.visited]), ORIGINS))
    if not (moves := evidence.once("rare moves", lambda: rare_moves(evidence, states, steps, deadline / jumps))):
        return None
    starts = evidence.once("forced starts", lambda: np.concatenate([moves.targets, moves.origins]))
    levels = evidence.once("forced paths", lambda: _levels_on_the_way(context, starts, deadline))
    effects = np.zeros(len(moves.targets))
    for observable, around, power, slope, simulated in evidence.slopes:
        after, before = np.split(
            (levels[:, :, context.compiled.columns[observable.level]] - around) ** power, 2, axis=1
        )
        gaps = np.nan_to_num(np.abs(after - before), nan=np.inf, posinf=np.inf).max(axis=0)
        effects += abs(slope) * simulated * observable.span * jumps * gaps
    return ForcedMoves(moves, effects, steps)


def _usual_box(known: Ints, targets: Ints) -> tuple[Ints, Ints]:
    """The corners of the box that holds the known states, into which a forced path has to come back.

    With more moving variables than known states, a usual state has some of them beyond their known ranges, and no path
    would ever be back. Those ranges are then doubled, except where a forced move has left one.
    """
    low, high = known.min(axis=0), known.max(axis=0)
    is_moving = low < high
    if is_moving.sum() <= max(len(known), _MANY_MOVING):
        return low, high
    is_left = np.any((targets < low) | (targets > high), axis=0)
    margins = np.where(is_moving & ~is_left, (high - low + 1) // 2, 0)
    return low - margins, high + margins


def _ways_back(context: Context, starts: Ints, low: Ints, high: Ints) -> tuple[Floats, Floats]:
    """The sums and the steps of a path from each start until it is in this box. Infinitely many, if it never is."""
    ends, spacing = starts.copy(), _SNAPSHOTS
    sums, lengths = np.zeros((len(starts), context.program.layout.sum_count)), np.zeros(len(starts))
    while (away := np.any((ends < low) | (ends > high), axis=1)).any() and _SNAPSHOTS * spacing < LEAST_PATH_LIMIT:
        walk = Walk(context.streams.named("forced paths", spacing), ends[away], spacing, _SNAPSHOTS)
        try:
            trajectory = run_walk(context.program, walk)
        except KernelFault:
            break
        home = np.all((low <= trajectory.states) & (trajectory.states <= high), axis=2)
        on_the_way = np.cumsum(home, axis=0) <= home
        sums[away] += np.sum(trajectory.sums * on_the_way[:, :, None], axis=0)
        lengths[away] += spacing * on_the_way.sum(axis=0)
        ends[away] = np.where(home.any(axis=0)[:, None], low, trajectory.states[-1])
        spacing *= 4
    return sums, np.where(away, np.inf, lengths)


def _levels_on_the_way(context: Context, starts: Ints, deadline: float) -> Floats:
    """The levels of a path from each start, by reading, start and column. All are infinite if a path overflows."""
    timekeeping, stream = Timekeeping.of(context.compiled), context.streams.named("forced paths")
    times = [timekeeping.spaced(share * deadline, 1)[0] for share in _READ_AT]
    columns = context.program.layout.sum_count

    def read(bundle: PathBundle, _: float) -> Floats:
        return bundle.paths.levels[:, :columns].copy()

    seen = survey(context.compiled, starts, times, _JUMPS_BETWEEN_READINGS, stream, read, general=False)
    return np.full((1, len(starts), columns), np.inf) if seen.fault else np.array(seen.observations)
