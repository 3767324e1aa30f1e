"""Estimates from the rules how fast the stationary law falls off far out along a variable x.

Both kinds of tail come from the root θ of E[exp(θ Δg)] = 1, with the other variables at typical values.

- With g = x the tail is geometric: P(X > x) falls like exp(−θx).
- With g = log x, the function x^θ has no drift. If θ is the same at two very different distances, the tail is a power:
  P(X > x) ~ x^−b, where b is θ plus the power of x in the rate at which x changes by a fixed share.

With a target, the law is that of the chain which starts afresh there. So a move into the target is a fall to g = −∞.
"""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.ranges import Box, may_hold
from cosimla_dsl.runtime.hash_table import distinct
from cosimla_dsl.structure.moves import Moves, list_moves
from cosimla_dsl.structure.pilot import spaced

_MOST_RAYS = 64  # unbounded sides of variables that are examined; a model with more usually has many alike
POWER_ACCURACY = 0.05  # the accuracy of the power b
_POWER_DISTANCES = 2**20, 2**30  # so far out that only the leading terms of the rates count
_POWER_DISTANCES_WITH_DRAWS = 2**10, 2**14  # nearer, since the outcomes of a draw may grow in number with x
_POWER_STATES = 8  # typical values of the other variables
_SAME_POWER = 0.2  # the most by which the logarithms of θ at the two distances may differ
_GEOMETRIC_DISTANCES = [2**k for k in range(14, 3, -1)]  # the furthest at which the reward does not overflow is used
_GEOMETRIC_STATES = 64  # typical values of the other variables; their mean drift must be about right


class PowerTail(NamedTuple):
    """A tail P(X > x) ~ x^−b."""

    variable: str
    power: float  # b
    memory: float  # the time that x takes to halve grows like this power of x
    growth: Floats  # for each of a path's sums, the power of x in its reward


class GeometricTail(NamedTuple):
    """A tail P(X > x) ~ exp(−θx)."""

    variable: str
    decay: float  # θ, or a little less
    growth: Floats  # for each of a path's sums, the γ for which its reward grows like exp(γx)


def power_tails(program: Program, model: ir.Model, typical: Ints, until: ir.Expr | None = None) -> list[PowerTail]:
    """Find the variables whose stationary law falls off like a power."""
    nearer, further = _POWER_DISTANCES_WITH_DRAWS if any(rule.draws for rule in model.rules) else _POWER_DISTANCES
    log_ratio = math.log(further / nearer)
    typical = _short_of(until, typical)
    base = typical[np.linspace(0, len(typical) - 1, _POWER_STATES).astype(int)]
    tails = []
    for variable, sign in _unbounded_sides(model):
        if until and _target_bars(program, until, base, variable, sign):
            continue
        near = _scaling_at(program, base, variable, sign * nearer, until)
        far = near and _scaling_at(program, base, variable, sign * further, until)
        if near and far and abs(math.log(far.root / near.root)) < _SAME_POWER:
            rate_power = math.log(far.rate / near.rate) / log_ratio
            growth = _growth(near.rewards, far.rewards, log_ratio, from_zero=1.0)
            name = model.variables[variable].name
            tails.append(PowerTail(name, far.root + rate_power, max(-rate_power, 0.0), growth))
    return tails


def geometric_tails(
    program: Program, model: ir.Model, typical: Ints, until: ir.Expr | None = None
) -> list[GeometricTail]:
    """Find the variables that drift back from far out, with the exponent of each one's tail."""
    base, tails = spaced(_short_of(until, typical), _GEOMETRIC_STATES), []
    for variable, sign in _unbounded_sides(model):
        if until and _target_bars(program, until, base, variable, sign):
            continue
        others = distinct(np.where(np.arange(program.width) == variable, 0, base))  # each setting of them counts once
        if not _moves_at(program, others, variable, base[0, variable] + sign * _GEOMETRIC_DISTANCES[-1], until):
            continue  # draws that are too wide to list here would be so at each distance, and every try is slow
        for distance in _GEOMETRIC_DISTANCES:
            value, span = base[0, variable] + sign * distance, distance // 8  # a reward's growth is taken over the span
            far = _moves_at(program, others, variable, value, until)
            near = far and _moves_at(program, others, variable, value - sign * span, until)
            if far and near:
                changes = np.where(_hits_target(until, far), -np.inf, sign * far.steps_in(variable))
                if decay := far.cramer_root(changes):
                    growth = _growth(np.abs(near.sums).sum(axis=0), np.abs(far.sums).sum(axis=0), span, from_zero=0.0)
                    tails.append(GeometricTail(model.variables[variable].name, decay, growth))
                break
    return tails


class _Scaling(NamedTuple):
    """How the chain moves on the scale of log x, at one value of x."""

    root: float  # the θ at which x^θ has no drift
    rate: float  # at which x changes by a fixed share
    rewards: Floats  # the size of each sum, per unit of time


def _scaling_at(program: Program, base: Ints, variable: int, value: int, until: ir.Expr | None) -> _Scaling | None:
    """Measure the scaling where the variable has this value. Return None if no moderate power of it is driftless."""
    if not (moves := _moves_at(program, base, variable, value, until)):
        return None
    shares = np.where(_hits_target(until, moves), -1.0, np.maximum(moves.steps_in(variable) / value, -1.0))
    # If x has no drift and cannot halve at once, the others are more likely out of balance than the tail a power.
    has_drift = abs(moves.expected(shares).mean()) > POWER_ACCURACY * moves.expected(shares**2).mean()
    if not (has_drift or (shares <= -1 / 2).any()):
        return None
    with np.errstate(divide="ignore"):  # a fall to 0 changes log x by −∞
        root = moves.cramer_root(np.log1p(shares))
    rate = float(np.mean(moves.expected(np.minimum(shares**2, 1.0)) / moves.holds))
    return _Scaling(root, rate, np.abs(moves.sums / moves.holds[:, None]).mean(axis=0)) if root else None


def _growth(near: Floats, far: Floats, distance: float, from_zero: float) -> Floats:
    """Return the slope of each reward's logarithm over a distance; `from_zero` for one that is 0 only at its start."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log(far / near) / distance, nan=0.0, neginf=0.0, posinf=from_zero)


def _moves_at(program: Program, base: Ints, variable: int, value: int, until: ir.Expr | None) -> Moves | None:
    """List the moves from these states with one variable set to a value. Return None if a state has none."""
    states = base.copy()
    states[:, variable] = value
    moves = list_moves(program, states, in_full=until is not None)
    return moves if moves.listed.all() and moves.holds.all() else None


def _short_of(until: ir.Expr | None, typical: Ints) -> Ints:
    """Return the typical states in which the target does not hold. If it holds in all of them, return them all."""
    goes_on = ~_at_target(until, typical)
    return typical[goes_on] if goes_on.any() else typical


def _target_bars(program: Program, until: ir.Expr, base: Ints, variable: int, sign: int) -> bool:
    """Whether the target lies further out from each of these states, and the variable moves there one by one."""
    for state in base.tolist():
        box: Box = [(value, value) for value in state]
        box[variable] = (state[variable], math.inf) if sign > 0 else (-math.inf, state[variable])
        if not may_hold(until, box):
            return False
    return bool((sign * list_moves(program, base, in_full=False).steps_in(variable) <= 1).all())


def _hits_target(until: ir.Expr | None, moves: Moves) -> Flags:
    """Whether each move leads to the target."""
    return _at_target(until, moves.ends) if until else np.zeros(len(moves.chances), np.bool_)


def _at_target(until: ir.Expr | None, states: Ints) -> Flags:
    """Whether the target holds in each state. The list is halved until the ranges of its variables decide that."""
    if not (until and len(states)):
        return np.zeros(len(states), np.bool_)
    box: Box = list(zip(states.min(axis=0).tolist(), states.max(axis=0).tolist(), strict=True))
    is_certain = not may_hold(call(ir.Op.NOT, until), box)
    if is_certain or len(states) == 1 or not may_hold(until, box):
        return np.full(len(states), is_certain)
    return np.concatenate([_at_target(until, half) for half in np.array_split(states, 2)])


def _unbounded_sides(model: ir.Model) -> list[tuple[int, int]]:
    """List the variables that have no bound, or a sample of them, each with the sign of its open side."""
    sides = [(k, 1) for k, variable in enumerate(model.variables) if variable.high is None]
    sides += [(k, -1) for k, variable in enumerate(model.variables) if variable.low is None]
    return sides[:: len(sides) // _MOST_RAYS + 1]
