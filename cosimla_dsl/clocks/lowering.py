"""Rewrites a model with clocks as a `ctmc` with the same answers, by phases or by ticks, where that can be done."""

from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.clocks.endless import without_endless_clocks
from cosimla_dsl.clocks.phases import loses_a_branch, with_exponentials, with_phases
from cosimla_dsl.clocks.ticks import Obstacle, with_ticks
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.ranges import Box, reachable_box
from cosimla_dsl.ir.solutions import volume

_MOST_PHASE_GROWTH = 1e5  # the factor by which phases may multiply the states, if simulation could do without them
# Ticks pay if a truncation set can hold them. Else they only make more steps, each of which reads every rule.
_VARIABLES_WITH_TICKS, _FEW_TICKS = 6, 256


def lowered(
    model: ir.Model,
    memoryless: Sequence[ir.Measure],
    against_ticks: str,
    can_simulate: bool,
    wants_rows: bool,
    max_states: int,
) -> tuple[ir.Model, str]:
    """The model without clocks, and how it was made; or else with them, and what stands in the way, if anything.

    The `memoryless` measures exist only without clocks. A method that `can_simulate` clocks gets a rewritten model only
    if that is not too large. Ticks are tried only if it `wants_rows`, and there is no reason `against_ticks`.
    """
    for node in (node for node in memoryless if node.wrt):
        _check_branches(model, node)
    model = without_endless_clocks(with_exponentials(model))
    if not model.has_clocks:
        return model, "exponential clocks are rates"
    phased, growth = with_phases(model, reachable_box(model))
    for node in memoryless:
        if phased.has_clocks or node.plain.kind == "next":  # a change of phase would count as a jump
            raise _no_such_measure(node, phased if phased.has_clocks else model)
    affordable = growth <= _MOST_PHASE_GROWTH or not can_simulate
    if not phased.has_clocks and (affordable or memoryless):
        return phased, "the clocks are phases of a ctmc"
    if against_ticks or not wants_rows:
        return model, against_ticks
    for candidate in [model, phased] if affordable and phased is not model else [model]:
        try:
            counted = with_ticks(candidate, box := reachable_box(candidate))
        except Obstacle as error:
            obstacle = str(error)
            continue
        if not can_simulate or _ticks_pay(counted, box, max_states):
            return counted, "one clock runs at a time, so its rows are exact"
        obstacle = "exact rows would be too many"
    return model, obstacle


def has_only_phases(model: ir.Model) -> bool:
    """Whether every clock can be written as exponential phases."""
    model = with_exponentials(model)
    return not (model.has_clocks and with_phases(model, reachable_box(model))[0].has_clocks)


def _check_branches(model: ir.Model, node: ir.Measure) -> None:
    for rule in model.rules:
        if rule.clock and loses_a_branch(rule.clock, node.args[1]):
            raise CosimlaError(
                f"there is no derivative here: a branch of rule `{rule.name}` has no weight, or another's mean",
                node.span,
                "take the derivative at a value a little way off",
            )


def _ticks_pay(model: ir.Model, box: Box, max_states: int) -> bool:
    """Whether the chain with ticks fits, or has few enough variables and ticks for a truncation set to help."""
    if not model.ticks or volume(box) * ((model.variables[-1].high or 0) + 1) <= max_states:
        return True
    means = [each.uniformisation_rate * each.rule.clock.law.mean(each.args) for each in model.ticks if each.rule.clock]
    return len(box) <= _VARIABLES_WITH_TICKS and max(means) <= _FEW_TICKS


def _no_such_measure(node: ir.Measure, model: ir.Model) -> CosimlaError:
    rule = next(rule for rule in model.rules if rule.clock)
    phases = (
        "" if node.plain.kind == "next" else "; the others need `exponential`, `erlang` or `hyperexponential` times"
    )
    return CosimlaError(
        f"there is no `{node.function}` with the clock of rule `{rule.name}`",
        node.span,
        "any law allows `discounted`; and `mean`, `variance`, `distribution`, `total` and `reach`, also with a time "
        f"bound{phases}",
    )
