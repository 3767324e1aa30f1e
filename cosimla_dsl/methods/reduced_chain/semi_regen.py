"""The estimators with no exact rows, whose paths run from one visit to a regeneration set K until the next."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.errors import UsageError
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.low_bias import NEEDS_CYCLES, CycleMethod
from cosimla_dsl.methods.reduced_chain.paths import stops_at
from cosimla_dsl.methods.reduced_chain.sets import counted, enumerate_set, likely_states, members
from cosimla_dsl.methods.remedies import Adopt
from cosimla_dsl.options import Options
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation import faults
from cosimla_dsl.structure.pilot import PilotRun
from cosimla_dsl.structure.timing import is_periodic, mark_of


class SemiRegen(CycleMethod):
    """`semi-regen`: paths from each state of K until K (Calvin, Glynn and Nakayama 2006, §3).

    With `--allocation path` only a home state starts paths. They run on through K until they are home again.
    """

    name = "semi-regen"
    serves = CycleMethod.serves | Need.SEVERAL_STARTS | Need.CLOCKS
    size = 32  # the states of K in each region, if a pilot run chooses them

    @classmethod
    def settle(cls, options: Options) -> Options:
        """Make --low-bias use one long path, since with several states in K nothing else has cycles."""
        if not options.low_bias or cls.size == 1:
            return options
        if options.allocation not in (None, "path"):
            raise UsageError(NEEDS_CYCLES)
        return replace(options, allocation="path")

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        self._table = HashTable(context.program.width)
        self._homes = context.initial[:0]
        given = None if context.model.has_clocks else self._given_set()
        self._chosen = given is None
        if given is None:
            self._adopt(context.structure.settled)
            context.log.reasons.append("K holds the most visited states of a pilot run")
            return
        self._table.add(given)
        if context.options.allocation == "path":
            self._homes = self._visited_most(context.structure.settled)
        self.use(self._lay_out())

    def redesign(self, remedy: Remedy) -> None:
        if isinstance(remedy, Adopt):
            self._adopt(remedy.pilot)

    def _adopt(self, pilot: PilotRun) -> None:
        """Add a pilot run's most visited states to K, unless the model gives K."""
        before = len(self._table), len(self._homes)
        if self.context.model.has_clocks and not pilot.runaway:
            pilot = self._renewal_pilot(pilot)
        if self._chosen:
            self._table.add(likely_states(self.context, pilot, 0 if pilot.runaway else self.size))
            if not len(self._table):
                self._table.add(self.context.initial)
        if self.context.options.allocation == "path":
            self._homes = np.unique(np.concatenate([self._homes, self._visited_most(pilot)]), axis=0)
        if (len(self._table), len(self._homes)) != before:
            self.use(self._lay_out())

    def _renewal_pilot(self, pilot: PilotRun) -> PilotRun:
        """Return the part of a pilot run at which all clocks are fresh. Only on such a step can a path end in K."""
        context = self.context
        if run := context.structure.renewals(pilot).run:
            return run
        if context.horizon.is_endless:
            raise faults.never_fresh(context.model)
        return PilotRun(context.initial[None])  # paths have to go all the way to the target

    def _given_set(self) -> Ints | None:
        """The states of the model's K, or None if a pilot run is to choose them."""
        if not self.context.model.regeneration:
            return None
        space = enumerate_set(self.context, "regeneration")
        return space.states[space.known]

    def _visited_most(self, pilot: PilotRun) -> Ints:
        """The most visited state of K in each region."""
        inside = self._table.find(pilot.ranked) >= 0
        found = np.concatenate([pilot.ranked[region & inside][:1] for region in pilot.regions])
        return found if len(found) else self._table.vectors[:1]

    def _lay_out(self) -> Design:
        """Build the design for the present K."""
        table, size, seeds = self._table, len(self._table), self.context.seeds
        # A start outside K has paths of its own (Calvin, Glynn and Nakayama 2006, §6).
        starts = table.find(seeds)
        states = np.concatenate([table.vectors, seeds[starts < 0]])
        starts[starts < 0] = np.arange(size, len(states))
        strata, passes = np.arange(len(states)), np.zeros(len(states), np.bool_)
        if len(self._homes):
            homes = table.find(self._homes)
            strata = np.append(homes, starts[~np.isin(starts, homes)])
            passes[:size] = ~np.isin(np.arange(size), homes)
        named = self.context.model.describe(states[0]) if size == 1 and states.shape[1] <= 6 else counted(size)
        description = f"K: {named} (chosen automatically)" if self._chosen else f"K: {named}"
        stops = stops_at(table, np.arange(size), passes, conditioned=not self._chosen)
        model = self.context.model
        has_early_ends = model.timeline and self.context.horizon.until and not is_periodic(model)
        early = states[:, -1] != mark_of(model) if has_early_ends else None
        return Design(states, int(starts[0]), description, None, strata, stops, early=early)


class Regen(SemiRegen):
    """`regen`: cycles from one return state (Glynn 2006, §3 and §4). Each closed class gets one of its own."""

    name = "regen"
    serves = SemiRegen.serves & ~Need.SEVERAL_STARTS
    size = 1

    def _given_set(self) -> Ints | None:
        """The model's K, if it has one state."""
        if not self.context.model.regeneration:
            return None
        space, seeds = self.context.new_space(), members(self.context, "regeneration")
        finished = space.explore(seeds, "regeneration", 2)
        return seeds[:1] if finished and space.row_count == 1 else None
