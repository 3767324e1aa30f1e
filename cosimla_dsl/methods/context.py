"""What a method is given: a compiled model, what is known of it, and the run's options, streams, budget and log."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.advice import MoreStates, Use
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.simulation.budget import Budget, Meter, Uncharged
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.pool import Pool
from cosimla_dsl.simulation.prices import Pricing, Room
from cosimla_dsl.simulation.space import USUAL_CUT, Space
from cosimla_dsl.simulation.streams import Log, Streams
from cosimla_dsl.structure.model_structure import Findings, ModelStructure


@immutable(eq=False)
class Context:
    """One compiled model in one run. The methods that answer its measures share it."""

    compiled: CompiledModel
    options: Options
    streams: Streams
    meter: Meter
    log: Log
    structure: ModelStructure
    pool: Pool
    budget: Budget
    findings: Findings
    cut: float = USUAL_CUT  # where the tail of a draw ends in an exact row

    @classmethod
    def of(
        cls,
        compiled: CompiledModel,
        options: Options,
        group: int,
        progress: Progress,
        pool: Pool,
        budget: Budget,
        findings: Findings,
    ) -> Context:
        """A context with streams and a meter of its own. `group` is the number of its group of measures."""
        step_work = compiled.program.step_work
        services = Streams(options.seed or 0, group), budget.new_meter(step_work), Log(progress)
        structure = findings.structure(compiled, budget.run_steps(step_work), *services)
        return cls(compiled, options, *services, structure, Uncharged(pool, budget.clock), budget, findings)

    @property
    def model(self) -> ir.Model:
        return self.compiled.model

    @property
    def program(self) -> Program:
        return self.compiled.program

    @property
    def horizon(self) -> Horizon:
        return self.compiled.request.horizon

    @property
    def is_tilted(self) -> bool:
        """Whether paths follow a tilt. Paths to a deadline never do."""
        return self.options.importance != "off" and not self.horizon.timed

    @property
    def step_work(self) -> float:
        """The work of one plain step."""
        return self.program.step_work

    @property
    def run_steps(self) -> float:
        """About how many plain steps the whole run will take, at most."""
        return self.budget.run_steps(self.step_work)

    @property
    def initial(self) -> Ints:
        """The state in which paths start, as an array of one row."""
        return self.structure.start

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

    def explaining(self) -> AbstractContextManager[None]:
        """A block in which a kernel's fault is raised as an error in the user's words."""
        return self.compiled.explaining()

    def turn_to(self, measures: Sequence[Measure]) -> None:
        """Note on which measures the run works next, so that it is known which have held it up if it is stopped."""
        self.budget.at_work = measures

    def new_space(self) -> Space:
        """An empty set of states, ready to enumerate."""
        return Space(self.program, self.cut, threads=self.options.threads or 1)

    def hold(self, size: float, is_required: bool, beside: float = 0.0) -> None:
        """Enter a set of so many bytes in the run's account of memory, in the place of this group's last one."""
        self.budget.memory.hold(self.streams.group, size, is_required, beside)

    def most_bytes(self, is_required: bool) -> float:
        """The most that this group may hold: its set, and all that goes with it."""
        return self.budget.memory.room(self.streams.group, is_required)

    def room(self, pricing: Pricing, is_required: bool = False) -> Room:
        """The memory and the time for a set that takes the place of this group's last one.

        `simulation.memory.Memory` says what is required. `--estimator exact` has no smaller set to turn to in a hurry.
        """
        size = self.budget.memory.room_for_a_set(self.streams.group, is_required)
        return Room(pricing, size, None if self.options.estimator == "exact" else self.budget.clock)


class Uncompiled(Context):
    """The context of a method that needs only the rules. It has no kernels, and so no pilot runs and no pool."""

    def __init__(
        self, model: ir.Model, horizon: Horizon, options: Options, progress: Progress, budget: Budget, group: int = 0
    ) -> None:
        self._model, self._horizon = model, horizon
        streams = Streams(options.seed or 0, -1 - group)  # it draws nothing, but its memory is held apart from others'
        vars(self).update(options=options, streams=streams, meter=Meter(), log=Log(progress), budget=budget)

    @property
    def model(self) -> ir.Model:
        return self._model

    @property
    def horizon(self) -> Horizon:
        return self._horizon

    @property
    def step_work(self) -> float:
        return 0.0

    def explaining(self) -> AbstractContextManager[None]:
        return nullcontext()


def too_many_for_exact(limit: int, room: Room) -> CosimlaError:
    """The refusal of `--estimator exact`, with a deadline or without."""
    if room.lacks:
        return CosimlaError(
            "the chain's states do not fit in this machine's memory, and --estimator exact needs them all",
            hint=[Use("auto", "cosimla", purpose="to solve only a part")],
        )
    return CosimlaError(
        f"the chain has more than {limit:,} states, and --estimator exact needs them all",
        hint=[Use("auto", "cosimla", purpose="to solve only a finite part"), MoreStates()],
    )
