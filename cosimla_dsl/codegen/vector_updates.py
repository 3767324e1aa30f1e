"""Prints the updates of a vectorised step. One with a computed index is printed for each element that it may change."""

from collections import defaultdict
from itertools import combinations

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.rule_tables import merged_updates
from cosimla_dsl.codegen.step_printer import StepPrinter
from cosimla_dsl.ir import Type
from cosimla_dsl.runtime.hash_table import keys_of, multipliers

Faults = list[str | None]  # flags, each of which says that the step has no meaning
Changes = list[tuple[str, ir.Update]]  # the updates that may change one variable, each after the flag that it does


def print_updates(
    printer: StepPrinter, model: ir.Model, fires: list[str], faults: Faults
) -> dict[int, tuple[str, str]]:
    """The old and new value of each variable that some rule changes. `faults` gains the flags of bad updates."""
    name, moved, counts = printer.name, {}, []
    for index, changes in sorted(_print_changes(printer, model, fires, faults).items()):
        old = printer.whole(ir.Var(Type.INT, index)).text
        new = _print_new_value(printer, index, changes, faults)
        low, high = model.variables[index].low, model.variables[index].high
        if low == 0:
            counts.append(new)
        for bound, beyond in ((low or None, "<"), (high, ">")):
            if bound is not None:
                faults.append(name(f"{new} {beyond} {printer.operand(bound, Type.INT).text}"))
        moved[index] = old, new
    if counts:
        faults.append(name(f"({' | '.join(counts)}) < 0"))  # one test of all their sign bits
    return moved


def _print_changes(printer: StepPrinter, model: ir.Model, fires: list[str], faults: Faults) -> dict[int, Changes]:
    """Print which updates apply to which variables."""
    name, changes = printer.name, defaultdict[int, Changes](list)
    for fire, rule in zip(fires, model.rules, strict=True):
        updates = merged_updates(rule)
        for update in updates:
            faults.append(printer.only_if(fire, printer.whole(update.value).fault))
            if not update.index:
                changes[update.first].append((fire, update))
                continue
            position = printer.whole(update.index)
            outside = name(f"({position.text} < 1) | ({position.text} > {update.size})")
            faults.append(printer.only_if(fire, printer.any_of([position.fault, outside])))
            for element, variable in enumerate(update.written, 1):
                changes[variable].append((name(f"{fire} & ({position.text} == {element})"), update))
        for one, other in combinations(updates, 2):
            if not (one.adds and other.adds) and set(one.written) & set(other.written):
                faults.append(name(f"{fire} & ({_print_variable(printer, one)} == {_print_variable(printer, other)})"))
    return changes


def _print_variable(printer: StepPrinter, update: ir.Update) -> str:
    """Print the number of the variable that an update changes."""
    if not update.index:
        return str(update.first)
    return printer.name(f"wrapping_add({printer.whole(update.index).text}, {update.first - 1})")


def _print_new_value(printer: StepPrinter, index: int, changes: Changes, faults: Faults) -> str:
    """Print a variable's value after those of the changes that apply."""
    name, variable = printer.name, ir.Var(Type.INT, index)
    new, increment, is_modest = printer.whole(variable).text, "0", printer.constants.is_modest(variable)

    def add(first: str, second: str) -> str:
        if not is_modest:
            faults.append(name(f"add_overflows({first}, {second})"))
        return name(f"wrapping_add({first}, {second})")

    for applies, update in changes:
        value = printer.whole(update.value).text
        if not update.adds:
            new = name(f"select({applies}, {value}, {new})")
        elif update.index and increment != "0":  # an earlier update of its rule may add to the same element
            increment = add(increment, name(f"select({applies}, {value}, 0)"))
        else:
            increment = name(f"select({applies}, {value}, {increment})")
    return new if increment == "0" else add(new, increment)


def print_key_change(printer: StepPrinter, model: ir.Model, fires: list[str], moved: dict[int, tuple[str, str]]) -> str:
    """What the step adds to the state's hash. AVX2 cannot multiply words, so constant steps are multiplied here."""
    name, factors = printer.name, multipliers(len(model.variables))
    steps = np.zeros((len(fires), len(factors)), np.int64)
    varying = set[int]()
    for number, rule in enumerate(model.rules):
        for update in merged_updates(rule):
            if update.adds and not update.index and printer.constants.is_small_literal(update.value):
                steps[number, update.first] = printer.constants.whole(update.value) or 0
            else:
                varying.update(update.written)
    steps[:, list(varying)] = 0
    change = printer.of_fired(fires, [f"({key})" for key in keys_of(steps)], "0")
    for index in sorted(varying):
        old, new = moved[index]
        step = name(f"wrapping_add({new}, wrapping_mul({old}, -1))")
        change = name(f"wrapping_add({change}, wrapping_mul({step}, {factors[index]}))")
    return change
