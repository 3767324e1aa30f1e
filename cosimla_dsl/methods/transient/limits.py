"""How much a window may cost, before the rest is left to paths."""

from __future__ import annotations

import math
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.estimate import DEFAULT_RTOL
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.methods.context import Context, too_many_for_exact
from cosimla_dsl.methods.transient.window import Window
from cosimla_dsl.options import Options
from cosimla_dsl.simulation.budget import CORES, SECOND

# Work, by the tolerance. Paths reach a loose one in seconds, and a tight one never.
_LOOSE, _LOOSE_WORK, _USUAL_WORK, _TIGHT_WORK = 1e-3, 5 * SECOND, 15 * SECOND, 120 * SECOND
_WITHOUT_PATHS = 600 * SECOND  # where nothing else can answer
_SHARE_OF_TIME = 0.4  # of --seconds
_MOST_NUMBERS = 1 << 25  # states and exits, times variables: about half a gigabyte in all
_FINITE_ROOM = 8  # times as many, for a chain that is sure to fit


class Limits(NamedTuple):
    work: float  # of one pass
    states: int
    numbers: int

    @classmethod
    def of(cls, context: Context, alone: bool = False) -> Limits:
        """A window that is `alone` has no paths to fall back on."""
        options, rtol = context.options, relative_goal(context.options)
        work = _LOOSE_WORK if rtol >= _LOOSE else _USUAL_WORK if rtol >= DEFAULT_RTOL else _TIGHT_WORK
        work = max(_WITHOUT_PATHS if alone else work, (options.max_steps or 0) * context.step_work / CORES)
        if options.seconds:
            work = options.seconds * SECOND * (1.0 if alone else _SHARE_OF_TIME)
        room = _FINITE_ROOM if fits(context.model, options) else 1
        return cls(work, options.max_states, room * _MOST_NUMBERS)


def relative_goal(options: Options) -> float:
    """With only --atol, values are taken to be near 1."""
    return min(options.rtol or options.atol or DEFAULT_RTOL, 1.0)


def fits(model: ir.Model, options: Options) -> bool:
    """Whether the domains alone show that a window can hold every state."""
    return bool(volume([domain(variable) for variable in model.variables]) <= options.max_states)


def last_finite(times: list[float]) -> float:
    return max((time for time in times if time < math.inf), default=0.0)


LEAST_LEAK = 1e-280  # below this, underflow loses more than the window does


def given_window(context: Context, cut: float) -> Window | None:
    """The projection onto all states under `exact`, or onto the model's truncation set. None if it is free to grow."""
    estimator, limit, truncation = context.options.estimator, context.options.max_states, context.model.truncation
    if estimator == "auto" or not (estimator == "exact" or truncation):
        return None
    window = Window(context.compiled, cut, context.seeds, "all" if estimator == "exact" else "truncation")
    context.log.progress("enumerating", None)
    if window.fill(limit):
        return window
    if estimator == "exact" or not truncation:
        raise too_many_for_exact(limit)
    raise CosimlaError(
        f"the truncation set has more than {limit:,} states; it must be finite, and fit",
        truncation.span,
        "bound every variable, raise --max-states, or leave the set out",
    )
