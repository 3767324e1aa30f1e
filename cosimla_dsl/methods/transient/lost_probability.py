"""The error term for the probability that a projection has lost."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.ir.growth import may_explode
from cosimla_dsl.ir.rewriting import is_linear
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import WORTH_A_WARNING, Evidence
from cosimla_dsl.methods.remedies import LoseLess
from cosimla_dsl.methods.transient.forward_pass import PassResult
from cosimla_dsl.methods.transient.growth import (
    LEAST_LEAK,
    exploding_variable,
)
from cosimla_dsl.methods.transient.solution import TransientSolution
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.simulation.bundle import PathBundle, Timekeeping
from cosimla_dsl.structure.explosion import explodes, follow_through_time
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.scouting import scout
from cosimla_dsl.structure.survey import SURVEY_TIMES, survey

if TYPE_CHECKING:
    from cosimla_dsl.methods.transient.base import TransientMethod

_UNDERFLOW_LOSS = 1e6 * LEAST_LEAK  # a pass that may lose next to nothing still loses about this much
_FIRST_ORDER_LOSS = 1e-3  # below this relative loss, the second order adds less to the error than the bound's own slack
_LOSS_MARGIN = 10.0  # allows for how few paths are followed. It costs little, since the loss falls steeply with growth
_MOST_EXPLAINED_LOSS = 1e-3  # with more mass lost than this, the projection says nothing of where it went
_PROBE_JUMPS = 64  # of a path between two observations; the drift tells where one that is cut short would have gone
_SWITCH_STATES = 16  # how many states of the projection the reward's switches are tried in


def lost_probability(evidence: Evidence[TransientMethod, TransientSolution]) -> ErrorTerm | None:
    """Multiply the lost probability by the range of what it could have earned. For a bounded reward, that is proved."""
    method, solution, estimate = evidence.method, evidence.solution, evidence.estimate
    query, size, observables = estimate.query, estimate.size, [slope.observable for slope in evidence.slopes]
    if not all(map(method.is_bounded, observables)) and (variable := method.unbounded_loss.exploding) is not None:
        raise explodes(method.context.model, variable, f"so {query.name} has no value")
    bound, proved = method.lost_error(solution, evidence.tape)
    error, lost = float(bound), max((solution.readings[observable].lost for observable in observables), default=0.0)
    if (loss := _nonlinear_loss(evidence)) > _FIRST_ORDER_LOSS:
        remedy = LoseLess(evidence.measures, _FIRST_ORDER_LOSS / loss, needed=True)
        return ErrorTerm(Cause.LOST_PROBABILITY, error, serious=True, facts={"nonlinear": True}, remedy=remedy)
    if not error and proved:
        return None
    is_narrow = error <= max(WORTH_A_WARNING * size, estimate.goal, estimate.width)
    facts = {} if is_narrow else _serious_facts(evidence, lost, proved)
    is_serious = bool(facts) or bool(method.result and method.result.may_oscillate)
    cause = Cause.LOST_PROBABILITY if lost > _UNDERFLOW_LOSS or is_serious or not proved else Cause.ROUNDING
    basis = Basis.PROVED if proved else Basis.HEURISTIC
    return ErrorTerm(cause, error, basis, is_serious, facts, remedy=_remedy(evidence, error, lost))


def _nonlinear_loss(evidence: Evidence[TransientMethod, TransientSolution]) -> float:
    """The largest relative loss among the measures of a product or a ratio; 0 for a linear query.

    The slopes of such a query say nothing while its measures are far from known, as where one is still 0.
    """
    method = evidence.method
    if is_linear(evidence.estimate.query.value):
        return 0.0
    losses = (np.max(method.readings[observable].lost) for observable in method.observables)
    has_lost = evidence.once("has lost", lambda: any(loss > _UNDERFLOW_LOSS for loss in losses))
    return max(map(method.relative_loss, evidence.measures)) if has_lost else 0.0


def _remedy(evidence: Evidence[TransientMethod, TransientSolution], error: float, lost: float) -> LoseLess | None:
    """Ask to lose less if the goal or a verdict needs that; or else, should it be cheap, for the digits of `exact`."""
    estimate, bound = evidence.estimate, evidence.estimate.query.bound
    undecided = bound and abs(estimate.value - bound[1]) <= error and lost > _UNDERFLOW_LOSS
    needed = not error <= estimate.goal / 2
    aim = estimate.goal / 2 if needed else EXACT_RTOL * estimate.size / 8
    if error <= aim and not undecided:
        return None
    return LoseLess(evidence.measures, 0.0 if undecided or not error < estimate.size else aim / error, needed)


def _serious_facts(
    evidence: Evidence[TransientMethod, TransientSolution], lost: float, proved: bool
) -> dict[str, object]:
    """The facts that make a wide term serious. A proved interval has none, unless its cause is the model's."""
    result = evidence.method.result
    if result and result.exploding is not None:
        return {"exploding": evidence.context.model.variables[result.exploding].name, "lost": lost}
    if lost < _UNDERFLOW_LOSS or (proved and is_linear(evidence.estimate.query.value)):
        return {}
    return {"nonlinear": True} if proved else {"unbounded": True, "lost": lost}


class UnboundedLoss:
    """Estimates what lost mass could have earned, if the reward has no bound.

    It takes the largest reward that it finds: in the states that the mass came near, with any switch in the reward
    turned; and on the paths, and the fluid limit, that go on from where the mass was lost.
    """

    def __init__(self, context: Context, result: PassResult | None, deadline: float) -> None:
        self._context, self._result, self._deadline = context, result, deadline
        self._states = spaced(result.projection.states, _SWITCH_STATES) if result else context.initial
        self._switches: dict[Sum, float] = {}  # by level: the size of its largest switch

    def effect(self, observable: Observable, reading: Reading, around: Any, power: int) -> Any:
        """Estimate Σ p |f − around|^power over the mass that this reading has lost."""
        assert self._result
        lost, level = reading.lost, observable.level
        if np.min(lost) > _MOST_EXPLAINED_LOSS:
            return np.full(np.shape(lost), np.inf)
        exits, (peaks, lifetime) = self._result.exit_sample, self._followed
        if level not in self._switches:
            self._switches[level] = self._context.structure.largest_switch(observable.reward, states=self._states).size
        weights = exits.weights * (exits.timings[:, 0] <= observable.time)
        sizes = peaks[weights > 0, self._context.compiled.columns[level]]
        outside = np.sum(weights[weights > 0] * sizes**power) / (weights.sum() or 1.0)
        # A reward that was 0 wherever it was evaluated has no size to go by.
        size = (max(reading.peak + self._switches[level], outside ** (1 / power)) or 1.0) + np.abs(around)
        span = observable.span if observable.span < math.inf else lifetime
        return np.select([lost > _MOST_EXPLAINED_LOSS, lost > 0], [np.inf, _LOSS_MARGIN * lost * size**power * span])

    @cached_property
    def exploding(self) -> int | None:
        """A variable that can pass every bound before the deadline, however unlikely that is; or None."""
        context = self._context
        if self._result and (self._result.projection.is_whole or self._result.exploding is not None):
            return self._result.exploding
        if not (self._deadline and may_explode(context.model)) or context.horizon.by_jumps:
            return None
        terrain, stream = context.structure.terrain, context.streams.named("scouts")
        starts = scout(context.program, terrain, self._states, context.initial[0], stream).states
        return exploding_variable(context, starts, self._deadline)

    @cached_property
    def _followed(self) -> tuple[Floats, float]:
        """Follow a path and the fluid limit from each exit of the sample.

        Return the largest size of each level on the way, by exit and column; and the time by which all paths had come
        to rest, or infinity if they had not.
        """
        assert self._result
        context, compiled, exits = self._context, self._context.compiled, self._result.exit_sample
        births, columns = exits.timings[:, 0], context.program.layout.sum_count
        if not len(births):
            return np.zeros((0, columns)), math.inf
        ends = follow_through_time(context.program, context.model, exits.states, self._deadline - births).ends
        peaks = np.abs(list_moves(context.program, ends).sums)

        def observe(bundle: PathBundle, _: float) -> tuple[float, bool]:
            paths, running = bundle.paths, bundle.paths.clocks < np.inf
            np.maximum(peaks, np.abs(paths.levels[:, :columns]), out=peaks)
            return paths.clocks[running].max(initial=1.0), not (running.any() or paths.integrals.max() > 1e200)

        times = np.repeat(Timekeeping.of(compiled).spaced(min(self._deadline, 1e300), SURVEY_TIMES), SURVEY_TIMES)
        stream = context.streams.named("probes")
        probes = survey(compiled, exits.states, times.tolist(), _PROBE_JUMPS, stream, observe, births=births)
        if probes.fault and not compiled.overflowed(probes.fault):
            raise probes.fault
        if probes.fault:
            return np.full_like(peaks, np.inf), math.inf
        latest, at_rest = zip(*probes.observations, strict=True)
        return peaks, max(latest) if at_rest[-1] else math.inf
