"""An elasticity from runs at p (1 ± h) and p (1 ± 2h).

The two central differences are extrapolated to h = 0. The interval holds all that the runs' own intervals allow, and
the gap between the two differences, which is three times the error of the finer one if the answer is smooth.
If the slopes to the left and right differ, as where two fixed times tie, it holds both.
The same is done for the logarithm of the answer, which bends far less if that is the chance of a rare event.
"""

import math
from collections.abc import Sequence

from cosimla_dsl.result import Estimate

OFFSETS = 1, -1, 2, -2  # of the runs, in steps h
_LEAST_STEP, _LARGEST_STEP = 1e-4, 0.05  # a smaller one gains nothing, and a larger one leaves the neighbourhood


def half_width(answer: Estimate) -> float:
    if answer.low is None or answer.high is None:
        return math.inf
    return max(answer.high - answer.value, answer.value - answer.low)


def step_for(error: float) -> float:
    """The relative step h at which the runs' relative error, divided by h, is about as large as that of the formula."""
    return float(min(max(error ** (1 / 3), _LEAST_STEP), _LARGEST_STEP))


def logarithms(runs: Sequence[Estimate]) -> list[Estimate] | None:
    """The logarithms of the answers' sizes; or None, unless all their intervals are on one side of 0."""
    sign = math.copysign(1.0, runs[0].value)
    ends = [sorted((sign * (run.low or 0.0), sign * run.value, sign * (run.high or 0.0))) for run in runs]
    if min(low for low, _, _ in ends) <= 0:
        return None
    return [Estimate("estimate", math.log(value), math.log(low), math.log(high), 0.0) for low, value, high in ends]


def scaled_slope(runs: Sequence[Estimate], step: float) -> tuple[float, float]:
    """p dX/dp and its error, from the answer itself and then those at the `OFFSETS`."""
    _, above, below, far_above, far_below = runs
    fine, coarse = (above.value - below.value) / (2 * step), (far_above.value - far_below.value) / (4 * step)
    fine_error = (half_width(above) + half_width(below)) / (2 * step)
    coarse_error = (half_width(far_above) + half_width(far_below)) / (4 * step)
    return (4 * fine - coarse) / 3, (4 * fine_error + coarse_error) / 3 + abs(fine - coarse) + _corner(runs) / step


def _corner(runs: Sequence[Estimate]) -> float:
    """Half the gap between the slopes to the left and right, times h, as far as the runs' errors do not explain it."""
    weighted = list(zip((1.5, -1.0, -1.0, 0.25, 0.25), runs, strict=True))
    gap = abs(sum(weight * run.value for weight, run in weighted))
    return max(gap - sum(abs(weight) * half_width(run) for weight, run in weighted), 0.0)
