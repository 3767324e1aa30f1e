"""One thread's memory for running a program's kernels."""

import math
from dataclasses import dataclass

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir import State
from cosimla_dsl.jit.machine import vector_length
from cosimla_dsl.runtime import events, lane_draws, lanes, network, random, stepper, suspension
from cosimla_dsl.runtime.agenda import USAGE, Clocks
from cosimla_dsl.runtime.assembler import Conditions, Lister
from cosimla_dsl.runtime.draws import CURSOR
from cosimla_dsl.runtime.families import FAN
from cosimla_dsl.runtime.hash_table import keys_of
from cosimla_dsl.runtime.lanes import LANES, STRIDE
from cosimla_dsl.runtime.rules import BLAME, CHANGE, Code, Scratch
from cosimla_dsl.runtime.sampler import Engine
from cosimla_dsl.runtime.successors import Successors, list_successors

# The general step gains nothing from more lanes than this. Each has a tree of the rules to keep in the fastest cache,
# so with many rules it takes half as many. A network uses only a part of each tree.
_GENERAL_LANES, _MANY_RULES = 32, 64
_CACHE_LINE = 64  # bytes
USUAL_CUT = 1e-20  # a draw's tail ends at this share of its mode, far below the rounding of their sum
_PROBE_ROOM = 4096  # outcomes of a draw; a wider one is taken to lead somewhere


@dataclass
class KernelFault(Exception):
    """A kernel's status and the state in which it gave up. `faults.explain` words it."""

    status: int
    state: State
    origin: State | None = None  # where a tilted path started
    rule: int | None = None  # the rule at fault, if the kernel knows it
    drawn: tuple[int, ...] | None = None  # the values that this rule had drawn
    for_time: bool = False  # the path had the tilt of the times
    clock: int | None = None  # the rule whose clocks could not be set

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return KernelFault, tuple(vars(self).values())


class Workspace:
    """Owns the lanes and the scratch memory, and builds the records that kernels take as arguments."""

    def __init__(self, program: Program, lanes_used: int = 1) -> None:
        self.program, self.rules = program, program.rules()
        tables = program.tables
        self.lanes = _aligned_words(program.layout.end + program.spare_rows * STRIDE)
        if any(program.moment):
            piece, time = program.moment
            self.lanes[lanes.PIECE : lanes.PIECE + LANES] = piece
            self.lanes.view(np.float64)[lanes.ELAPSED : lanes.ELAPSED + LANES] = time
        formulas = len(tables.arguments) + len(program.timetable.arguments) + self.rules.size + FAN
        tasks = int(np.diff(tables.network.starts).max(initial=stepper.MOST_TASKS))  # of one lane
        trees = network.TOGETHER * math.ceil(lanes_used / network.TOGETHER) if program.is_network else lanes_used
        self.scratch = Scratch(
            trees=_aligned_words(self.rules.tree_size * trees).view(np.float64),
            nodes=np.zeros(LANES, np.int64),
            targets=np.zeros(LANES),
            rules=np.zeros(LANES, np.int64),
            plans=np.zeros(LANES, np.int64),
            shifted=np.zeros(LANES, np.int64),
            values=np.zeros(max(formulas, lanes_used * tasks)),
            changes=np.zeros(CHANGE.length * len(tables.updates), np.int64),
            queue=np.empty(LANES * tasks + stepper.GROUP, np.int64),
            blame=np.zeros(BLAME.length, np.int64),
        )
        self.scratch.blame[BLAME.rule] = -1
        self._lanes_used = lanes_used

    def rows(self, first: int, stop: int) -> Ints:
        """Return a view, by row and lane, of the rows between two offsets."""
        return self.lanes[first:stop].reshape(-1, STRIDE)[:, :LANES]

    @property
    def states(self) -> Ints:
        """A view of the present states, by lane and variable."""
        return self.rows(self.program.layout.state, self.program.layout.origin).T

    def place(self, states: Ints) -> None:
        """Start a path from each of these states."""
        count = len(states)
        self.states[:count] = states
        self.lanes[lanes.KEY : lanes.KEY + count] = keys_of(states)
        for row in (lanes.STALE, lanes.UNSET):
            self.lanes[row : row + count] = 1
        for row in (lanes.RATIO, lanes.SURVIVAL):
            self.lanes[row : row + count].view(np.float64)[:] = 1.0

    def successors(self, capacity: int, room: int, cut: float) -> Successors:
        """Allocate memory for `capacity` successors of a state, and for `room` outcomes of each draw."""
        layout, channels = self.program.layout, self.program.channels
        depth = (layout.state - layout.drawn) // STRIDE
        return Successors(
            used=np.zeros(1, np.int64),
            origin=np.empty(self.program.width, np.int64),
            states=np.empty((capacity, self.program.width), np.int64),
            keys=np.empty(capacity, np.int64),
            masses=np.empty((capacity, channels)),
            unmoved=np.zeros(1),
            capacity=capacity,
            cut=cut,
            outcomes=np.empty((depth, room)),
            room=room,
            cursors=np.empty((depth + 1, CURSOR.length), np.int64),
            prefixes=np.empty((depth + 1, channels)),
        )

    def lister(self, found: Successors, conditions: Conditions) -> Lister:
        """Bundle what the assembler needs to list a state's successors and to test which are in a set."""
        return Lister(self.rules, self.scratch, self.lanes, list_successors.address, found, conditions)

    def exit_probe(self, cut: float = USUAL_CUT) -> Successors:
        """Allocate room for no successor. With it, `list_successors` returns DONE only if a state cannot be left."""
        return self.successors(capacity=0, room=_PROBE_ROOM, cut=cut)

    def engine(
        self, stream: tuple[int, ...], general: bool = False, stepping: bool = True, fills: bool = False
    ) -> Engine:
        """Seed the lanes, and bundle what a kernel needs to move them.

        With `general` it takes the general step even if there is a vectorised one. Without `stepping` it can only
        list moves. If it `fills` vectors, the lanes beyond those in use must never be used again: it spoils their sums,
        and advances their streams by an amount that depends on the processor.
        """
        random.seed_lanes(self.lanes, stream)
        if not stepping:
            generated, address = Code(0, self.lanes), 0
        elif vectorised(self.program, general):
            generated, address = self.program.code("step"), 0
            for place, law in enumerate(self.program.called_laws, lanes.SAMPLERS):
                self.lanes[place] = lane_draws.SAMPLER_OF[law].address
        else:
            step = network.step if self.program.is_network else stepper.step
            generated, address = Code(0, self.lanes), 0 if self.program.has_clocks else step.address
        lister, clocks = list_successors.address, self._clocks(stepping, bool(generated.address))
        vector = vector_length() if fills and generated.address and self.program.fills_vectors else 1
        memory = self.rules, self.scratch, self.lanes
        return Engine(*memory, generated, address, lister, self.exit_probe(), clocks, vector)

    def _clocks(self, stepping: bool, generated: bool) -> Clocks:
        """Allocate the lanes' agendas of clocks. They are empty if there are no clocks, or no steps to take."""
        table, addresses = self.program.timetable, [0] * 4
        memory = np.zeros(table.length * self._lanes_used * stepping, np.int64)
        if len(memory):
            step = events.generated_step if generated else events.general_step
            addresses = [kernel.address for kernel in (step, events.draw_time, suspension.suspend, suspension.resume)]
        by_rule = (
            np.zeros((table.size, USAGE.length), np.int64),
            np.empty((table.size, LANES)),
            np.zeros(table.size, np.int64),
        )
        return Clocks(table, memory, memory.view(np.float64), *by_rule, *addresses)

    def fault(self, status: int) -> KernelFault:
        """Read from the lanes where a kernel stopped with this status."""
        layout = self.program.layout
        lane, rule, made = self.scratch.blame[[BLAME.lane, BLAME.rule, BLAME.draws_made]].tolist()

        def column(first: int, stop: int) -> tuple[int, ...]:
            return tuple(self.rows(first, stop)[:, lane].tolist())

        tilt, trouble = self.lanes[[lanes.TILTED + lane, lanes.TROUBLE + lane]].tolist()
        origin = column(layout.origin, layout.end) if tilt else None
        fault = KernelFault(status, column(layout.state, layout.origin), origin, for_time=tilt == lanes.FOR_TIME)
        if trouble and status == lanes.FAULT:
            fault.status, fault.clock = trouble, int(self.lanes.view(np.float64)[lanes.NEXT + lane])
        if rule < 0 and (rule := int(self.lanes[lanes.AT_FAULT + lane]) - 1) >= 0:
            made = int(np.diff(self.program.tables.draw_starts)[rule])
        if rule >= 0:
            fault.rule, fault.drawn = rule, column(layout.drawn, layout.state)[:made]
        return fault


def _aligned_words(count: int) -> Ints:
    """Zeros that start on a cache line: a vector that straddles two takes several times as long."""
    memory = np.zeros(count + _CACHE_LINE // 8, np.int64)
    skipped = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[skipped : skipped + count]


def vectorised(program: Program, general: bool = False) -> bool:
    """Whether paths take the step that was generated for this model, and not the general one."""
    return "step" in program.sections and not general


def lanes_for(program: Program, general: bool = False) -> int:
    """Return the number of lanes at which the step is fastest."""
    if vectorised(program, general):
        return LANES
    has_large_trees = len(program.tables.weights) > _MANY_RULES and not program.is_network
    return _GENERAL_LANES // 2 if has_large_trees else _GENERAL_LANES
