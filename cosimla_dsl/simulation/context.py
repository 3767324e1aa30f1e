"""What an analysis is given: a compiled model, random streams, a meter, the run's budget, a log and pilot runs."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.interpret import Fault
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.runtime.native import Flags, Ints
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.budget import SECOND, Budget, Meter, Uncharged
from cosimla_dsl.simulation.landscape import Explorer, Landscape
from cosimla_dsl.simulation.moves import Moves, list_moves
from cosimla_dsl.simulation.pilot import PilotRun, run_pilot
from cosimla_dsl.simulation.pool import Pool
from cosimla_dsl.simulation.scouting import Scouts, scout
from cosimla_dsl.simulation.space import USUAL_CUT, Space
from cosimla_dsl.simulation.workspace import KernelFault

_PILOT_STEPS = 1 << 22  # a hundredth of a second, if the step is vectorised
_HUGE = 2**40  # no path gets so far except by multiplying
_PILOT_SHARE = 8  # a pilot run takes at most one part in so many of a small budget
_LONG_PILOT_WORK, _LONG_PILOT_SHARE = 0.5 * SECOND, 64  # the same limits for a second try, which may be in vain


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """A model, compiled for one group of measures."""

    model: ir.Model
    nodes: list[ir.Measure]
    request: Request
    program: Program
    forgets_start: bool  # with one closed class, no measure depends on the initial state

    @cached_property
    def columns(self) -> dict[Sum, int]:
        return self.request.columns

    def label_column(self, labels: tuple[ir.Expr, ...]) -> int:
        """The first of their two. They come after the sums."""
        return self.program.layout.sum_count + 2 * self.request.labels.index(labels)

    def explain(self, fault: KernelFault) -> CosimlaError:
        return faults.explain(self.model, self.request, self.nodes, fault)

    def overflowed(self, fault: KernelFault) -> bool:
        """An overflow in a state far out, which the chain may never come near, is no fault of the model."""
        error = self.explain(fault)
        return isinstance(error, Fault) and error.overflow

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turns a kernel's fault into an error that names the rule and the state."""
        try:
            yield
        except KernelFault as fault:
            raise self.explain(fault) from None


@dataclass(frozen=True)
class Streams:
    """Random streams are named by their purpose, so that asking for one changes no other."""

    seed: int
    group: int

    def named(self, purpose: str, *numbers: int) -> tuple[int, ...]:
        return self.seed, self.group, zlib.crc32(f"{purpose} {numbers}".encode())


@dataclass(frozen=True)
class Log:
    progress: Progress
    reasons: list[str] = field(default_factory=list)  # for --verbose


class Pilots:
    """The pilot runs of a compiled model. Each is made when it is first needed."""

    def __init__(self, compiled: CompiledModel, steps: float, streams: Streams, meter: Meter, log: Log) -> None:
        """`steps` is about how many the whole run will take, at most."""
        self._compiled, self._streams, self._meter, self._log = compiled, streams, meter, log
        self._budget = min(_PILOT_STEPS, int(steps) // _PILOT_SHARE + 1)
        self._long_budget = min(_LONG_PILOT_WORK / compiled.program.step_work, steps / _LONG_PILOT_SHARE)

    @cached_property
    def short(self) -> PilotRun:
        """A few states that the chain visits."""
        return self._counted(self._run(self._compiled.model.initial, 0))

    @cached_property
    def settled(self) -> PilotRun:
        """From the initial state, until the chain has settled. It is an error if there is no long run to speak of."""
        return self.bounded(self._counted(self._home))

    @cached_property
    def thorough(self) -> PilotRun:
        """The same; but if a slow variable was still on its way, a longer run, unless that is still drifting."""
        pilot = self.settled
        if pilot.growing is None or pilot.runaway or pilot.leapt or self._long_budget < 2 * self._budget:
            return pilot
        longer = self._counted(self._run(self._compiled.model.initial, int(self._long_budget)))
        return pilot if longer.steady or longer.runaway or longer.leapt else longer

    @property
    def start(self) -> Ints:
        """The initial state; or where the chain settles, if that is too far to walk and no measure can tell."""
        pilot = vars(self).get("settled")
        if pilot and pilot.leapt and pilot.unanimous and self._compiled.forgets_start:
            return pilot.ranked[:1]
        return np.array([self._compiled.model.initial], np.int64)

    def from_state(self, state: ir.State) -> PilotRun:
        return self.bounded(self._counted(self._run(state, self._budget)))

    def bounded(self, pilot: PilotRun) -> PilotRun:
        """The pilot run, unless it ran away. Only a measure with a target or a discount can bear that."""
        if pilot.runaway and pilot.growing is not None and self._compiled.request.horizon.is_endless:
            raise faults.no_stationary_law(self._compiled.model, pilot.growing)
        return pilot

    # The checks ask for what follows. Their walks are charged as work, and count against no limit on steps.

    @cached_property
    def typical(self) -> Ints:
        """States that the chain visits, the most likely first."""
        return self._home.ranked

    @property
    def regions(self) -> list[Flags]:
        """The separate places in which the pilot run's paths settled, among the typical states."""
        return self._home.regions if self._home.growing is None else []

    @property
    def mean_hold(self) -> float:
        return float(self._usual_moves.holds.mean()) or 1.0

    @property
    def longest_move(self) -> int:
        """The largest change in a variable that one step from a typical state can make."""
        return int(np.abs(self._usual_moves.steps).max(initial=1))

    @property
    def moves_per_state(self) -> float:
        return float(self._usual_moves.counts.mean())

    @cached_property
    def _usual_moves(self) -> Moves:
        return list_moves(self._compiled.program, self._home.ends)

    @cached_property
    def scouts(self) -> Scouts:
        initial = np.array(self._compiled.model.initial, np.int64)
        return scout(self._compiled.program, self._home.ends, initial, self._streams.named("scouts"))

    @cached_property
    def landscape(self) -> Landscape:
        """Where else the chain can stay in the long run."""
        # With clocks, a pilot run cannot leap ahead. One that is still on its way would take its goal for another mode.
        on_its_way = self._compiled.program.has_clocks and self._home.growing is not None
        if on_its_way or not self._compiled.request.horizon.is_endless:
            return Landscape()
        self._log.progress("looking for other modes", None)
        compiled, home = self._compiled, self.bounded(self._home)
        return Explorer(compiled.program, compiled.model, home, self._streams.named("modes")).explore(self.scouts)

    @cached_property
    def _home(self) -> PilotRun:
        return self._run(self._compiled.model.initial, self._budget)

    def _counted(self, pilot: PilotRun) -> PilotRun:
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
            if (
                compiled.request.horizon.is_endless
                or not compiled.overflowed(fault)
                or abs(fault.state[variable]) < _HUGE
            ):
                raise
            return PilotRun(np.array([[fault.state]], np.int64), growing=variable, steady=True, runaway=True)


@dataclass(frozen=True, eq=False)
class Context:
    compiled: CompiledModel
    options: Options
    streams: Streams
    meter: Meter
    log: Log
    pilots: Pilots
    pool: Pool
    budget: Budget
    cut: float = USUAL_CUT  # where the tail of a draw ends in an exact row

    @classmethod
    def of(
        cls,
        compiled: CompiledModel,
        options: Options,
        group: int,
        progress: Progress,
        pool: Pool,
        budget: Budget | None = None,
    ) -> Context:
        """`budget` is that of the run, if it has other contexts too."""
        budget = budget or Budget(options)
        step_work = compiled.program.step_work
        services = Streams(options.seed or 0, group), budget.new_meter(step_work), Log(progress)
        pilots = Pilots(compiled, options.steps or budget.step_limit(step_work), *services)
        return cls(compiled, options, *services, pilots, Uncharged(pool, budget.clock), budget)

    @property
    def model(self) -> ir.Model:
        return self.compiled.model

    @property
    def program(self) -> Program:
        return self.compiled.program

    @property
    def step_work(self) -> float:
        """The work of one plain step."""
        return self.program.step_work

    @property
    def step_limit(self) -> float:
        """About how many plain steps the whole run may take."""
        return self.budget.step_limit(self.step_work)

    @property
    def initial(self) -> Ints:
        return self.pilots.start

    @cached_property
    def starts(self) -> Ints | None:
        """Every state from which the answer is wanted, if there are several. The initial one is the first."""
        return np.array([self.model.initial, *self.model.other_starts], np.int64) if self.model.other_starts else None

    @property
    def seeds(self) -> Ints:
        """The states that need a row."""
        return self.initial if self.starts is None else self.starts

    @property
    def starts_as_written(self) -> bool:
        """Whether the start is the model's own, and has not been moved to where the chain settles."""
        return tuple(self.initial[0]) == self.model.initial

    def new_space(self) -> Space:
        return Space(self.program, self.cut, threads=self.options.threads or 1)
