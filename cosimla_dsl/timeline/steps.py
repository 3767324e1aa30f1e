"""Finds the times at which a model's step functions change.

A *switch* is a node such as `time < 10` or `floor(time / 30)`: it makes a step function of something linear in time.
Between the steps of the switches inside it, its operand is a line a t + b, so its own steps can be solved for.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.array_operators import ARRAY_FUNCTIONS
from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.ir.time_use import Shape, TimeUse
from cosimla_dsl.timeline.enclosures import Constants, Enclosures

SAME_TIME = 1e-12  # two times that differ by at most this share are one instant, as they are for clocks
MOST_STEPS = 1 << 20  # of time; a table of so many takes a few seconds to make
_KINKS = frozenset({Op.MIN, Op.MAX, Op.ABS})


class TooManySteps(Exception):
    """The step functions change more often than a table can hold."""


class Line(NamedTuple):
    """The function slope × time + intercept. The fields are arrays, by time."""

    slope: Floats
    intercept: Floats

    def __sub__(self, other: "Line") -> "Line":
        return Line(self.slope - other.slope, self.intercept - other.intercept)


def without_remainders(node: Expr, use: TimeUse) -> Expr:
    """A node whose operands are rewritten already, with a `%` or `//` of time spelled out by `floor`."""
    if not (isinstance(node, ir.Call) and node.op in (Op.MOD, Op.FLOORDIV)) or use.reads_state(node):
        return node
    value, divisor = node.args
    if use.shape(value) is not Shape.LINEAR or use.shape(divisor) > Shape.STEPS:
        return node
    whole = replace(node, op=Op.FLOOR, args=(replace(node, op=Op.DIV),))
    if node.op is Op.FLOORDIV:
        return whole
    taken = replace(node, op=Op.NEG, args=(replace(node, op=Op.MUL, args=(whole, divisor)),))
    return replace(node, op=Op.NET, args=(value, taken))


def switches_in(roots: Sequence[Expr], use: TimeUse) -> list[Expr]:
    """The switches in the expressions, and the kinks of their lines. Each comes after those inside it."""
    found: dict[Expr, bool] = {}

    def visit(node: Expr) -> None:
        if use.shape(node) and node not in found:
            for operand in node.operands:
                visit(operand)
            of_line = any(use.shape(operand) is Shape.LINEAR for operand in node.operands)
            is_kink = use.shape(node) is Shape.LINEAR and getattr(node, "op", None) in _KINKS
            found[node] = isinstance(node, ir.Slot) or is_kink or (of_line and use.shape(node) is Shape.STEPS)

    for root in roots:
        visit(root)
    return [node for node, is_switch in found.items() if is_switch]


class Lines:
    """The line of each LINEAR node, and the value of each switch, at some times.

    A time within rounding of a step counts as that instant. So `floor(time / 0.1)` is 3 at the time 0.3.
    """

    def __init__(self, constants: Constants, times: Floats) -> None:
        self._constants, self._times = constants, times
        self._lines: dict[Expr, Line] = {}
        self.steps: dict[Expr, Floats] = {}  # the values of the switches that `settle` was given
        self._values = Enclosures(constants, times, times, self.steps)

    @np.errstate(all="ignore")
    def settle(self, switches: Sequence[Expr]) -> Mapping[Expr, Floats]:
        """Work out the values of these switches, inner ones first. A kink has none."""
        for node in switches:
            if isinstance(node, ir.Slot):
                self.steps[node] = np.searchsorted(node.starts, self._times * (1 + SAME_TIME), "right").astype(float)
            elif isinstance(node, ir.Call) and node.op not in _KINKS:
                (line,) = self.deciding(node)
                value = line.slope * self._times + line.intercept
                level = 0.0 if node.op in COMPARISONS else np.rint(value)
                value = np.where(np.abs(value - level) <= SAME_TIME * np.abs(line.slope * self._times), level, value)
                result = ARRAY_FUNCTIONS[node.op](*((value, 0.0) if node.op in COMPARISONS else (value,)))
                self.steps[node] = np.where(np.isnan(value), np.nan, result)
        return self.steps

    def deciding(self, switch: ir.Call) -> list[Line]:
        """The lines whose zeros are the switch's steps; or for `floor` and `ceil`, the line whose whole values are."""
        lines = list(map(self._line, switch.args))
        return [line - other for k, line in enumerate(lines) for other in lines[k + 1 :]] or lines

    def _line(self, node: Expr) -> Line:
        if node not in self._lines:
            slope, intercept, _ = np.broadcast_arrays(*self._coefficients(node), self._times)
            self._lines[node] = Line(slope, intercept)
        return self._lines[node]

    def _coefficients(self, node: Expr) -> tuple[Floats | float, Floats | float]:
        if self._constants.use.shape(node) < Shape.LINEAR:
            low, high = self._values.of(node)
            return 0.0, np.where(low == high, low, np.nan)
        if isinstance(node, ir.Require):
            return self._line(node.value)
        if not isinstance(node, ir.Call):
            return 1.0, 0.0
        lines = list(map(self._line, node.args))
        first, last = lines[0], lines[-1]
        match node.op:
            case Op.ADD | Op.NET:
                return reduce(np.add, (each.slope for each in lines)), reduce(
                    np.add, (each.intercept for each in lines)
                )
            case Op.NEG:
                return -first.slope, -first.intercept
            case Op.MUL:  # one of the two has no slope
                return first.slope * last.intercept + last.slope * first.intercept, first.intercept * last.intercept
            case Op.DIV:
                return first.slope / last.intercept, first.intercept / last.intercept
        return self._chosen(node.op, lines)

    def _chosen(self, op: Op, lines: list[Line]) -> Line:
        """The line that an IF, a PICK or a kink takes at each time."""
        if op in (Op.IF, Op.PICK):
            position, lines = lines[0].intercept, lines[1:]
            chosen = 1 - position if op is Op.IF else position - 1
        else:
            lines = [*lines, Line(-lines[0].slope, -lines[0].intercept)] if op is Op.ABS else lines
            values = [line.slope * self._times + line.intercept for line in lines]
            chosen = (np.argmin if op is Op.MIN else np.argmax)(values, axis=0)
        cases = [chosen == number for number in range(len(lines))]
        return Line(*(np.select(cases, field, np.nan) for field in zip(*lines, strict=True)))


def step_times(constants: Constants, switches: Sequence[Expr], cuts: Floats, most: int = MOST_STEPS) -> Floats:
    """Add to some rising cuts the steps of these switches that lie between the first and the last of them."""
    inner: list[Expr] = []
    for level in _by_depth(switches):
        lines = Lines(constants, (cuts[:-1] + cuts[1:]) / 2)
        lines.settle(inner)
        cuts = merged_cuts(cuts, np.concatenate([_steps_of(switch, lines, cuts, most) for switch in level]))
        inner += level
        if len(cuts) > most:
            raise TooManySteps
    return cuts


def _by_depth(switches: Sequence[Expr]) -> list[list[Expr]]:
    """Group the switches by how deep other switches are nested in them."""
    depths: dict[Expr, int] = {}
    levels: dict[int, list[Expr]] = {}
    for switch in switches:
        depths[switch] = max((depths[node] + 1 for node in ir.walk(switch) if node in depths), default=0)
        levels.setdefault(depths[switch], []).append(switch)
    return list(levels.values())


def merged_cuts(cuts: Floats, more: Floats) -> Floats:
    """Add those of `more` that lie between the first and the last cut, and are another instant than any cut."""
    more = np.unique(more[(more > cuts[0]) & (more < cuts[-1])])
    after = np.searchsorted(cuts, more)
    gaps = np.minimum.reduce([more - cuts[after - 1], cuts[after] - more, np.diff(more, prepend=-np.inf)])
    return np.union1d(cuts, more[gaps > SAME_TIME * more])


@np.errstate(all="ignore")
def _steps_of(switch: Expr, lines: Lines, cuts: Floats, most: int) -> Floats:
    """The steps of one switch, given its lines between the cuts."""
    if isinstance(switch, ir.Slot):
        return np.array(switch.starts)
    assert isinstance(switch, ir.Call)
    first, last = cuts[:-1], cuts[1:]
    if switch.op not in (Op.FLOOR, Op.CEIL):
        zeros = [-line.intercept / line.slope for line in lines.deciding(switch)]
        return np.concatenate([times[(first < times) & (times < last)] for times in zeros])
    ((slope, intercept),) = lines.deciding(switch)
    least, largest = np.sort([slope * first + intercept, slope * last + intercept], axis=0)
    counts = np.nan_to_num(np.ceil(largest) - np.floor(least) - 1).clip(0)
    if counts.sum() > most:
        raise TooManySteps
    owners = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return np.asarray((np.floor(least[owners]) + 1 + ranks - intercept[owners]) / slope[owners])
