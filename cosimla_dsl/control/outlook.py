"""What a progress line says of a run: the estimate that is furthest from its goal, and the work that is left."""

import math
from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.control.answers import answer
from cosimla_dsl.control.controller import Action, Aim, Decision, Standing
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.result import Estimate
from cosimla_dsl.result.digits import rounded


def headline(estimates: Sequence[QueryEstimate], model: ir.Model) -> str:
    """The estimate that is furthest from its goal, as text. It is empty until some query has a number."""
    numbers = [each for each in estimates if each.presentable and not each.is_law and not math.isnan(each.value)]
    if not numbers:
        return ""
    worst = max(numbers, key=lambda each: each.width / (each.goal or 1.0))
    shown = answer(worst, model)
    assert isinstance(shown, Estimate)
    return " ".join([worst.query.name, "=", *rounded(shown)]).rstrip()


def steps_ahead(aim: Aim, now: Standing, decision: Decision) -> float:
    """About how many more steps the run will take, this decision included. Infinite if that cannot be told yet."""
    left = max(min(aim.budget - now.spent, now.in_time), 0.0)
    if aim.fixed_paths or decision.action is Action.PROBE:
        return math.inf
    if aim.fixed_steps:
        return left
    if decision.action is Action.EXTEND:
        return decision.steps - now.size
    # A sample that is too short to be the answer is followed by a fresh one.
    return min(decision.steps + now.needed * (decision.steps < now.needed), left)
