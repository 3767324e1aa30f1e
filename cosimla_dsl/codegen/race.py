"""Prints the race between the next clock and the rules that have rates."""

from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen.printer import Printed, Printer
from cosimla_dsl.runtime import lanes


class Race(NamedTuple):
    """The names of the race's results in the generated code."""

    hold: str
    fault: str  # the clocks could not be set
    stores: dict[int, str]  # new values, by row of the lane


def print_race(printer: Printer, total: str, mean_hold: str) -> Race:
    """Print which comes first, and how long the state holds. `total` names the sum of the rates.

    A lane in which no wait was drawn is being enumerated and not simulated. It stands for the exponential twin, and so
    holds for `mean_hold`. So does a lane in which nothing can happen.
    """
    name = printer.name
    draw, now, due, following = (
        name(f"from_bits(lane[{row}])") for row in (lanes.WAIT, lanes.NOW, lanes.DUE, lanes.NEXT)
    )
    drawn = name(f"{draw} > 0.0")
    moves = name(f"{drawn} & ({total} > 0.0)")
    wait = name(f"select({moves}, {draw} / {total}, math.inf)")
    gap = name(f"select({due} < {now}, 0.0, {due} - {now})")
    rings = name(f"{drawn} & ({gap} < {wait})")
    hold = name(f"select({rings}, {gap}, select({moves}, {wait}, {mean_hold}))")
    stores = {
        lanes.NOW: name(f"select({rings}, {due}, {now} + {hold})"),
        lanes.FIRED: name(f"select({rings}, {following}, -1.0)"),
        lanes.TOTAL: name(f"select({rings} | {moves}, 1.0, 0.0)"),  # from here on it tells only whether it is absorbed
    }
    return Race(hold, name(f"{due} != {due}"), stores)


def print_elapsed(printer: Printer, race: Race) -> str:
    """Print the time since the present piece of a timeline began, as it is after the race, and return its name.

    From here on the printer knows that time at the firing, and at a random moment of the stay before it. A reward at
    that moment, times the length of the stay, has the reward's integral as its mean.
    """
    name = printer.name
    before, chance, draw = (name(f"from_bits(lane[{row}])") for row in (lanes.ELAPSED, lanes.CHANCE, lanes.WAIT))
    stay = name(f"select({draw} > 0.0, {race.hold}, 0.0)")
    after = name(f"{before} + {stay}")
    printer.given[ir.ELAPSED] = Printed(after, ir.Type.REAL)
    printer.given[ir.SAMPLED] = Printed(name(f"{before} + {chance} * {stay}"), ir.Type.REAL)
    return name(f"select({race.stores[lanes.FIRED]} == 0.0, 0.0, {after})")  # the first rule ends a piece
