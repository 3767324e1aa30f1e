"""The memory of paths that are simulated side by side.

One int64 array holds a row for each quantity and a column, or lane, for each path; reals are stored
by their bits. With one array and constant offsets LLVM can see that nothing overlaps, and vectorises.
`lane = offset(lanes, i)` is path i, and `lane[TOTAL]` its total rate.
"""

from typing import NamedTuple

from cosimla_dsl.arrays import Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits
from cosimla_dsl.jit.native import inline

LANES = 64
STRIDE = LANES + 8  # not a power of two, or the rows of one lane would compete for a few cache sets
WIDEST_VECTOR = 8  # lanes in the widest vector of any processor
MOST_ALONE = 2  # lanes that are quicker one by one than in a vector with idle lanes
# A jump's score is a difference of two ratios. If they agree to this share, as when all rates scale alike, it is 0.
SCORE_ROUNDING = 2.0**-48

RANDOM = 0  # four rows: the generator's state
DRAWING = 4 * STRIDE  # ten rows in which `lane_draws` works
(
    CHOSEN,  # in a generated step that calls `lane_draws`: the rule that fires, or -1
    WANTED,  # 1 if that rule makes the draw in hand
    ARGUMENTS,  # two rows: the arguments of that draw
    _,
    FLAWED,  # 1 if a law has refused its arguments in this step
    SAMPLERS,  # not by lane: the addresses of the kernels that draw
    UNIFORM,  # the random number that chooses this step's rule
    KEY,  # the hash of the state
    PREVIOUS,  # the hash before the last step
    WATCHED,  # the hash when the sampler last checked for absorption
    SIGNAL,  # DONE, FAULT, VANISHES, STOPPED or the sampler's ABSORBED
    NEAR,  # 1 if the model's own sets hold in the state; only a generated step says
    AT_FAULT,  # from a generated step with draws, after a FAULT: the rule that was to fire, plus 1
    STALE,  # 1 if the rates must all be computed afresh, as when the state was set from outside
    TOTAL,  # the total rate of the state
    HOLD,  # the state's mean holding time; with clocks, the time that it really held
    PATH_START,  # the sweep in which the path started
    CYCLE_START,  # the sweep in which its cycle started
    CELL,  # the batch that it belongs to
    ROW,  # the row of the reduced chain that it estimates
    CLOCK,  # on one long path, the time before this piece of it
    LATE,  # 1 once that path has passed its deadline
    MID_CYCLE,  # 1 if the last step cannot end a cycle: a clock from before it is still set, or a split is under way
    ANCHOR,  # the hash of the state at which that split began
    BLOCK,  # the steps that the split has left
    UNSET,  # 1 if its clocks are all to be set afresh
    TROUBLE,  # FAULT, CROWDED or TIMELESS, if they could not be set
    NOW,  # the clocks' time, counted from a recent moment
    DUE,  # when the next clock ends
    NEXT,  # the number of its rule, as a real
    WAIT,  # an exponential time of mean 1, for the rules that have rates
    FIRED,  # the last step's NEXT; or -1 if no clock fired
    CHANGED,  # from a generated step: a bit for each clocked rule whose copies or speed have changed
    ELAPSED,  # the time since the present piece of a `timeline` began; or the time that a program is given
    CHANCE,  # with smooth functions of time, a second uniform number for this step
    PIECE,  # the piece that a program is given
    TILTED,  # PLAIN, FOR_REWARDS or FOR_TIME: the tilt that is in force
    RATIO,  # the likelihood ratio
    SURVIVAL,  # the discount so far; 0 once a target is hit. From here on, the sums that a path reports
    KILLED,  # what the discount or a target has taken from it
    TIME,  # the holding times so far
    SCORES,  # one row for each parameter with a derivative; the measures' own sums follow
) = range(14 * STRIDE, 56 * STRIDE, STRIDE)

# What a kernel returns, and a lane's SIGNAL:
#   PAUSED    call again
#   FULL      call again with more memory
#   FAULT     the model has no meaning in this state
#   VANISHES  a derivative does not exist
#   STOPPED   a target is hit, or the discount is spent
#   STRANDED  a cycle took too many steps
#   WIDE      a draw has more outcomes than there is room for
#   CROWDED   a rule wants more copies of its clock than there is room for
#   TIMELESS  time has stopped passing
DONE, PAUSED, FULL, FAULT, VANISHES, STOPPED, STRANDED, WIDE, CROWDED, TIMELESS = range(10)
PLAIN, FOR_REWARDS, FOR_TIME = range(3)  # no tilt, and the two kinds of tilt that a model may give


class Layout(NamedTuple):
    """The offsets of the rows that depend on the model. Each group ends where the next starts."""

    labels: int  # two rows for each distribution: its values in this state
    flows: int  # the total weight of each range of rules that the tally reads
    kept: int  # long sums, as `codegen.kept` describes; they are out of date while the lane is STALE
    demands: int  # with a generated step, two rows for each clocked rule: its copies and its speed
    drawn: int  # the values that the firing rule has drawn
    state: int
    origin: int  # with a tilt, the state in which the path started
    end: int

    @property
    def sum_count(self) -> int:
        """How many sums a path reports. Kernels cannot read a property, so they call `count_sums`."""
        return count_sums(self)


@inline
def filled(count: int, vector: int) -> int:
    """The lanes to run for `count` paths: with idle ones to fill the last vector, unless it would be nearly empty."""
    return max(count, (count + vector - 1 - MOST_ALONE) & -vector)


@inline
def count_sums(layout: Layout) -> int:
    return (layout.labels - SURVIVAL) // STRIDE


@inline
def count_variables(layout: Layout) -> int:
    return (layout.origin - layout.state) // STRIDE


@inline
def set_state(lane: Ints, layout: Layout, states: Ints, number: int) -> None:
    """Give the lane the state in this row of `states`. Its KEY and STALE are left to the caller."""
    width = count_variables(layout)
    for variable in range(width):
        lane[layout.state + variable * STRIDE] = states[number * width + variable]


@inline
def save_state(lane: Ints, layout: Layout, states: Ints, number: int) -> None:
    """Copy the lane's state into this row of `states`."""
    width = count_variables(layout)
    for variable in range(width):
        states[number * width + variable] = lane[layout.state + variable * STRIDE]


@inline
def add_to(lane: Ints, row: int, amount: float) -> None:
    """Add to the real that a row of the lane holds."""
    lane[row] = bits_of(from_bits(lane[row]) + amount)


@inline
def clear_sums(lane: Ints, layout: Layout) -> None:
    """Reset the lane's sums and its likelihood ratio for a new path."""
    lane[RATIO] = lane[SURVIVAL] = bits_of(1.0)
    for row in range(KILLED, layout.labels, STRIDE):
        lane[row] = 0
