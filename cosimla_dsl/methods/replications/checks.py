"""Checks that the paths are long enough, and that their sample has missed no move that matters."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.inference.error_terms import RULED_OUT, USUAL_LENGTHENING, Cause, ErrorTerm, serious
from cosimla_dsl.inference.interval import student
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.measures.derivative import Derivative
from cosimla_dsl.measures.slopes import SlopeMeasure
from cosimla_dsl.methods.evidence import WORTH_A_WARNING, Evidence
from cosimla_dsl.methods.forced_moves import ForcedMoves, rare_moves
from cosimla_dsl.methods.remedies import ScalePaths
from cosimla_dsl.methods.replications.discounts import SPAN
from cosimla_dsl.methods.replications.formulas import OverPaths
from cosimla_dsl.methods.replications.kernel import WINDOWS
from cosimla_dsl.methods.replications.paths import EARLY, HEAD, PathTooLong, run_from
from cosimla_dsl.methods.replications.solution import PathMeans
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.closed_boxes import ClosedBoxes, within
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_moves import ORIGINS
from cosimla_dsl.structure.scouting import scout
from cosimla_dsl.structure.timing import has_own_clocks

if TYPE_CHECKING:
    from cosimla_dsl.methods.replications.method import Replications

_FALSE_ALARM = 1e-4  # the level of each test, for all its quantities together
_LONGER = ScalePaths(2.0)
_SCORE_ROUNDING = 2.0**-50  # of one step's score, times the parameter
# A slow move shows as a drift only once it has fired some dozens of times. So moves are forced up to this many times
# the frequency at which a sample would miss them altogether.
_SLOW_MARGIN = 8


def unsettled(evidence: Evidence[Replications, PathMeans]) -> ErrorTerm:
    """Whether the paths end too soon for what the measures take to have happened by then."""
    if evidence.context.horizon.until:
        return _undecided(evidence) or RULED_OUT
    if evidence.context.horizon.discount:
        return _remainder(evidence) or RULED_OUT
    return _drift(evidence) or RULED_OUT


def separate_regions(evidence: Evidence[Replications, PathMeans]) -> ErrorTerm | None:
    """Whether paths keep apart, though the rules do not show them to be in different closed classes."""
    method, context = evidence.method, evidence.context
    if not context.horizon.is_endless:
        return None

    def remembered() -> int | None:
        states = method.kept[method.moves_on]
        return _remembered(method.boxes, states[:, HEAD - 1], states[:, -1])

    if (variable := evidence.once("remembered", remembered)) is None:
        return None
    name, steps = context.model.variables[variable].name, round(evidence.solution.path_steps)
    return serious(Cause.SEPARATE_REGIONS, _LONGER, variable=name, steps=steps)


def absorption(evidence: Evidence[Replications, PathMeans]) -> ErrorTerm | None:
    """Whether paths that still move could be absorbed later. The pilot run may have had no path like them."""
    method, context = evidence.method, evidence.context
    if not (evidence.final and context.horizon.is_endless) or context.model.timeline:
        return None

    def found() -> Ints:
        moving, terrain = method.kept[method.moves_on, -1], context.structure.terrain
        if not len(moving):
            return moving
        scouts = scout(context.program, terrain, moving, method.setup.start, context.streams.named("late scouts"))
        ends = scouts.states[scouts.absorbed & ~scouts.from_start]
        return ends[within(context.structure.box, ends)]

    if not len(ends := evidence.once("absorbing", found)):
        return RULED_OUT
    return serious(Cause.ABSORPTION, state=context.model.describe(ends[0]), by_clocks=has_own_clocks(context.model))


def unseen_score(evidence: Evidence[Replications, PathMeans]) -> ErrorTerm | None:
    """Whether the moves that a parameter acts on were hardly ever made. A score then fails to have the mean 0."""
    paths = evidence.solution
    for measure in (each.original for each in evidence.measures if isinstance(each, OverPaths)):
        if isinstance(measure, Derivative):
            scores = paths.sums[:, HEAD:, paths.columns[measure.time_slope]].sum(axis=1, keepdims=True)
            mean = float(paths.long_run(paths.total(measure.time_slope)).data)
        elif isinstance(measure, SlopeMeasure):
            scores = paths.sums[:, :, paths.columns[measure.paths.score]].sum(axis=1, keepdims=True)
            mean = float(paths.whole(measure.paths.score).data)
        else:
            continue
        scale = max(abs(float(evaluate(evidence.context.model, measure.node.args[1]))), 1.0)
        if abs(mean) * scale > _SCORE_ROUNDING * paths.path_steps and _not_centred(scores).any():
            return serious(Cause.RARE_MOVE, None, USUAL_LENGTHENING, of_parameter=True)
    return None


def forced_moves(evidence: Evidence[Replications, PathMeans]) -> ForcedMoves | None:
    """A move's effect is the gap between the sums of two paths, of which only one has made it."""
    method, paths = evidence.method, evidence.solution
    if not evidence.final:
        return None
    states = np.concatenate([method.context.initial, spaced(method.visited, ORIGINS - 1)])
    hold = method.path_time / paths.path_steps
    moves = evidence.once("rare moves", lambda: rare_moves(evidence, states, paths.steps / _SLOW_MARGIN, hold))
    if not moves:
        return None
    starts, stream = np.concatenate([moves.targets, moves.origins]), method.context.streams.named("forced paths")
    try:
        forced = evidence.once("forced paths", lambda: run_from(method.setup, starts, stream))
    except (KernelFault, PathTooLong):
        return ForcedMoves(moves, np.full(len(moves.targets), np.inf), paths.steps)
    slopes, (after, before) = paths.slopes(evidence.tape), np.split(forced.sums, 2)
    steepest = slopes[np.abs(slopes).argmax(axis=0), np.arange(slopes.shape[1])]  # it may be made in any window
    effects = paths.path_steps * np.abs(np.einsum("mwk,k->mw", after - before, steepest)).sum(axis=1)
    if method.context.horizon.is_endless:
        # A move that can be made at any time, and is not undone, acts on all the time beyond the paths as well.
        seen = -math.expm1(-method.setup.schedule.discount * method.path_time)
        lasting = _is_lasting(moves.origins, moves.targets, forced.states, method.kept[:, HEAD:])
        effects[lasting] = effects[lasting] / seen if seen else np.inf
    elif any(measure.node.plain.kind == "total" for measure in evidence.measures):
        effects[~after[:, :, KILLED_COLUMN].any(axis=1)] = np.inf
    return ForcedMoves(moves, effects, paths.steps)


def _is_lasting(origins: Ints, targets: Ints, forced: Ints, tails: Ints) -> Flags:
    """Flag the moves out of the range of the tails whose paths never come back to it, or never undo the move."""
    low, high = tails.min(axis=(0, 1)), tails.max(axis=(0, 1))
    after, before = np.split(forced, 2)
    stays_away = np.any((after < low) | (after > high), axis=2).all(axis=1)
    stays_put = (after == targets[:, None]).all(axis=1) & (before == origins[:, None]).all(axis=1)
    is_switch = np.any(stays_put & (origins != targets), axis=1)
    return np.asarray(np.all((low <= origins) & (origins <= high), axis=1) & (stays_away | is_switch))


def _drift(evidence: Evidence[Replications, PathMeans]) -> ErrorTerm | None:
    """Whether the law of a variable, or the mean of a reward, still changes.

    In the tail that is serious. If it changes only in the head, little is left for the tail, and a tail that starts
    later tells how much.
    """
    method, paths = evidence.method, evidence.solution
    changing = _is_significant(*method.changes)
    if not changing.any():
        return None
    if not (late := np.flatnonzero(changing[len(EARLY) :].any(axis=0))).size:
        error = evidence.change_under("later", lambda: replace(paths, first_of_tail=(HEAD + WINDOWS) // 2))
        return ErrorTerm(Cause.UNSETTLED, error, remedy=_LONGER)
    names = [variable.name for variable in evidence.context.model.variables]
    name = names[late[0] % len(names)] if late[0] < 2 * len(names) else "the reward"
    return serious(Cause.UNSETTLED, _LONGER, variable=name, steps=round(paths.path_steps), creeps=True)


def _remainder(evidence: Evidence[Replications, PathMeans]) -> ErrorTerm | None:
    """What a discounted reward adds after the paths end, if it goes on falling as it does in their last quarters."""
    paths, error = evidence.solution, 0.0
    if evidence.context.horizon.discount * evidence.method.path_time < 0.75 * SPAN:  # it is still being doubled
        return _cut_short(evidence, math.inf, discounted=True)
    for measure in evidence.measures:
        tail = paths.means[HEAD:, [paths.columns[each] for each in measure.sums]]
        third, last = np.abs(tail).reshape(2, -1).sum(axis=1)
        rest = last * last / (third - last) if last < third else math.inf if last else 0.0
        error += abs(evidence.value_if_more(measure, rest) - evidence.estimate.raw_value)
    return _cut_short(evidence, error, discounted=True)


def _undecided(evidence: Evidence[Replications, PathMeans]) -> ErrorTerm | None:
    """What the paths could add that have neither met their target nor got to where they provably never will."""
    paths, error = evidence.solution, 0.0
    if not (share := evidence.method.undecided / float(paths.paths.sum())):
        return None
    for measure in evidence.measures:
        if measure.node.kind == "reach":
            error += abs(evidence.value_if_more(measure, share) - evidence.estimate.raw_value)
        elif measure.node.plain.kind == "reach" or not paths.may_never_end:
            error = math.inf
    return _cut_short(evidence, error, undecided=share)


def _cut_short(evidence: Evidence[Replications, PathMeans], error: float, **facts: object) -> ErrorTerm | None:
    """The term for what may come after the paths' end. It asks for longer ones if it matters."""
    facts["steps"] = round(evidence.solution.path_steps)
    if not error <= max(WORTH_A_WARNING * evidence.estimate.size, evidence.estimate.width):
        return serious(Cause.UNSETTLED, _LONGER, 0.0, **facts)
    return ErrorTerm(Cause.UNSETTLED, error, remedy=_LONGER if evidence.matters(error) else None) if error else None


def _remembered(boxes: ClosedBoxes, middles: Ints, ends: Ints) -> int | None:
    """A variable whose value in the middle of a path tells that at its end, among paths of one closed box; or None."""
    if len(ends) < 2:
        return None
    products = (middles - middles.mean(axis=0)) * (ends - ends.mean(axis=0))
    suspects = np.flatnonzero(_not_centred(products)).tolist()
    for variable in suspects:
        if len(groups := boxes.split(ends, variable)) > 1:
            found = (_remembered(boxes, middles[group], ends[group]) for group in groups)
            return next((each for each in found if each is not None), None)
    return suspects[0] if suspects else None


def _not_centred(values: Floats) -> Flags:
    """Flag the columns whose mean is significantly other than 0. The rows are independent."""
    return _is_significant(values.sum(axis=0), np.sum(values**2, axis=0))


def _is_significant(sums: Floats, squares: Floats) -> Flags:
    """Test sums against the roots of their terms' squares. So scaled, a few large terms raise no false alarm."""
    return np.asarray(np.abs(sums) > student(1 - _FALSE_ALARM / sums.size, math.inf) * np.sqrt(squares))
