"""Whether paths would reach the tolerance sooner than a projection that goes on growing."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.ir.rewriting import is_linear
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import RULE_OF_THREE
from cosimla_dsl.methods.transient.growth import NEXT_COST_FACTOR
from cosimla_dsl.methods.transient.projection import Projection
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.bundle import PathBundle
from cosimla_dsl.structure.survey import survey

_FIRST_LOOK = 0.15 * SECOND  # a pass that is done within this work is not worth cutting short
_LOOK_FACTOR = 2  # paths are tried again whenever the work of the pass has grown so much
_PILOT_PATHS, _PILOT_SHARE = 32, 0.25  # the paths of one pilot run, and the share of the pass's work that they may take
_STANDARD_ERRORS = 2  # in half an interval
_STEP_FACTOR = 2  # a step with its holding time costs about so many plain ones


class PathsFrom(Enum):
    """Where paths may take over."""

    EXITS = auto()  # the pass goes on without growing, and logs what leaves. Such paths vary least
    LAW = auto()  # the pass ends


class Logging(NamedTuple):
    """What it would take to end a pass on its present projection, and to log the exits."""

    flows: Floats  # the weight of each exit
    work: float


class _Pilot(NamedTuple):
    """What a few paths to the last deadline have shown."""

    values: Floats  # by observable and path
    path_work: float


class HandOver:
    """Now and then follows a few paths from where a pass has got to, to price a sample of them."""

    def __init__(self, context: Context, observables: Sequence[Observable], projection: Projection) -> None:
        self._context, self._observables, self._projection = context, observables, projection
        # The tolerance of a query says what a mean needs only if the query is that mean, up to a factor.
        options, values = context.options, [query.value for query in context.model.queries]
        are_means = all(is_linear(value) and len(list(ir.measures_in(value))) == 1 for value in values)
        are_means &= not any(each.squared or each.labels for each in observables)
        is_free = options.estimator == "auto" and options.simulates and options.has_tolerance
        self._next_look = _FIRST_LOOK if are_means and is_free and not context.horizon.opens else math.inf

    def is_due(self, spent: float) -> bool:
        """Whether a pass that has spent this work should look again."""
        return spent >= self._next_look

    def cheaper(
        self, spent: float, now: float, moving: Floats, logging: Logging | None, known: Callable[[Observable], Reading]
    ) -> PathsFrom | None:
        """Where to start paths, if they would cost less than the pass will once it has grown again.

        `moving` is the law of the mass that is not at rest, and `known` reads what all other mass gives. There is no
        `logging` if the pass cannot afford it.
        """
        self._next_look, options, mass = _LOOK_FACTOR * spent, self._context.options, float(moving.sum())
        due = [each for each in self._observables if each.time > now]
        if not (from_law := self._pilot(due, self._projection.states.__getitem__, moving, now, spent)):
            return None
        sizes = np.abs([known(each).total.value for each in due] + mass * from_law.values.mean(axis=1))
        goals = np.maximum((options.rtol or 0.0) * sizes, options.atol or 0.0)
        if not goals.all():  # it may be a rare event, which only the projection would find
            return None

        def work_of(pilot: _Pilot) -> float:
            variances = pilot.values.var(axis=1)
            # Paths that all agree must be so many that one which did not would hardly matter.
            unseen = np.maximum(np.abs(pilot.values[:, 0]), [each.span for each in due])
            alike = RULE_OF_THREE * mass * unseen / goals
            paths = np.where(variances > 0, (_STANDARD_ERRORS * mass / goals) ** 2 * variances, alike)
            return float(paths.max()) * pilot.path_work

        # If the paths from the law all agree, the answer may rest on a rare event, which the projection would find.
        law_work = work_of(from_law) if from_law.values.var(axis=1).all() else math.inf
        if logging and (from_exits := self._pilot(due, self._projection.exit_states, logging.flows, now, spent)):
            exit_work = work_of(from_exits)
            if exit_work < NEXT_COST_FACTOR * spent and logging.work + exit_work < law_work:
                return PathsFrom.EXITS
        # A pass ends before it has taken more work than these paths would, so the run takes at most twice theirs.
        return PathsFrom.LAW if law_work < self._next_look else None

    def _pilot(
        self, due: list[Observable], states_at: Callable[[Ints], Ints], weights: Floats, now: float, spent: float
    ) -> _Pilot | None:
        """Follow paths from states that are drawn by their weights. Return None if that takes too long, or fails."""
        if not 0 < weights.sum() < math.inf:
            return None
        context, times = self._context, sorted({each.time for each in due})
        stream, step_work = context.streams.named("hand over"), _STEP_FACTOR * context.step_work
        starts = states_at(np.random.default_rng(stream).choice(len(weights), _PILOT_PATHS, p=weights / weights.sum()))
        most_jumps, births = _PILOT_SHARE * spent / step_work / _PILOT_PATHS / len(times), np.full(_PILOT_PATHS, now)

        def read(bundle: PathBundle, time: float) -> _Pilot | None:
            paths, columns = bundle.paths, context.compiled.columns
            wanted = (each for each in due if each.time == time)
            values = [(paths.integrals if each.cumulative else paths.levels)[:, columns[each.level]] for each in wanted]
            path_work = step_work * bundle.steps / _PILOT_PATHS
            return _Pilot(np.array(values), path_work) if paths.clocks.min() > time else None

        seen = survey(context.compiled, starts, times, most_jumps, stream, read, births=births, general=False)
        if len(parts := list(filter(None, seen.observations))) < len(times):
            return None
        return _Pilot(np.concatenate([part.values for part in parts]), parts[-1].path_work)
