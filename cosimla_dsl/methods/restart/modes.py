"""The modes of a chain: the core of each, a level that rises from one to another, and their long-run weights.

Cores and levels are made from samples, in the coordinates g(x) = log(1 + x). The logarithm of a product of counts is
about linear in them, and a change from 0 to 5 counts as much as one from 80 to 500.
"""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import plus, times, when
from cosimla_dsl.ir import Call, Expr, Op, Type
from cosimla_dsl.ir.rewriting import fitted
from cosimla_dsl.methods.context import Context

_CORE_SHARE = 0.7  # of a mode's states: enough that a path which has crossed is soon there, and no stray ones
_LEAST_SPREAD = 0.1  # of one unit of a variable: the least spread that it is taken to have
_LEAST_SEPARATION = 0.25  # standard deviations; a variable in which two modes differ by less adds only noise
_LEAST_RATE = 1e-300  # stands for a rate that no path has shown; 0 would leave the weights undefined


def modes_of(context: Context) -> list[Ints]:
    """Return typical states of each mode. The mode that the initial state leads to comes first."""
    pilot = context.structure.settled
    regions = [pilot.ranked[region] for region in context.structure.regions]
    pilots = [mode.pilot for mode in context.structure.landscape.modes]
    states, *others = (each.snapshots.reshape(-1, context.program.width) for each in (pilot, *pilots))
    within = [np.all((region.min(axis=0) <= states) & (states <= region.max(axis=0)), axis=1) for region in regions]
    return ([states[inside] for inside in within] or [states]) + others


class ModeGeometry:
    """The centre and the spread of each mode, in the coordinates g."""

    def __init__(self, model: ir.Model, modes: list[Ints]) -> None:
        origins = np.array([variable.low or 0 for variable in model.variables], float)
        self._coordinates = [_coordinate(number, variable) for number, variable in enumerate(model.variables)]
        self._points = [np.sign(states - origins) * np.log(1 + np.abs(states - origins)) for states in modes]
        self._centres = [points.mean(axis=0) for points in self._points]
        floors = [_LEAST_SPREAD * np.exp(-np.abs(centre)) for centre in self._centres]
        self._spreads = [np.hypot(each.std(axis=0), floor) for each, floor in zip(self._points, floors, strict=True)]

    def core(self, mode: int) -> Expr:
        """Return the condition that a state is as near to the mode's centre as most of the mode's own states."""
        centre, spread = self._centres[mode], self._spreads[mode]
        radius = np.quantile(np.sum(((self._points[mode] - centre) / spread) ** 2, axis=1), _CORE_SHARE)
        scores = [
            times(plus(coordinate, fitted(-middle)), fitted(1 / width))
            for coordinate, middle, width in zip(self._coordinates, centre, spread, strict=True)
        ]
        distance = plus(*(times(score, score) for score in scores))
        return Call(Type.BOOL, Op.LE, (distance, fitted(radius * (1 + ir.PROBABILITY_SLACK))))

    def level(self, source: int, target: int) -> Expr:
        """Return the projection of a state on the line between the two centres, capped at the target's centre."""
        direction = self._centres[target] - self._centres[source]
        gaps = np.abs(direction) / np.minimum(self._spreads[source], self._spreads[target])
        direction = direction * (gaps >= min(_LEAST_SEPARATION, gaps.max()))
        terms = [times(fitted(slope), each) for slope, each in zip(direction, self._coordinates, strict=True)]
        return Call(Type.REAL, Op.MIN, (plus(*terms), fitted(np.sum(direction * self._centres[target]))))


def _coordinate(number: int, variable: ir.Variable) -> Expr:
    """Return g of the variable's distance from its lower bound. With no bound, it is sign(x) · g(|x|)."""
    value = ir.Var(Type.INT, number)
    if variable.low is not None:
        return Call(Type.REAL, Op.LOG, (plus(value, fitted(1 - variable.low)),))
    size = Call(Type.REAL, Op.LOG, (plus(Call(Type.INT, Op.ABS, (value,)), fitted(1)),))
    return when(Call(Type.BOOL, Op.LT, (value, fitted(0))), Call(Type.REAL, Op.NEG, (size,)), size)


def stationary(rates: Floats) -> Floats:
    """Return the stationary law of each matrix of rates in a stack, by the GTH algorithm, which never subtracts."""
    rates, count = np.maximum(rates, _LEAST_RATE), rates.shape[-1]
    for last in range(count - 1, 0, -1):
        leaving = rates[..., last, :last].sum(axis=-1, keepdims=True)
        rates[..., :last, :last] += rates[..., :last, last, None] * (rates[..., last, :last] / leaving)[..., None, :]
        rates[..., :last, last] /= leaving
    law = np.zeros(rates.shape[:-1])
    law[..., 0] = 1.0
    for state in range(1, count):
        law[..., state] = np.sum(law[..., :state] * rates[..., :state, state], axis=-1)
        law /= law.sum(axis=-1, keepdims=True)
    return law
