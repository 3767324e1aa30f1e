"""Prints a whole step of a small model without a branch, so that LLVM runs several paths in one instruction."""

from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.codegen.printer import Printer, Term
from cosimla_dsl.codegen.rule_tables import merged_updates
from cosimla_dsl.codegen.sums import when
from cosimla_dsl.codegen.tally import FlowRange, Request, print_tally
from cosimla_dsl.codegen.timetable import demands_of
from cosimla_dsl.ir import Type
from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import multipliers

# Every rule is computed in every step, so beyond this the general step is as fast, and needs no compiling.
_MOST_RULES = 32
_MOST_VARIABLES = 32
_MOST_NODES = 1500


def suits(model: ir.Model, request: Request) -> bool:
    if not 0 < len(model.rules) <= _MOST_RULES or len(model.variables) > _MOST_VARIABLES:
        return False
    updates = [update for rule in model.rules for update in rule.updates]
    if any(rule.draws for rule in model.rules) or any(update.index for update in updates):
        return False
    roots = [expr for rule in model.rules for expr in (demands_of(rule) if rule.clock else (rule.guard, rule.weight))]
    roots += [condition for condition in (model.truncation, model.regeneration) if condition]
    nodes = [*ir.walk(*roots, *(update.value for update in updates)), *request.nodes]
    return len(nodes) * (1 + len(request.params)) <= _MOST_NODES and not any(
        isinstance(node, ir.Reduce) for node in nodes
    )


def print_step(printer: Printer, model: ir.Model, request: Request, near: ir.Expr | None) -> dict[str, Any]:
    """The parts of the template `step`. `near` holds wherever a path may end."""
    name = printer.name
    terms = [Term("0.0", Type.REAL) if rule.clock else _guarded(printer, rule, rule.weight) for rule in model.rules]
    slopes = [[_guarded(printer, rule, derivative(rule.weight, p)) for rule in model.rules] for p in request.params]
    channels = [[term.text for term in channel] for channel in (terms, *slopes)]
    weights = channels[0]
    limits = list(accumulate(weights, lambda a, b: name(f"{a} + {b}")))
    total = limits[-1]
    faults = [term.fault for term in terms]
    pairs = zip(weights, model.rules, strict=True)
    doubtful = [weight for weight, rule in pairs if not (rule.clock or _is_sound(printer, rule.weight))]
    if doubtful:
        faults += [*(name(f"{weight} < 0.0") for weight in doubtful), name(f"not {total} < math.inf")]
    if model.weights == "prob":
        faults.append(name(f"({total} > 0.0) & (abs({total} - 1.0) > {ir.PROBABILITY_SLACK})"))
    weighing = printer.take_lines()

    def flow(span: FlowRange) -> str:
        return reduce(lambda a, b: name(f"{a} + {b}"), channels[span.channel][span.first : span.stop] or ["0.0"])

    tally = print_tally(printer, model, request, total, flow)
    target = name(f"from_bits(lane[{lanes.UNIFORM}]) * {total}")
    # The rule that fires is the first whose running total exceeds the target.
    fires = [name(f"{target} < {limit}") for limit in limits]
    fires[1:] = [name(f"{fire} > {earlier}") for earlier, fire in pairwise(fires)]
    if fired := tally.stores.get(lanes.FIRED):
        fires = [
            name(f"{fired} == {number}.0" if rule.clock else f"{fire} & ({fired} < 0.0)")
            for number, (rule, fire) in enumerate(zip(model.rules, fires, strict=True))
        ]
    vanishing: list[str | None] = [term.fault for channel in slopes for term in channel]
    for channel in range(1, len(channels)):
        weight, slope, slope_of_total = "1.0", "0.0", flow(FlowRange(0, len(weights), channel))
        vanishing.append(name(f"not abs({slope_of_total}) < math.inf"))
        for fire, own_weight, own_slope in zip(fires, weights, channels[channel], strict=True):
            weight, slope = (
                name(f"select({fire}, {own_weight}, {weight})"),
                name(f"select({fire}, {own_slope}, {slope})"),
            )
            vanishing.append(name(f"({own_weight} == 0.0) & ({own_slope} != 0.0)"))
        row = lanes.SCORES + (channel - 1) * lanes.STRIDE
        score = f"{slope} / {weight} - {slope_of_total} / select({total} > 0.0, {total}, 1.0)"
        tally.stores[row] = name(f"from_bits(lane[{row}]) + ({score})")
    moved = _print_updates(printer, model, fires, faults)
    fault = printer.any_of(faults)
    if tally.stopped:
        fault = printer.only_if(name(f"not {tally.stopped}"), fault)
    fault = printer.any_of([fault, tally.fault])
    flags = {"STOPPED": tally.stopped, "FAULT": fault, "VANISHES": printer.any_of(vanishing)}
    frozen, signal = printer.any_of(flags.values()), "DONE"
    for code, flag in flags.items():
        signal = name(f"select({flag}, {code}, {signal})") if flag else signal
    state, key = {}, f"lane[{lanes.KEY}]"
    for index, (old, new) in moved.items():
        kept = state[printer.layout.state + index * lanes.STRIDE] = name(f"select({frozen}, {old}, {new})")
        change = f"wrapping_add({kept}, wrapping_mul({old}, -1))"
        key = name(f"wrapping_add({key}, wrapping_mul({change}, {multipliers(len(model.variables))[index]}))")
    moving = printer.take_lines()
    parts = {"prelude": printer.prelude, "weighing": weighing, "tally": tally, "moving": moving, "near": None}
    parts["demands"] = None
    if model.has_clocks:
        printer.forget()
        parts |= {"demands": _print_demands(printer, model), "demanding": printer.take_lines()}
    elif near:
        printer.forget()
        holds = printer.truth(near)
        parts |= {"near": printer.any_of([holds.text, holds.fault]), "testing": printer.take_lines()}
    return parts | {"state": state, "key": key, "total": tally.stores.pop(lanes.TOTAL, total), "signal": signal}


def _print_demands(printer: Printer, model: ir.Model) -> dict[int, str]:
    """The words for the rows that tell the event loop what the new state asks of the clocks."""
    name, words, changed, running = printer.name, {}, "0", []
    for number, rule in enumerate(rule for rule in model.rules if rule.clock):
        row, (copies, speed) = printer.layout.demands + 2 * number * lanes.STRIDE, demands_of(rule)
        wanted, pace = printer.whole(copies), printer.real(speed)
        fault = printer.any_of([wanted.fault, pace.fault])
        words[row] = name(f"select({fault}, -1, {wanted.text})") if fault else wanted.text
        words[row + lanes.STRIDE] = name(f"bits_of({pace.text})")
        differences = (name(f"{words[each]} != lane[{each}]") for each in (row, row + lanes.STRIDE))
        changed = name(f"{changed} | select({printer.any_of(differences)}, {1 << number}, 0)")
        running.append(name(f"{words[row]} != 0"))
    return words | {lanes.CHANGED: changed, lanes.WORN: name(f"select({printer.any_of(running)}, 1, 0)")}


def _is_sound(printer: Printer, weight: ir.Expr) -> bool:
    """A constant weight is checked once, here. Only a wrong one changes the code."""
    value = printer.constants.value(weight) if weight in printer.constants else None
    return value is not None and 0 <= value < 1e300


def _guarded(printer: Printer, rule: ir.Rule, value: ir.Expr) -> Term:
    always = isinstance(rule.guard, ir.Const) and rule.guard.value
    return printer.real(value if always else when(rule.guard, value))


def _print_updates(
    printer: Printer, model: ir.Model, fires: list[str], faults: list[str | None]
) -> dict[int, tuple[str, str]]:
    """The old and new value of each variable that some rule changes."""
    name = printer.name
    updates = [(fire, update) for fire, rule in zip(fires, model.rules, strict=True) for update in merged_updates(rule)]
    moved = {}
    for index in sorted({update.first for _, update in updates}):
        old = new = printer.whole(ir.Var(Type.INT, index)).text
        increment = "0"
        for fire, update in updates:
            if update.first == index:
                value = printer.whole(update.value)
                faults.append(printer.only_if(fire, value.fault))
                if update.adds:
                    increment = name(f"select({fire}, {value.text}, {increment})")
                else:
                    new = name(f"select({fire}, {value.text}, {new})")
        if increment != "0":
            if not printer.constants.is_modest(ir.Var(Type.INT, index)):
                faults.append(name(f"add_overflows({new}, {increment})"))
            new = name(f"wrapping_add({new}, {increment})")
        for bound, beyond in ((model.variables[index].low, "<"), (model.variables[index].high, ">")):
            if bound is not None:
                faults.append(name(f"{new} {beyond} {printer.operand(bound, Type.INT).text}"))
        moved[index] = old, new
    return moved
