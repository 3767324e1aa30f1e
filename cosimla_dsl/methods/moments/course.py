"""The time course of the means and the standard deviations of some expressions, from the moment equations."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.balls import LAST_DIGITS, Ball
from cosimla_dsl.methods.moments.deadlines import AtTimes
from cosimla_dsl.methods.moments.generator import allowance, generators
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.work import OverAllowanceError, at_most

_NOTHING = 1e-100  # an error that is allowed even for a curve that stays at 0


class Curves(NamedTuple):
    """The means and the variances. Each has its value, the ends of its interval and a 0, by time and by subject."""

    means: Floats
    variances: Floats
    equations: int


def curves(model: ir.Model, subjects: Sequence[ir.Expr], times: Sequence[float], rtol: float | None) -> Curves | None:
    """The curves at these rising times; or None, unless each is exact beside its own peak."""

    def is_sharp(table: Ball) -> Flags:
        allowed = min(rtol or EXACT_RTOL, EXACT_RTOL) * table.size.max(axis=1, keepdims=True)
        return table.radius <= np.maximum(allowed, _NOTHING)

    for generator in generators(model):
        with suppress(NotClosed, OverAllowanceError, OverflowError):
            with at_most(allowance(model, len(subjects))):
                rewards = list(map(generator.expand, subjects))
                generator.prove()
                first, second = (AtTimes(generator, kind, rewards, times) for kind in ("mean at", "variance at"))
            variances = second.solved(is_sharp)  # first, since they are the likelier to be out of reach
            if is_sharp(variances).all() and is_sharp(means := first.solved(is_sharp)).all():
                return Curves(_with_ends(means), _with_ends(variances).clip(min=0), second.equations)
    return None


def _with_ends(table: Ball) -> Floats:
    values, errors = table.middle.T, (table.radius + LAST_DIGITS * table.size * (table.radius > 0)).T
    return np.array([values, values - errors, values + errors, np.zeros(values.shape)])
