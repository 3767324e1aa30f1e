"""The modes of a chain: the core of each, and a level that rises from one to another.

Both are made from samples, in the coordinates g(x) = log(1 + x). Rates that are products of counts are linear in them,
and a change from 0 to 5 counts as much as one from 500 to 80.
"""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import plus, times, when
from cosimla_dsl.ir import Call, Expr, Op, Type
from cosimla_dsl.methods.context import Context

_IN_THE_CORE = 0.7  # of a mode's states: so many that a path which has crossed is soon there, and no stray ones
_GRAIN = 0.1  # of one unit of a variable: the least spread that it is taken to have
_APART = 0.25  # standard deviations; a variable in which two modes differ by less adds only noise to their level


def modes_of(context: Context) -> list[Ints]:
    """Typical states of each place where the chain stays, the initial one first."""
    pilot = context.structure.settled
    regions = [pilot.ranked[region] for region in context.structure.regions]
    pilots = [mode.pilot for mode in context.structure.landscape.modes]
    states, *others = (each.snapshots.reshape(-1, context.program.width) for each in (pilot, *pilots))
    within = [np.all((region.min(axis=0) <= states) & (states <= region.max(axis=0)), axis=1) for region in regions]
    return ([states[inside] for inside in within] or [states]) + others


class Valleys:
    def __init__(self, model: ir.Model, modes: list[Ints]) -> None:
        self._origins = np.array([variable.low or 0 for variable in model.variables], float)
        self._coordinates = [_coordinate(number, variable) for number, variable in enumerate(model.variables)]
        self._points = [self._scaled(states) for states in modes]
        self._centres = [points.mean(axis=0) for points in self._points]
        grains = [_GRAIN * np.exp(-np.abs(centre)) for centre in self._centres]
        self._spreads = [np.hypot(each.std(axis=0), grain) for each, grain in zip(self._points, grains, strict=True)]

    def core(self, mode: int) -> Expr:
        """Holds in the states that are as near to the mode's centre as most of its own."""
        centre, spread = self._centres[mode], self._spreads[mode]
        radius = np.quantile(np.sum(((self._points[mode] - centre) / spread) ** 2, axis=1), _IN_THE_CORE)
        scores = [
            times(plus(coordinate, _number(-middle)), _number(1 / width))
            for coordinate, middle, width in zip(self._coordinates, centre, spread, strict=True)
        ]
        distance = plus(*(times(score, score) for score in scores))
        return Call(Type.BOOL, Op.LE, (distance, _number(radius * (1 + ir.PROBABILITY_SLACK))))

    def level(self, source: int, target: int) -> Expr:
        """The projection on the line between the two centres, up to the target's."""
        direction = self._centres[target] - self._centres[source]
        gaps = np.abs(direction) / np.minimum(self._spreads[source], self._spreads[target])
        direction = direction * (gaps >= min(_APART, gaps.max()))
        terms = [times(_number(slope), each) for slope, each in zip(direction, self._coordinates, strict=True)]
        return Call(Type.REAL, Op.MIN, (plus(*terms), _number(np.sum(direction * self._centres[target]))))

    def _scaled(self, states: Ints) -> Floats:
        offsets = states - self._origins
        return np.asarray(np.sign(offsets) * np.log(1 + np.abs(offsets)))


def _coordinate(number: int, variable: ir.Variable) -> Expr:
    """g of the variable's distance from its lower bound; or with none, from 0 and with its sign."""
    value = ir.Var(Type.INT, number)
    if variable.low is not None:
        return _log(plus(value, _number(1 - variable.low)))
    size = _log(plus(Call(Type.INT, Op.ABS, (value,)), _number(1)))
    return when(Call(Type.BOOL, Op.LT, (value, _number(0))), Call(Type.REAL, Op.NEG, (size,)), size)


def _log(expr: Expr) -> Expr:
    return Call(Type.REAL, Op.LOG, (expr,))


def _number(value: float) -> Expr:
    """A parameter, so that other values need no new code."""
    return ir.Param(Type.REAL, "fitted", float(value))
