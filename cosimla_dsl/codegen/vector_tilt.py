"""Prints importance sampling for the vectorised step, as `runtime.tilts` does it for the general one."""

from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen.rule_tables import tilts_of
from cosimla_dsl.codegen.step_printer import StepPrinter
from cosimla_dsl.runtime import lanes


class TiltedWeights(NamedTuple):
    """The names of a tilt's results in the generated code."""

    weights: list[str]  # those by which the rule is chosen; in a lane with no tilt, they are the rules' own
    in_force: str  # the lane's next TILTED
    fault: str | None


def print_tilt(printer: StepPrinter, model: ir.Model, own_weights: list[str], total: str) -> TiltedWeights:
    """Print the tilted weights, and whether the tilt goes on. `total` names the sum of the rules' own weights."""
    name, weights, in_force = printer.name, list(own_weights), "0"
    faults: list[str | None] = []
    for kind, (tilts, until) in tilts_of(model).items():
        applies = name(f"(lane[{lanes.TILTED}] == {kind}) & ({total} > 0.0)")
        ended = printer.truth(until)
        faults.append(printer.only_if(applies, ended.fault))
        goes_on = name(f"{applies} & (not {ended.text})")
        in_force = name(f"select({goes_on}, {kind}, {in_force})")
        for number, tilt in enumerate(tilts):
            if tilt:
                is_used, weight = name(f"{goes_on} & ({own_weights[number]} > 0.0)"), printer.real(tilt)
                is_bad = printer.any_of([weight.fault, name(f"not {weight.text} > 0.0")])
                faults.append(printer.only_if(is_used, is_bad))
                weights[number] = name(f"select({is_used}, {weight.text}, {weights[number]})")
    faults.append(name(f"not {printer.total(weights)} < math.inf"))
    return TiltedWeights(weights, in_force, printer.any_of(faults))


def print_ratio(
    printer: StepPrinter, tilt: TiltedWeights, own_weights: list[str], fires: list[str], frozen: str
) -> dict[int, str]:
    """Print the new words of the lane's likelihood ratio and its tilt, by row. A `frozen` lane keeps both."""
    name = printer.name
    own, tilted = (printer.of_fired(fires, weights, "1.0") for weights in (own_weights, tilt.weights))
    factor = name(f"({own} / {printer.total(own_weights)}) / ({tilted} / {printer.total(tilt.weights)})")
    factor = name(f"select(({tilt.in_force} == 0) | {frozen}, 1.0, {factor})")
    return {
        lanes.RATIO: name(f"bits_of(from_bits(lane[{lanes.RATIO}]) * {factor})"),
        lanes.TILTED: printer.unless(frozen, f"lane[{lanes.TILTED}]", tilt.in_force),
    }
