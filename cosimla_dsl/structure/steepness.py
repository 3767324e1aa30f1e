"""Whether a reward is far larger in remote states than its typical values suggest."""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.structure.pilot import spaced

# Under a geometric tail, a power up to this has most of its mean within the states that a short run meets.
_MOST_DEGREE = 4
_TYPICAL_STATES, _DIRECTIONS = 512, 32  # the interpreter reads each of these
_HALVINGS = 16  # of the way to a remote state, at each of which the reward is read


def is_steep(model: ir.Model, reward: ir.Expr, typical: Ints, remote: Ints) -> bool:
    """Whether the reward outgrows a low power of the distance, on the way from the typical states to remote ones.

    Rewards and distances are both measured in their standard deviations over the typical states.
    """
    typical = spaced(typical, _TYPICAL_STATES)
    centre, usual = typical.mean(axis=0), _values(model, reward, typical)
    moves = (spaced(remote, _DIRECTIONS) - centre)[:, None] * 0.5 ** np.arange(_HALVINGS)[:, None]
    states = np.unique(np.rint(centre + moves.reshape(-1, len(centre))).astype(np.int64), axis=0)
    distances = (np.abs(states - centre) / (typical.std(axis=0) + 1)).sum(axis=1)
    excess = np.abs(_values(model, reward, states) - np.nanmean(usual))
    return bool(np.any(excess > np.nanstd(usual) * (2 + distances) ** _MOST_DEGREE))


def _values(model: ir.Model, reward: ir.Expr, states: Ints) -> Floats:
    """The reward in each state. It is infinite where it overflows, and NaN where it has no value."""

    def value(state: list[int]) -> float:
        try:
            return float(evaluate(model, reward, tuple(state)))
        except Fault as fault:
            return math.inf if fault.overflow else math.nan

    return np.array([value(state) for state in states.tolist()])
