"""Prints the draws of a vectorised step.

A draw with an alias table, or a categorical one, is printed in full. For any other, a loop over the lanes computes the
arguments, and a kernel of `runtime.lane_draws` then draws for all lanes. Those loops come before the step's main one.
"""

from collections.abc import Sequence
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen.alias import alias_table, print_look_up
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.step_printer import StepPrinter
from cosimla_dsl.ir.laws import COUNT_LAWS
from cosimla_dsl.ir.laws.counts import Categorical, CountLaw
from cosimla_dsl.runtime.lanes import ARGUMENTS, CHOSEN, FLAWED, SAMPLERS, STRIDE, WANTED

Draws = dict[int, ir.Draw]  # by the number of the rule: draws that have the same place in their rules


class DrawingLoop(NamedTuple):
    """A loop over the lanes, and the call of a law's kernel that follows it."""

    lines: list[str]
    law: str
    sampler: int  # where the lanes hold the kernel's address
    row: int  # for the outcomes


def untabled(model: ir.Model, constants: Constants) -> list[ir.Draw]:
    """The draws that no alias table can serve."""
    return [draw for rule in model.rules for draw in rule.draws if not alias_table(draw, constants)]


def called_laws(model: ir.Model, constants: Constants) -> tuple[type[CountLaw], ...]:
    """The laws whose kernels the step calls. The row SAMPLERS has their addresses in this order."""
    used = {draw.law for draw in untabled(model, constants)} - {Categorical}
    return tuple(law for law in COUNT_LAWS.values() if law in used)


def print_draws(printer: StepPrinter, model: ir.Model, fires: Sequence[str]) -> list[DrawingLoop]:
    """Put the draws of the rule that fires into the lane. Its row FLAWED says whether a law has refused its arguments.

    The lines after the last call of a kernel stay with the printer.
    """
    laws, loops = called_laws(model, printer.constants), list[DrawingLoop]()
    if untabled(model, printer.constants):
        chosen = printer.of_fired(fires, [str(number) for number in range(len(fires))], "-1")
        printer.lines += [f"lane[{CHOSEN}] = {chosen}", f"lane[{FLAWED}] = 0"]

    def firing(draws: Draws) -> list[str]:
        return [printer.name(f"lane[{CHOSEN}] == {number}") if loops else fires[number] for number in draws]

    for depth in range(max(len(rule.draws) for rule in model.rules)):
        row = printer.layout.drawn + depth * STRIDE
        draws = {number: rule.draws[depth] for number, rule in enumerate(model.rules) if depth < len(rule.draws)}
        tabled = {number: draw for number, draw in draws.items() if alias_table(draw, printer.constants)}
        if tabled:  # this sets every lane, so it comes first
            printer.lines.append(f"lane[{row}] = {print_look_up(printer, list(tabled.values()), firing(tabled))}")
        for law in (Categorical, *laws):
            own = {number: draw for number, draw in draws.items() if draw.law is law and number not in tabled}
            if own and law is Categorical:
                for draw, fire in zip(own.values(), firing(own), strict=True):
                    _print_categorical(printer, draw, fire, row)
            elif own:
                _print_arguments(printer, list(own.values()), firing(own))
                place = laws.index(law)
                loops.append(DrawingLoop(printer.take_lines(), laws[place].name, SAMPLERS + place, row))
                printer.forget()
    return loops


def _print_arguments(printer: StepPrinter, draws: Sequence[ir.Draw], fires: Sequence[str]) -> None:
    """Give a law's kernel the arguments of the draw that is made. One with no value is a NaN, which no law allows."""
    for place, args in enumerate(zip(*(draw.args for draw in draws), strict=True)):
        first, *others = (printer.real_or_nan(arg) for arg in args)
        printer.lines.append(
            f"lane[{ARGUMENTS + place * STRIDE}] = bits_of({printer.of_fired(fires[1:], others, first)})"
        )
    printer.lines.append(f"lane[{WANTED}] = select({printer.any_of(fires)}, 1, 0)")


def _print_categorical(printer: StepPrinter, draw: ir.Draw, fire: str, row: int) -> None:
    """Draw the first outcome whose running total of weights exceeds a random share of their sum."""
    name, weights = printer.name, [printer.real_or_nan(arg) for arg in draw.args]
    *limits, total = printer.running_totals(weights)
    target = printer.afresh(f"next_uniform(lane) * {total}")
    outcome = printer.total(["1", *(name(f"select({limit} <= {target}, 1, 0)") for limit in limits)])
    bad_total = name(f"not (({total} > 0.0) & ({total} < math.inf))")
    flawed = printer.any_of([bad_total, *(name(f"{weight} < 0.0") for weight in weights)])
    printer.lines.append(f"lane[{row}] = select({fire}, {outcome}, lane[{row}])")
    printer.lines.append(f"lane[{FLAWED}] = lane[{FLAWED}] | select({fire} & {flawed}, 1, 0)")
