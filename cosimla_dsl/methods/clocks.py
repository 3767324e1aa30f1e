"""Chooses how a model's clocks are solved: as phases, by exact rows, or by simulating them."""

import math
from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.clocks.phases import loses_a_branch, with_exponentials, with_phases
from cosimla_dsl.clocks.ticks import Obstacle, with_ticks
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.ranges import Box, reachable_box
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.methods.estimator import Estimator
from cosimla_dsl.options import Options

_OF_ANY_LAW = "mean", "variance", "distribution", "total", "reach"  # also with a deadline
_MOST_GROWTH = 1e5  # the factor by which phases may multiply the states, if simulation could do without them
# Ticks pay if a truncation set can hold them. Else they only make more steps, each of which reads every rule.
_FEW_VARIABLES, _FEW_TICKS = 6, 256


def lowered(
    model: ir.Model, nodes: Sequence[ir.Measure], estimator: type[Estimator], options: Options
) -> tuple[ir.Model, str]:
    """A model with the same answers to these measures, on which the estimator can work; and how it was made."""
    for node in (node for node in nodes if node.kind == "derivative"):
        _check_branches(model, node)
    model = with_exponentials(model)
    if not model.has_clocks:
        return model, "exponential clocks are rates"
    box = reachable_box(model)
    phased, growth = with_phases(model, box)
    others = [node for node in nodes if node.kind.split()[0] not in _OF_ANY_LAW]
    for node in others:
        if phased.has_clocks or node.kind == "next":
            raise _no_such_measure(node, phased if phased.has_clocks else model)
    affordable = growth <= _MOST_GROWTH or not estimator.runs_clocks
    if not phased.has_clocks and (affordable or others):
        return phased, "the clocks are phases of a ctmc"
    obstacle = "a measure has a deadline" if nodes[0].is_timed else None
    if not obstacle and (estimator.prefers_rows or not estimator.runs_clocks):
        for candidate in [model, phased][: 1 + (affordable and phased is not model)]:
            try:
                counted = with_ticks(candidate, own_box := reachable_box(candidate))
            except Obstacle as error:
                obstacle = str(error)
                continue
            if not estimator.runs_clocks or _pays(counted, own_box, options):
                return counted, "one clock runs at a time, so its rows are exact"
            obstacle = "exact rows would be too many"
    _check_simulation(nodes[0], estimator, options, obstacle)
    return model, "the clocks are simulated" + (f", because {obstacle}" if obstacle else "")


def _check_branches(model: ir.Model, node: ir.Measure) -> None:
    for rule in model.rules:
        if rule.clock and loses_a_branch(rule.clock, node.args[1]):
            raise CosimlaError(
                f"there is no derivative here: a branch of rule `{rule.name}` has no weight, or another's mean",
                node.span,
                "take the derivative at a value a little way off",
            )


def _pays(model: ir.Model, box: Box, options: Options) -> bool:
    if not model.ticks or volume(box) * ((model.variables[-1].high or 0) + 1) <= options.max_states:
        return True
    means = (each.pace * each.rule.clock.law.mean(each.args) for each in model.ticks if each.rule.clock)
    return len(box) <= _FEW_VARIABLES and max(means, default=math.inf) <= _FEW_TICKS


def _no_such_measure(node: ir.Measure, model: ir.Model) -> CosimlaError:
    rule = next(rule for rule in model.rules if rule.clock)
    phases = "" if node.kind == "next" else "; the others need `exponential`, `erlang` or `hyperexponential` times"
    return CosimlaError(
        f"there is no `{node.kind}` with the clock of rule `{rule.name}`",
        node.span,
        f"any law allows `mean`, `variance`, `distribution`, `total` and `reach`, also with a time bound{phases}",
    )


def _check_simulation(node: ir.Measure, estimator: type[Estimator], options: Options, obstacle: str | None) -> None:
    able = "simulation and multilevel" if node.is_timed else "semi-regen, regen, time-average and multilevel"
    if not estimator.runs_clocks:
        raise CosimlaError(
            f"--estimator {options.estimator} needs exact rows, and this model has none: {obstacle}",
            node.span,
            f"--estimator auto, {able} simulate clocks",
        )
    if options.low_bias == "plug-in":
        raise CosimlaError("--low-bias plug-in needs a `bias`, which clocks do not have", hint="its other forms work")
