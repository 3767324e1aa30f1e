"""What paths to a deadline may have missed: a rare event, a switch in the reward, or a rare move."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.diagnostics.rare_moves import doubt_of_moves, rare_moves
from cosimla_dsl.inference.estimate import MENDING, Doubt, Remedy
from cosimla_dsl.inference.readings import Moment
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Check, Evidence
from cosimla_dsl.methods.transient.paths import TimedClones, TimedPaths
from cosimla_dsl.methods.transient.solution import Timed
from cosimla_dsl.simulation.swarm import Swarm
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import spaced

_STATES = 64  # of the pilot's paths, in which switches and moves are tried
_ENOUGH_PATHS = 1000  # to call an event rare that none of them has met
_RARE = 1e3  # the variance of one path over the square of the mean: past this, cloning is faster
_VAGUE = 0.1  # of the value; an event that no path has met, and that can add no more, is left to more paths
_LOOKS = 1 / 4096, 1 / 512, 1 / 64, 1 / 8, 1 / 2, 1.0  # shares of the time, at which a forced path is read
_JUMPS = 1 << 14  # of a forced path, between two looks
_SURE = 2.0  # standard errors


def _of_paths(check: Callable[[Evidence, TimedPaths, list[Moment]], Doubt | None]) -> Check:
    def checked(evidence: Evidence) -> Doubt | None:
        analysis, solution = evidence.analysis, evidence.solution
        if not (isinstance(analysis, TimedPaths) and isinstance(solution, Timed)):
            return None
        return check(evidence, analysis, evidence.tape.terms.get(solution.key, []))

    return checked


@_of_paths
def check_event(evidence: Evidence, analysis: TimedPaths, terms: list[Moment]) -> Doubt | None:
    """Asks for clones, if the answer rests on a rare event."""
    estimate, paths = evidence.estimate, int(analysis.counts[0])
    if not (analysis.clones and (evidence.final or paths >= _ENOUGH_PATHS)):
        return None
    unseen = estimate.silent and estimate.width > max(estimate.goal, _VAGUE * estimate.size)
    rare = paths * (estimate.noise.stderr / estimate.size) ** 2 > _RARE if estimate.size else False
    return Doubt(remedy=_cloning(evidence, analysis)) if unseen or rare or math.isnan(estimate.value) else None


@_of_paths
def check_switches(evidence: Evidence, analysis: TimedPaths, terms: list[Moment]) -> Doubt | None:
    """Whether a part of the reward that no path has switched on could outweigh the noise."""
    context, error, parts = evidence.context, 0.0, []
    reached = analysis.reached if isinstance(analysis, TimedClones) else frozenset()
    states, until = spaced(analysis.visited, _STATES), context.compiled.request.horizon.until
    if until and context.new_space().holds("target", analysis.visited).all():  # it changed before the first look
        reached |= frozenset(ir.walk(until))
    for gauge, _, power, slope in terms:
        if (analysis.is_bounded(gauge) and evidence.estimate.silent) or gauge.reward.type is ir.Type.BOOL:
            continue  # the rule of three has allowed for its whole range
        size, part, _ = context.structure.largest_switch(gauge.reward, reached, states)
        chance = RULE_OF_THREE * analysis.readings[gauge].followed / (analysis.counts[0] * analysis.paths_in_unit)
        error += abs(slope) * chance * size**power * gauge.span
        parts += [part] if size else []
    if not evidence.matters(error):
        return None
    warning = (
        f"{parts[0]} changed on few paths or none, yet may change the result; "
        "ask for that part alone, or allow more steps"
    )
    doubt = evidence.unseen(error, warning, np.zeros(1))
    wanted = doubt and doubt.lengthening > MENDING and (evidence.final or analysis.counts[0] >= _ENOUGH_PATHS)
    return (
        Doubt(doubt.warning, _cloning(evidence, analysis), doubt.lengthening, doubt.error)
        if doubt and wanted
        else doubt
    )


@_of_paths
def check_moves(evidence: Evidence, analysis: TimedPaths, terms: list[Moment]) -> Doubt | None:
    """Whether a move that is too rare for the sample could change the answer. Such moves are forced, to see."""
    estimate = evidence.estimate
    if not (evidence.final and terms and math.isfinite(estimate.value)) or any(
        each.warning for each in estimate.doubts
    ):
        return None
    jumps, deadline = analysis.pilot.steps / analysis.pilot.states.shape[1], analysis.gauges[-1].time
    states = spaced(np.concatenate([analysis.exits.states[:1], analysis.visited]), _STATES)
    if not (deadline and (moves := rare_moves(evidence, states, analysis.plain_steps, deadline / jumps))):
        return None
    levels = _levels_on_the_way(analysis, np.concatenate([moves.targets, moves.origins]))
    changes = np.zeros(len(moves.targets))
    for gauge, around, power, slope in terms:
        after, before = np.split((levels[:, :, evidence.context.compiled.columns[gauge.level]] - around) ** power, 2, 1)
        gaps = np.nan_to_num(np.abs(after - before), nan=np.inf, posinf=np.inf).max(axis=0)
        changes += abs(slope) * analysis.readings[gauge].followed * gauge.span * jumps * gaps
    return doubt_of_moves(evidence, moves, changes, analysis.plain_steps, np.zeros(1))


@_of_paths
def check_thinning(evidence: Evidence, analysis: TimedPaths, terms: list[Moment]) -> Doubt | None:
    """Exits that were too many to keep were thinned at random. More paths cannot undo that."""
    grain, payoffs = analysis.exits.grain, analysis.payoffs
    if not grain:
        return None
    # The thinning is like a sample of scale / grain paths.
    error = _SURE * evidence.estimate.noise.stderr * math.sqrt(payoffs.units.sum() * grain / payoffs.scale)
    return Doubt(error=error)


def _cloning(evidence: Evidence, analysis: TimedPaths) -> Remedy:
    leaves = ir.measures_in(evidence.estimate.query.value)
    return partial(analysis.cloning, [measure for measure in analysis.measures if measure.leaf in leaves])


def _levels_on_the_way(analysis: TimedPaths, starts: Ints) -> Floats:
    """By look, start and column. Infinite, if some path overflows."""
    experiment, context = analysis.experiment, analysis.context
    if (key := starts.tobytes()) in analysis.forced:
        return analysis.forced[key]
    swarm = Swarm(context.program, experiment.timekeeping, context.streams.named("forced paths"))
    swarm.start(starts, np.zeros(len(starts)))
    levels = np.full((len(_LOOKS), *swarm.paths.levels.shape), np.inf)
    for look, share in enumerate(_LOOKS):
        try:
            swarm.move(experiment.timekeeping.spaced(share * experiment.dials[-1].time, 1)[0], _JUMPS)
        except KernelFault:
            break
        levels[look] = swarm.paths.levels
    analysis.forced = {key: levels}
    return levels
