"""Prints what one step adds to a path's sums."""

import math
from collections.abc import Callable, Container, Sequence
from functools import cached_property
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen import sums
from cosimla_dsl.codegen.printer import Printed, Printer
from cosimla_dsl.codegen.race import print_elapsed, print_race
from cosimla_dsl.codegen.sums import Horizon, Sum
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Type
from cosimla_dsl.runtime import lanes

SURVIVAL_COLUMN, KILLED_COLUMN, TIME_COLUMN = range(3)


class FlowRange(NamedTuple):
    """The rules from `first` to `stop`, whose weights are added up: a row of `runtime.rules.FLOW`."""

    first: int
    stop: int
    channel: int  # 0 for their weights, k for the derivative by the k-th parameter


@immutable
class Request:
    """What the measures that share a horizon ask of each path."""

    horizon: Horizon
    sums: tuple[Sum, ...] = ()
    labels: tuple[tuple[Expr, ...], ...] = ()  # the expressions of each distribution

    @property
    def roots(self) -> list[Expr]:
        """The expressions that the tally computes."""
        until = [self.horizon.until] if self.horizon.until else []
        return [*self.sums, *until, *(expr for pair in self.labels for expr in pair)]

    @cached_property
    def nodes(self) -> list[Expr]:
        return list(ir.walk(*self.roots))

    @cached_property
    def params(self) -> list[ir.Param]:
        """The parameters with derivatives, in the order of their channels."""
        return list(dict.fromkeys(node.param for node in self.nodes if isinstance(node, sums.Score)))

    @cached_property
    def columns(self) -> dict[Sum, int]:
        """The place of each sum among those that a path reports."""
        params, found = self.params, [node for node in self.nodes if isinstance(node, Sum)]
        columns = {sums.SURVIVAL: SURVIVAL_COLUMN, sums.KILLED: KILLED_COLUMN, sums.TIME: TIME_COLUMN}
        columns |= {node: 3 + params.index(node.param) for node in found if isinstance(node, sums.Score)}
        own = [node for node in found if node.term]
        return columns | {node: 3 + len(params) + k for k, node in enumerate(own)}

    @property
    def factors_at_end(self) -> list[tuple[int, int]]:
        """For each column, the two by which it is multiplied when its path is recorded. -1 stands for none."""
        columns = self.columns
        factors = dict.fromkeys(sorted(columns.values()), (-1, -1))
        for node, column in columns.items():
            if isinstance(node, sums.AtEnd):
                factors[column] = SURVIVAL_COLUMN, columns[node.score] if node.score else -1
        return list(factors.values())

    def flow_ranges(self, model: ir.Model) -> list[FlowRange]:
        """The ranges of rules whose total weight, or its derivative, the tally reads."""
        params = self.params
        ranges = [FlowRange(0, len(model.rules), channel) for channel in range(1, len(params) + 1)]
        for node in self.nodes:
            if isinstance(node, ir.Flow | ir.FlowSlope):
                ranges.append(FlowRange(node.first, node.stop, 0))
            if isinstance(node, ir.FlowSlope):
                ranges.append(FlowRange(node.first, node.stop, params.index(node.param) + 1))
        return list(dict.fromkeys(ranges))


@immutable
class Tally:
    """A printed tally, for the templates."""

    lines: list[str]
    stores: dict[int, str]  # new values, by row of the lane
    stopped: str | None  # the flag that says that the target is hit
    fault: str | None
    parts: list[list[str]]  # the same work in parts that run in turn, each of which stores its own results


def print_tally(
    printer: Printer,
    model: ir.Model,
    request: Request,
    total: str,
    flow: Callable[[FlowRange], str],
    skipped: Container[Sum] = (),
) -> Tally:
    """Print a state's holding time, and what it adds to each sum.

    `total` names the total weight of the state, and `flow` gives the name of the sum over a range of rules. The
    `skipped` sums keep their rows, and get nothing.
    """
    name, horizon, params, columns = printer.name, request.horizon, request.params, request.columns
    stores: dict[int, str] = {}
    faults: list[str | None] = []
    new_rows: dict[int, str] = {}  # the stores and the faults of the part that is being printed
    new_faults: list[str | None] = []

    def old(row: int) -> str:
        return name(f"from_bits(lane[{row}])")

    def slope_of_total(param: ir.Param) -> str:
        return flow(FlowRange(0, len(model.rules), params.index(param) + 1))

    def rate() -> str:
        # A state with no way out is a self-loop, at any rate.
        return name(f"select({total} > 0.0, {total}, 1.0)")

    def slope_of_exit(param: ir.Param, discount_slope: float) -> str:
        """The derivative of log(q + d), for the rate q of the state and the discount d."""
        if not horizon.discount:
            return name(f"{slope_of_total(param)} / {rate()}")
        discount, slope = (printer.operand(each, Type.REAL).text for each in (horizon.discount, discount_slope))
        return name(f"({slope_of_total(param)} + {slope}) / ({rate()} + {discount})")

    def share(amount: str) -> str:
        return amount if model.continuous else name(f"{amount} / {rate()}")

    def resolve(leaf: Expr) -> Printed:
        if isinstance(leaf, ir.Flow):
            text = share(flow(FlowRange(leaf.first, leaf.stop, 0)))
        elif isinstance(leaf, ir.FlowSlope):
            text = flow(FlowRange(leaf.first, leaf.stop, params.index(leaf.param) + 1))
            if not model.continuous:
                # The quotient rule: (a / total)' = (a' - (a / total) total') / total.
                chance = share(flow(FlowRange(leaf.first, leaf.stop, 0)))
                text = share(name(f"{text} - {chance} * {slope_of_total(leaf.param)}"))
        elif isinstance(leaf, sums.Firing):
            fired = stores[lanes.FIRED]
            first, stop = (printer.operand(end, Type.REAL).text for end in (leaf.first, leaf.stop))
            text = name(f"select(({fired} >= {first}) & ({fired} < {stop}), 1.0, 0.0)")
        elif isinstance(leaf, sums.Hold):
            text = hold
            if leaf.param:
                text = (
                    name(f"-{slope_of_exit(leaf.param, leaf.discount_slope)} * {hold}") if model.continuous else "0.0"
                )
        elif isinstance(leaf, sums.Fading):
            # The share is q / (q + d), or in a dtmc exp(−d).
            text = printer.operand(-leaf.discount_slope, Type.REAL).text
            if model.continuous:
                discount = printer.operand(horizon.discount, Type.REAL).text
                text = name(
                    f"({slope_of_total(leaf.param)} * {discount} / {rate()} + {text}) / ({rate()} + {discount})"
                )
        else:
            assert isinstance(leaf, Sum)
            row = lanes.SURVIVAL + columns[leaf] * lanes.STRIDE
            if leaf.term:
                term = printer.real(leaf.term)
                new_rows[row] = name(f"{old(row)} + {term.text}") if leaf.adds else term.text
                new_faults.extend([term.fault, name(f"not abs({new_rows[row]}) < math.inf")])
            text = new_rows.get(row) or stores.get(row) or old(row)
        return Printed(text, Type.REAL)

    printer.resolve = resolve
    hold = name(f"1.0 / {rate()}") if model.continuous else "1.0"
    race = print_race(printer, total, hold) if model.has_clocks else None
    if race:
        hold = race.hold
        stores |= race.stores
    if race and model.timeline:
        stores[lanes.ELAPSED] = print_elapsed(printer, race)
    if horizon.discount and not race:  # under clocks, a method has to discount the real times by itself
        survival = old(lanes.SURVIVAL)
        if model.continuous:
            discount = printer.operand(horizon.discount, Type.REAL).text
            # Against a discount d, a state of rate q holds for 1 / (q + d), and a share q / (q + d) survives it.
            hold = name(f"{survival} / ({rate()} + {discount})")
            kept, lost = f"{hold} * {rate()}", f"{survival} / (1.0 + {rate()} / {discount})"
        else:
            hold = survival
            factors = math.exp(-horizon.discount), -math.expm1(-horizon.discount)
            kept, lost = (f"{survival} * {printer.operand(factor, Type.REAL).text}" for factor in factors)
        stores |= {lanes.SURVIVAL: name(kept), lanes.KILLED: name(f"{old(lanes.KILLED)} + {lost}")}
    stopped = printer.truth(horizon.until) if horizon.until else None
    if stopped:
        faults.append(stopped.fault)
        hold = name(f"select({stopped.text}, 0.0, {hold})")
        stores[lanes.KILLED] = name(f"select({stopped.text}, 1.0, 0.0)")
        stores[lanes.SURVIVAL] = name(f"1.0 - {stores[lanes.KILLED]}")
    if race:
        faults.append(printer.only_if(name(f"not {stopped.text}"), race.fault) if stopped else race.fault)
    stores |= {lanes.HOLD: hold, lanes.TIME: name(f"{old(lanes.TIME)} + {hold}")}
    lines, parts = list[str](), list[list[str]]()

    def end_part() -> None:
        own = printer.take_lines()
        lines.extend(own)
        parts.append([*own, *_storing(new_rows), *_signalling("FAULT", new_faults)])
        stores.update(new_rows)
        faults.extend(new_faults)
        new_rows.clear()
        new_faults.clear()

    # The sums may read the old values of these rows, so they are stored last. A fault overrules a stop.
    last_part = [*_storing(stores), *_signalling("FAULT", faults)]
    end_part()
    parts.append(_signalling("STOPPED", [stopped.text] if stopped else []))
    for wanted in request.sums:
        if wanted not in skipped:
            printer.term(wanted)
            end_part()
    for row, expr in _label_rows(printer.layout.labels, request.labels):
        label = printer.real(expr)
        new_rows[row] = name(f"{label.text} + 0.0")  # -0.0 and 0.0 are one value
        new_faults += [label.fault, name(f"not abs({label.text}) < math.inf")]
        end_part()
    fault = printer.any_of(faults)
    return Tally(lines + printer.take_lines(), stores, stopped.text if stopped else None, fault, [*parts, last_part])


def _storing(values: dict[int, str]) -> list[str]:
    """The lines that store these reals in their rows."""
    return [f"lane[{row}] = bits_of({value})" for row, value in values.items()]


def _signalling(signal: str, flags: Sequence[str | None]) -> list[str]:
    """The line that gives a signal where any of the flags holds; or no line, if none can."""
    condition = " | ".join(filter(None, flags))
    return [f"lane[SIGNAL] = select({condition}, {signal}, lane[SIGNAL])"] if condition else []


def _label_rows(first: int, labels: Sequence[Sequence[Expr]]) -> list[tuple[int, Expr]]:
    """Each expression of the distributions, with the row of the lane that gets its value."""
    return [(first + (2 * k + j) * lanes.STRIDE, expr) for k, pair in enumerate(labels) for j, expr in enumerate(pair)]
