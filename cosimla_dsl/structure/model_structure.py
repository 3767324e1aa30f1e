"""What is known of one compiled model. Each fact is worked out when it is first needed."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.ir.ranges import Box, may_hold, reachable_box
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.budget import SECOND, Meter
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.streams import Log, Streams
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.escape import MULTIPLIED_SIZE, is_transient, onward_boxes
from cosimla_dsl.structure.landscape import Landscape, find_landscape
from cosimla_dsl.structure.moves import Moves, list_moves
from cosimla_dsl.structure.passage import passage_end
from cosimla_dsl.structure.pilot import PilotRun, run_pilot
from cosimla_dsl.structure.renewals import Renewals, renewals
from cosimla_dsl.structure.rises import Rise, find_rises
from cosimla_dsl.structure.scouting import Scouts, Terrain, scout
from cosimla_dsl.structure.stability import Proofs
from cosimla_dsl.structure.switches import Scouted, Switch, largest_switch, path_values, seen_by
from cosimla_dsl.structure.tails import GeometricTail, PowerTail, geometric_tails, power_tails
from cosimla_dsl.structure.timetabled import timetabled_ranges
from cosimla_dsl.structure.timing import are_stuck, is_periodic, keeps_time, mark_of, reads_only_time

_PILOT_STEPS = 1 << 22  # a hundredth of a second, if the step is vectorised
_PILOT_SHARE = 8  # the whole run has at least this many times the steps of a pilot run
_LONG_PILOT_WORK, _LONG_PILOT_SHARE = 0.5 * SECOND, 64  # the limits of a second try, which may be in vain
_PERIODS_SHARE = 2  # the same as `_PILOT_SHARE`, for a pilot run that needs more steps to get to its marks
_EARLY_FACTOR = 8  # by which the budget of such a run grows; the tries before the last then cost little
_OF_THE_CHAIN_ALONE = "_home", "typical", "_usual_moves", "terrain", "scouts", "landscape"  # and not of a measure


class ModelStructure:
    """The pilot runs of a compiled model, and the facts that follow from them and from its rules."""

    def __init__(self, compiled: CompiledModel, steps: float, streams: Streams, meter: Meter, log: Log) -> None:
        """`steps` is about the most steps that the whole run will take."""
        self._compiled, self._streams, self._meter, self._log = compiled, streams, meter, log
        self.proofs = Proofs(compiled.model)
        self._switches: dict[Hashable, Switch] = {}
        self._rises: dict[Hashable, list[Rise]] = {}
        self._budget = min(_PILOT_STEPS, int(steps) // _PILOT_SHARE + 1)
        self._most_budget = int(steps) // _PERIODS_SHARE + 1
        self._long_budget = min(_LONG_PILOT_WORK / compiled.program.step_work, steps / _LONG_PILOT_SHARE)

    def learn_from(self, earlier: "ModelStructure") -> None:
        """Take over the searches of an earlier run on the same model, if both ask about the long run of one slice."""
        if self._long_run_slice is not None and self._long_run_slice == earlier._long_run_slice:
            vars(self).update({name: fact for name, fact in vars(earlier).items() if name in _OF_THE_CHAIN_ALONE})

    @property
    def _long_run_slice(self) -> object | None:
        """What tells apart the slices of one model. It is None if a target or the pieces of time may differ too."""
        compiled, model = self._compiled, self._compiled.model
        if model.timeline or not compiled.request.horizon.is_endless:
            return None
        return model.variables, [(rule.name, bool(rule.clock)) for rule in model.rules], compiled.room, self._budget

    @cached_property
    def short(self) -> PilotRun:
        """A brief pilot run, which gives a few states that the chain visits but need not have settled."""
        return self._counted(self._run(self._compiled.model.initial, 0))

    @cached_property
    def settled(self) -> PilotRun:
        """A pilot run from the initial state until the chain has settled. It is an error if it has no long run."""
        model, is_endless = self._compiled.model, self._compiled.request.horizon.is_endless
        while self._home.is_early and is_endless:
            if self._budget >= self._most_budget:
                raise faults.time_too_slow(self._home.to_mark, is_periodic(model))
            self._budget = min(_EARLY_FACTOR * self._budget, self._most_budget)
            for name in _OF_THE_CHAIN_ALONE:
                vars(self).pop(name, None)
        return self.bounded(self._counted(self._home))

    @cached_property
    def thorough(self) -> PilotRun:
        """The settled pilot run; or a longer one, if a slow variable was still on its way and then stops drifting."""
        pilot = self.settled
        if pilot.growing is None or pilot.runaway or pilot.leapt or self._long_budget < 2 * self._budget:
            return pilot
        longer = self._counted(self._run(self._compiled.model.initial, int(self._long_budget)))
        return pilot if longer.steady or longer.runaway or longer.leapt else longer

    @property
    def has_long_run(self) -> bool:
        """Whether a pilot run neither runs away nor overflows."""
        try:
            return not self._home.runaway
        except KernelFault as fault:
            if self._compiled.overflowed(fault):
                return False
            raise

    @property
    def start(self) -> Ints:
        """The initial state; or where the chain settles, if that is too far to walk and no measure can tell."""
        pilot = vars(self).get("settled")
        if pilot and pilot.leapt and pilot.unanimous and self._compiled.forgets_start:
            return pilot.ranked[:1]
        return np.array([self._compiled.model.initial], np.int64)

    def from_state(self, state: ir.State) -> PilotRun:
        """Make a pilot run from this state until the chain has settled."""
        return self.bounded(self._counted(self._run(state, self._budget)))

    def bounded(self, pilot: PilotRun) -> PilotRun:
        """Return the pilot run, or raise an error if it ran away and the measure has no target and no discount."""
        if pilot.runaway and pilot.growing is not None and self._compiled.request.horizon.is_endless:
            raise faults.no_stationary_law(self._compiled.model, pilot.growing)
        return pilot

    # The checks ask for what follows. Their walks are charged as work, and count against no limit on steps.

    @cached_property
    def typical(self) -> Ints:
        """States that the chain visits, the most likely first."""
        return self._home.ranked

    @property
    def unsettled_variable(self) -> ir.Variable | None:
        """A variable that was still growing at the end of the pilot run, and may do so for ever."""
        pilot = self.settled
        variable = None if pilot.growing is None else self._compiled.model.variables[pilot.growing]
        # A bounded variable is only slow, and so is one whose drift has been followed to its end.
        return variable if variable and not pilot.leapt and None in (variable.low, variable.high) else None

    @property
    def regions(self) -> list[Flags]:
        """The separate places in which the pilot run's paths settled, among the typical states."""
        # Paths that start again at a target may differ only in how far their time has got.
        in_step = self._compiled.request.horizon.is_endless or not self._compiled.model.timeline
        return self._home.regions if self._home.growing is None and in_step else []

    @property
    def mean_hold(self) -> float:
        """The mean holding time of a typical state, or 1 if that is 0."""
        return float(self._usual_moves.holds.mean()) or 1.0

    @property
    def longest_move(self) -> int:
        """The largest change in a variable that one step from a typical state can make."""
        return self._usual_moves.longest

    @property
    def least_chance(self) -> float:
        """The chance of the most unlikely move from a few typical states."""
        return float(self._usual_moves.chances.min(initial=1.0))

    @property
    def moves_per_state(self) -> float:
        """The mean number of moves from a typical state."""
        return float(self._usual_moves.counts.mean())

    def steps_to_walk(self, distances: Floats) -> Floats:
        """The steps in which a random walk covers these distances, which are by row and variable, in the furthest one.

        A variable moves only in some steps, and in a stiff chain in very few.
        """
        moves, furthest = self._usual_moves, np.argmax(distances, axis=1)
        shares = moves.expected((moves.changes != 0).astype(float)).mean(axis=0)
        return np.asarray(distances.max(axis=1) ** 2 / np.where(shares > 0, shares, 1.0)[furthest])

    @cached_property
    def _usual_moves(self) -> Moves:
        return list_moves(self._compiled.program, self._home.ends, in_full=False)

    @cached_property
    def scouts(self) -> Scouts:
        """Reachable states far from the typical ones."""
        initial = np.array(self._compiled.model.initial, np.int64)
        program, model = self._compiled.program, self._compiled.model
        scouts = scout(program, self.terrain, self._home.ends, initial, self._streams.named("scouts"))
        return scouts if mark_of(model) is None else replace(scouts, absorbed=are_stuck(program, model, scouts.states))

    @cached_property
    def terrain(self) -> Terrain:
        """What limits the scouts. A path that can end at a target need not show all of a fixed timetable."""
        compiled, stream = self._compiled, self._streams.named("timetable")
        is_endless = compiled.request.horizon.is_endless
        ranges = timetabled_ranges(compiled.program, compiled.model, stream) if is_endless else None
        return Terrain.of(compiled.model, ranges)

    @cached_property
    def landscape(self) -> Landscape:
        """Where else the chain can stay in the long run."""
        # With clocks, a pilot run cannot leap ahead. One that is still on its way would take its goal for another mode.
        on_its_way = self._compiled.program.has_clocks and self._home.growing is not None
        if on_its_way or self._home.is_early or not self._compiled.request.horizon.is_endless:
            return Landscape()
        self._log.progress("looking for other modes", None)
        compiled, home = self._compiled, self.bounded(self._home)
        return find_landscape(compiled.program, compiled.model, home, self.scouts, self._streams.named("modes"))

    @cached_property
    def box(self) -> Box:
        """A range for each variable that holds every reachable state."""
        return reachable_box(self._compiled.model)

    @cached_property
    def power_tails(self) -> list[PowerTail]:
        """The variables whose stationary law falls off like a power."""
        compiled = self._compiled
        if compiled.program.tables.draws.size and not self._usual_moves.listed.any():
            return []  # even a typical state has too many outcomes to list, and each try would take seconds
        return power_tails(compiled.program, compiled.model, self.typical, compiled.request.horizon.until)

    @cached_property
    def geometric_tails(self) -> list[GeometricTail]:
        """The variables whose stationary law falls off geometrically."""
        compiled = self._compiled
        return geometric_tails(compiled.program, compiled.model, self.typical, compiled.request.horizon.until)

    def largest_switch(
        self, reward: ir.Expr, skipped: frozenset[ir.Expr] = frozenset(), states: Ints | None = None
    ) -> Switch:
        """Find the most that a reward changes if a part that keeps one value in these states takes another.

        The states are the typical ones unless others are given. With others, no pilot run is started, since a chain
        that is asked about a deadline may have no long run. The parts in `skipped` are accounted for elsewhere.
        """
        model, key = self._compiled.model, (reward, skipped, None if states is None else seen_by(reward, states))
        if key not in self._switches:
            scouted, mean_hold = None, 1.0
            if states is None:
                states, scouted, mean_hold = self.typical, self._scouted, self.mean_hold
                if until := self._compiled.request.horizon.until:  # a path ends where the target switches
                    skipped = skipped.union(ir.walk(until))
            if model.timeline and not self._compiled.request.horizon.until:  # every path goes through all the times
                skipped = skipped.union(node for node in ir.walk(reward) if reads_only_time(model, node))
            if model.timeline:  # an `at` rule has a flow for an instant only, which no typical state shows
                flows = (node for node in ir.walk(reward) if isinstance(node, ir.Flow) and node.first < node.stop)
                skipped = skipped.union(flow for flow in flows if keeps_time(model, model.rules[flow.first]))
            self._switches[key] = largest_switch(model, reward, states, lambda: self.box, skipped, scouted, mean_hold)
        return self._switches[key]

    def rises(
        self, reward: ir.Expr, pursued: frozenset[ir.Expr] = frozenset(), states: Ints | None = None
    ) -> list[Rise]:
        """Find where a reward is far larger than these states suggest, or else those of the pilot run."""
        model, key = self._compiled.model, (reward, pursued, None if states is None else len(states))

        def sample() -> Ints:
            return self._home.snapshots.reshape(-1, len(model.variables)) if states is None else states

        if key not in self._rises:
            given = path_values(reward, self.mean_hold if states is None else 1.0)
            until, is_settled = self._compiled.request.horizon.until, states is not None or self._home.growing is None
            self._rises[key] = find_rises(model, reward, sample, lambda: self.box, pursued, given, until, is_settled)
        return self._rises[key]

    @cached_property
    def _scouted(self) -> Scouted:
        return Scouted.of(self.scouts.states, self.typical)

    def renewals(self, pilot: PilotRun) -> Renewals:
        """Find the states near a pilot run's in which a model with clocks regenerates."""
        return renewals(self._compiled, self._streams, self._meter, pilot)

    def may_reach_target(self, pilot: PilotRun) -> bool:
        """Whether the target may lie further out along the variable with which this pilot run ran away."""
        until, variable = self._compiled.request.horizon.until, pilot.growing
        if not until or variable is None:
            return False
        box = list(self.box)
        far = int(pilot.ends[np.argmax(np.abs(pilot.ends[:, variable])), variable])
        box[variable] = (far, math.inf) if far > 0 else (-math.inf, far)
        return may_hold(until, box)

    def onward_boxes(self, piece: Ints, exits: Ints, weights: Floats) -> list[Box]:
        """Boxes for the paths that escape by these exits of a set; none if the rules do not show that they do."""
        compiled = self._compiled
        until = compiled.request.horizon.until
        return onward_boxes(compiled.program, compiled.model, self.box, until, piece, exits, weights)

    def escapes(self, pilot: PilotRun) -> bool:
        """Whether a pilot run's paths go away for good, with a drift or without, and no target lies out there."""
        return not self.may_reach_target(pilot) if pilot.runaway else self.wanders_off(pilot)

    def wanders_off(self, pilot: PilotRun) -> bool:
        """Whether a pilot run's paths diffuse away from any target for good, as a walk in three dimensions does."""
        program, model = self._compiled.program, self._compiled.model
        is_endless = self._compiled.request.horizon.is_endless
        if is_endless or model.timeline or pilot.growing is None or self.may_reach_target(pilot):
            return False
        drifted = np.abs(list_moves(program, pilot.ends).drift).max() * pilot.length
        return bool(
            drifted < np.ptp(pilot.snapshots, axis=0).max() and is_transient(program, model, self.box, pilot.ends)
        )

    def passage_end(self, state: Ints) -> Box | None:
        """Where paths from this state stop, if the rules show that they go straight on to there."""
        compiled = self._compiled
        return passage_end(compiled.program, compiled.model, self.box, compiled.request.horizon.until, state)

    @cached_property
    def _home(self) -> PilotRun:
        """The pilot run from the initial state. Its steps are not counted, and it may have run away."""
        return self._run(self._compiled.model.initial, self._budget)

    def _counted(self, pilot: PilotRun) -> PilotRun:
        """Count the steps of a pilot run against the limit on steps."""
        self._meter.steps += pilot.steps
        return pilot

    def _run(self, state: ir.State, budget: int) -> PilotRun:
        self._log.progress("pilot run", None)
        compiled, stream = self._compiled, self._streams.named("pilot", budget > 0, *state)
        try:
            return run_pilot(compiled.program, compiled.model, state, stream, budget)
        except KernelFault as fault:
            # A population that multiplies overflows within a few steps. With a target or a discount, it has escaped.
            variable = int(np.argmax(np.abs(np.array(fault.state, float))))
            multiplied = abs(fault.state[variable]) >= MULTIPLIED_SIZE
            if compiled.request.horizon.is_endless or not (multiplied and compiled.overflowed(fault)):
                raise
            return PilotRun(np.array([[fault.state]], np.int64), growing=variable, steady=True, runaway=True)


class Findings:
    """The structures of the runs so far on one model, so that a search of many runs looks at its chain only once."""

    def __init__(self) -> None:
        self._structures: list[ModelStructure] = []

    def structure(
        self, compiled: CompiledModel, steps: float, streams: Streams, meter: Meter, log: Log
    ) -> ModelStructure:
        """A new structure, which knows what the earlier ones have found."""
        structure = ModelStructure(compiled, steps, streams, meter, log)
        for earlier in self._structures:
            structure.learn_from(earlier)
        self._structures.append(structure)
        return structure
