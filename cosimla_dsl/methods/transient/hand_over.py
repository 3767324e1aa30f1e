"""Whether paths from the present law would reach the tolerance sooner than a pass that goes on."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.ir.rewriting import is_linear
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import RULE_OF_THREE
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.bundle import PathBundle
from cosimla_dsl.structure.survey import survey

_FIRST_LOOK = 0.3 * SECOND  # a pass that is done within this work is not worth cutting short
_LOOK_FACTOR = 2  # paths are tried again whenever the work of the pass has grown so much
_PILOT_PATHS, _PILOT_SHARE = 64, 0.125  # the paths of one look, and the share of the pass's work that they may take
_STANDARD_ERRORS = 2  # in half an interval
_STEP_FACTOR = 2  # a step with its holding time costs about so many plain ones


class HandOver:
    """Now and then follows a few paths from the mass that still moves, to price a sample of them."""

    def __init__(self, context: Context, observables: Sequence[Observable]) -> None:
        self._context, self._observables, options = context, observables, context.options
        # The tolerance of a query says what a mean needs only if the query is that mean, up to a factor.
        values = [query.value for query in context.model.queries]
        are_means = all(is_linear(value) and len(list(ir.measures_in(value))) == 1 for value in values)
        are_means &= not any(each.squared or each.labels for each in observables)
        is_free = options.estimator == "auto" and options.simulates and options.has_tolerance
        self._next_look = _FIRST_LOOK if are_means and is_free and not context.horizon.opens else math.inf

    def is_due(self, spent: float) -> bool:
        """Whether a pass that has spent this work should look again."""
        return spent >= self._next_look

    def pays(
        self, spent: float, states: Ints, masses: Floats, now: float, known: Callable[[Observable], Reading]
    ) -> bool:
        """Whether paths from these states would take less than the work that the pass has `spent`.

        Stopping then loses at most half of the time. `known` reads what all other mass gives.
        """
        if not (mass := float(masses.sum())):
            return False
        self._next_look, context = _LOOK_FACTOR * spent, self._context
        due, stream = [each for each in self._observables if each.time > now], context.streams.named("hand over")
        chosen = np.random.default_rng(stream).choice(len(masses), _PILOT_PATHS, p=masses / mass)
        times, step_work = sorted({each.time for each in due}), _STEP_FACTOR * context.step_work
        most_jumps = _PILOT_SHARE * spent / step_work / _PILOT_PATHS / len(times)

        def read(bundle: PathBundle, time: float) -> tuple[Floats, Floats, int] | None:
            paths = bundle.paths
            return (paths.levels.copy(), paths.integrals.copy(), bundle.steps) if paths.clocks.min() > time else None

        births = np.full(_PILOT_PATHS, now)
        seen = survey(context.compiled, states[chosen], times, most_jumps, stream, read, births=births, general=False)
        by_time = {time: each for time, each in zip(times, seen.observations, strict=False) if each}
        if len(by_time) < len(times):
            return False
        paths = 0.0
        for each in due:
            values = mass * by_time[each.time][each.cumulative][:, context.compiled.columns[each.level]]
            size, options = abs(known(each).total.value + values.mean()), context.options
            # If all paths agree, a few in a hundred may yet differ, by about the size of a level.
            unseen = RULE_OF_THREE / _PILOT_PATHS * max(abs(values[0]), mass * each.span) ** 2
            goal = max((options.rtol or 0.0) * size, options.atol or 0.0)
            paths = max(paths, _STANDARD_ERRORS**2 * (values.var() or unseen) / goal**2 if goal else math.inf)
        return bool(paths * step_work * by_time[times[-1]][2] / _PILOT_PATHS < spent)
