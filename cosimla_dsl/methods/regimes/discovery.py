"""Finds the regimes of a chain, by forcing its slow rules and looking where the paths that stay away have gone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.tally import SURVIVAL_COLUMN
from cosimla_dsl.ir.interpret import values_of
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.regimes.excursions import ExcursionTask, Plan, Programs, run_excursions
from cosimla_dsl.methods.regimes.firing import forcing_program
from cosimla_dsl.methods.regimes.regime import Regime, calm_box
from cosimla_dsl.methods.regimes.slow_rules import SlowRules
from cosimla_dsl.methods.restart.basins import WARM_UP_RELAXATIONS, Basin, PlainSimulator, settle
from cosimla_dsl.structure.pilot import run_pilot, spaced

_MOST_REGIMES = 16  # each has pilot runs and main paths of its own
_TRIAL_ROWS = 4  # trial excursions for each slow rule
# The steps that trial excursions are given at first. With a target, a place that is left sooner is no regime.
_FIRST_LIMIT, _FIRST_LIMIT_WITH_TARGET = 1 << 12, 1 << 18
_LIMIT_GROWTH = 8  # the trials before the last then cost little
_LONGEST_SHARE = 1 / 64  # of the run's steps, for one excursion: a sample needs some tens of them
_PILOT_SHARE, _PILOT_STEPS = 1 / 32, (1 << 20, 1 << 25)  # of the run's steps to settle a regime; the least and the most
_KEPT_STATES, _TRIED_STATES = 4096, 32  # of a regime: to know its range, and for the slow interpreter
_NONE = np.zeros(0, np.int64)


class OutOfReach(Exception):
    """The chain cannot be told as a few regimes with excursions between them. The message says why."""


class Discovery:
    """The regimes, with the one that the initial state leads to first; and how long an excursion can take."""

    def __init__(self, context: Context, slow: SlowRules, strays: Sequence[Ints] = ()) -> None:
        """`strays` are states that are known to lead to further regimes."""
        self._context, self._slow, self._runs = context, slow, 0
        self._has_target = context.horizon.until is not None
        self._program, self._chances = with_functions(slow.calm.program, slow.calm.model, slow.chances)
        self.forcing = forcing_program(context.model, slow.numbers)
        self.regimes: list[Regime] = []
        self.limit = _FIRST_LIMIT_WITH_TARGET if self._has_target else _FIRST_LIMIT  # steps that sufficed
        start = np.array([context.model.initial], np.int64)
        if self._has_target:
            self._explore(start)
        else:
            self._add_regime(start[0])
        for stray in strays:
            self._add_regime(stray)
        for regime in self.regimes:  # the list grows meanwhile
            self._explore(regime)

    def _explore(self, source: Regime | Ints) -> None:
        """Add regimes, or allow more steps, until all trial excursions from this source come to an end."""
        context = self._context
        while True:
            limit = self.limit + 2 * WARM_UP_RELAXATIONS * max((each.relaxation for each in self.regimes), default=0)
            plan = Plan(self.regimes, self._chances, limit, 1.0, 1.0, _NONE, _NONE, _NONE)
            task = ExcursionTask(self._stream(), plan, source, _TRIAL_ROWS, 1)
            (result,) = context.pool.map(run_excursions, Programs(self._program, self.forcing), [task])
            context.meter.steps += result.steps
            if not self._has_target and result.tallies[:, plan.columns.sums][:, SURVIVAL_COLUMN].any():
                raise OutOfReach("a slow rule leads to an absorbing state")
            if not len(result.strays):
                return
            strays = spaced(result.strays, _TRIED_STATES)
            stray = next(
                (each for each in strays if self._is_new(calm_box(context.model, self._slow, each[None]))), None
            )
            if stray is not None:
                self._add_regime(stray)
            elif self.limit < max(_LONGEST_SHARE * context.run_steps, _FIRST_LIMIT_WITH_TARGET):
                self.limit *= _LIMIT_GROWTH
            else:
                raise OutOfReach(f"a path that got to {context.model.describe(strays[0])} did not come back")

    def _is_new(self, box: Box) -> bool:
        """Whether the rules show that calm paths in this box have nothing to do with the known regimes."""
        return all(regime.is_apart_from(box) for regime in self.regimes)

    def _add_regime(self, state: Ints) -> None:
        """Add the regime in which calm paths from this state settle."""
        context, calm, place = self._context, self._slow.calm, self._context.model.describe(state)
        if len(self.regimes) == _MOST_REGIMES:
            raise OutOfReach(f"there are more than {_MOST_REGIMES} regimes")
        budget = float(np.clip(_PILOT_SHARE * context.run_steps, *_PILOT_STEPS))
        pilot = run_pilot(calm.program, calm.model, tuple(state.tolist()), self._stream(), budget)
        context.meter.steps += pilot.steps
        if pilot.runaway or (pilot.growing is not None and not pilot.leapt) or len(pilot.regions) > 1:
            raise OutOfReach(f"paths from {place} do not settle in one place")
        snapshots = spaced(pilot.snapshots.reshape(-1, calm.program.width), _KEPT_STATES)
        simulator = PlainSimulator(self._program, Basin(snapshots, _NONE), [], self._stream())
        basin, mixes = settle(simulator, budget)
        context.meter.steps += simulator.steps
        states = np.concatenate([snapshots, basin.starts])
        if not (mixes and np.ptp(states, axis=0).any()):
            raise OutOfReach(f"paths from {place} do not mix")
        regime = Regime(states, basin.relaxation, [])
        regime = replace(regime, box=calm_box(context.model, self._slow, states, self._ordinary_in(states)))
        if not self._is_new(regime.box):
            raise OutOfReach(f"the rules do not show that only slow ones lead to {place}")
        self.regimes.append(regime)

    def _ordinary_in(self, states: Ints) -> frozenset[int]:
        """Return the rules that have a tiny weight and yet are not slow in some of these states, as all else is too."""
        model, found = self._context.model, set()
        for state in spaced(states, _TRIED_STATES).tolist():
            for number, chance in zip(self._slow.numbers, self._slow.chances, strict=True):
                values = values_of(model, chance, state, {})
                if values.get(model.rules[number].weight) and values.get(model.rules[number].guard):
                    found |= set() if values.get(chance) else {number}
        return frozenset(found)

    def _stream(self) -> tuple[int, ...]:
        self._runs += 1
        return self._context.streams.named("regimes", self._runs)
