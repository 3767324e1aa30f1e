"""The memory of the kernel that forces firings."""

from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.native import fields
from cosimla_dsl.runtime.agenda import Timetable
from cosimla_dsl.runtime.rules import Code, Rules, Scratch
from cosimla_dsl.runtime.successors import Successors

# A path is a row of reals: a PATH, the bits of its state, and a COPY for each clock, from the oldest to the newest.
# `late` is what the sum `time` has rounded away. Its weight is `scale / importance`. An unknown `bin` is -1.
# `boost` is the factor of its importance that comes from the checkpoints that it has passed in this state.
PATH = fields("time late stretch bin importance boost floor scale copies")
# A COPY is followed by its law's arguments, unless they are constant. It ends at the age `lasts`, and `is_random` if
# its law has a density.
# `hazard` is its cumulative hazard, and `exposure` what the present stay adds to that. It `is_old` if it was set before
# the main path's present generation. At the hazard `checkpoint`, it has lasted so long that the path is split.
COPY = fields("clock age lasts is_random is_old hazard exposure checkpoint")
# What a stretch adds up for each reward f with the centre c: the integral of f − c, and at its end f − c and (f − c)².
SUM = fields("integral end square")
# `top` is that of the stack, `looks` counts the successors that were sorted into bins, and `hazards` the clocks read.
COUNT = fields("top steps main_steps clones looks hazards")
FILLED = fields("bins edges")
# What pilot trials add up over the stays of a clocked rule's copies. `largest` is the largest exposure of one stay.
SEEN = fields("stays time exposure largest")

WINDOWS = 3  # the stretches of a trial with no deadline: a lead-in, and two windows that are each twice as long
BIN_BITS, EDGE_BITS = 16, 19  # of the slots in the tables, which are at most half full
# In place of a copy's number: a rule with a rate ends the stay; the stretch ends; or a copy gets to its checkpoint.
RATED, BOUNDARY, CHECKPOINT = -1, -2, -3
# A copy's hazard from one checkpoint to the next, and the number of paths that go on from each. With under e² of those,
# a clock has about two more steps on average, and its long times are seen far more often than they are drawn.
CHECKPOINT_HAZARD, CHECKPOINT_SPLIT = 2.0, 5


class Plan(NamedTuple):
    """What the trials compute. Formulas are those of the kernel `functions`."""

    stop: Ints  # the formula that is not 0 where a path stops
    rewards: Ints
    reward_count: int
    centres: Floats  # by reward
    payments: Ints  # by clocked rule and reward: what a firing pays
    pays: int  # whether any does
    rates: Ints  # by rule; 0 for a clocked one
    family_starts: Ints  # the first instance of each rule as it is written, and then the number of all
    family_count: int
    checkpoints: Floats  # by clocked rule: the first of a copy; infinite if it has none
    multipliers: Ints  # by variable: its factor in the key of a bin
    features: Ints  # the formulas that the key holds besides
    feature_count: int
    ends: Floats  # of the stretches, if there is a deadline
    stretches: int
    timed: int
    continuous: int
    copy_size: int  # a COPY with its arguments
    room: int  # the most copies
    generations: int  # in the lead-in
    most_steps: int  # of one trial


class Bins(NamedTuple):
    """A hash table of the bins. A bin is known by its slot. The rest is filled only while it `learns`."""

    keys: Ints  # 0 for an empty slot
    importances: Floats  # 0 where a path keeps the importance that it had
    learns: int
    filled: Ints  # a FILLED
    stretches: Ints
    visits: Floats
    quotas: Floats  # the number of visits from which on clones are kept out. That biases the sums, but no exposure
    exposures: Floats  # of all the ways to end a visit
    gains: Floats  # by bin and reward: the sizes of the `integral` and the `end` of a SUM
    edge_keys: Ints  # a second table. A key is 1 plus the slots of the two bins, side by side
    edge_exposures: Floats
    seen: Floats  # a SEEN for each clocked rule


class Machine(NamedTuple):
    """A compiled model, and one thread's memory. Lane 0 holds the state of a path, and lane 1 one of its successors."""

    rules: Rules
    scratch: Scratch
    lanes: Ints
    table: Timetable
    functions: Code
    draw: int  # the address of `draw_time`
    found: Successors
    main: Floats
    clone: Floats
    stack: Floats  # the clones that wait, each followed by its length
    stack_size: int
    counts: Ints  # a COUNT
    demands: Floats  # by clocked rule: the bits of its copies, and its speed
    kept: Ints  # by clocked rule: the copies that it has
    rates: Floats  # by rule
    exposures: Floats  # by rule
    levels: Floats  # by reward: f − c
    values: Floats  # of the formulas last evaluated
    settled: Floats  # the main path's state at the end of its lead-in


class Stay(NamedTuple):
    """How a path's stay in a state ends. An end is the number of a copy, or one of those named above."""

    wait: float
    winner: int
    due: float  # the wait for the first end that is not random
    scheduled: int  # that end
