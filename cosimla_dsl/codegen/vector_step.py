"""Prints a whole step of a small model without a branch, so that LLVM runs several paths in one instruction."""

from itertools import pairwise
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.printer import Printed
from cosimla_dsl.codegen.race import print_race
from cosimla_dsl.codegen.rule_tables import tilts_of
from cosimla_dsl.codegen.step_printer import StepPrinter
from cosimla_dsl.codegen.step_work import calls_library, draws_pay_off, lanes_work, vector_work
from cosimla_dsl.codegen.sums import when
from cosimla_dsl.codegen.tally import FlowRange, Request, print_tally
from cosimla_dsl.codegen.timetable import demands_of
from cosimla_dsl.codegen.vector_draws import DrawingLoop, called_laws, print_draws, untabled
from cosimla_dsl.codegen.vector_scores import can_score, print_draw_scores
from cosimla_dsl.codegen.vector_tilt import print_ratio, print_tilt
from cosimla_dsl.codegen.vector_updates import print_key_change, print_updates
from cosimla_dsl.ir import Type
from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.runtime import lanes

# Every rule is computed in every step, so beyond this the general step is as fast, and needs no compiling.
_MOST_RULES = 32
_MOST_VARIABLES = 32
_VARIABLES_PER_DRAW = 4  # more are allowed for each draw, which takes the general step as long as many variables
# With computed indices: the elements that they may change over all rules, and the rules. A wider step gains little
# with all its lanes, and takes several times as long as the general one with few.
_MOST_ELEMENTS, _MOST_RULES_IF_INDEXED = 64, 16
_MOST_NODES = 1500


def suits(model: ir.Model, request: Request, constants: Constants, tilted: bool) -> bool:
    """Whether the model is small and plain enough for a vectorised step."""
    if not 0 < len(model.rules) <= _MOST_RULES:
        return False
    draws_per_step = sum(len(rule.draws) for rule in model.rules) / len(model.rules)
    if len(model.variables) > _MOST_VARIABLES + _VARIABLES_PER_DRAW * draws_per_step:
        return False
    elements = sum(update.size for rule in model.rules for update in rule.updates if update.index)
    if elements and (elements > _MOST_ELEMENTS or len(model.rules) > _MOST_RULES_IF_INDEXED):
        return False
    if not _can_draw(model, request, constants):
        return False
    nodes = [*ir.walk(*_expressions(model, constants, tilted)), *request.nodes]
    is_short = len(nodes) * (1 + len(request.params)) <= _MOST_NODES
    return is_short and not any(isinstance(node, ir.Reduce) for node in nodes)


def step_work(model: ir.Model, request: Request, constants: Constants, tilted: bool) -> int:
    """The work of the vectorised step, in nanoseconds."""
    differentiated = [part for rule in model.rules for part in (rule.weight, *(draw.args[-1] for draw in rule.draws))]
    slopes = [derivative(part, param) for param in request.params for part in differentiated]
    expressions_work = lanes_work([*_expressions(model, constants, tilted), *slopes, *request.roots], constants, {})
    if called_laws(model, constants):  # the rule is chosen twice
        expressions_work += lanes_work(
            [part for rule in model.rules if not rule.clock for part in _rate_parts(rule)], constants, {}
        )
    tilts = len(tilts_of(model)) if tilted else 0
    weightings = 1 + len(request.params) + 2 * tilts  # a tilt is checked, then weighed
    return vector_work(model, expressions_work, weightings, untabled(model, constants))


def fills_vectors(model: ir.Model, request: Request, constants: Constants, tilted: bool) -> bool:
    """Whether idle lanes may fill the step's last vector. Clocks and library calls would serve them one by one."""
    roots = [*_expressions(model, constants, tilted), *request.roots]
    return not (model.has_clocks or calls_library(roots, constants))


def _expressions(model: ir.Model, constants: Constants, tilted: bool) -> list[ir.Expr]:
    """The model's expressions that every step computes."""
    roots = [expr for rule in model.rules for expr in (demands_of(rule) if rule.clock else _rate_parts(rule))]
    roots += [part for rule in model.rules for update in rule.updates for part in (update.value, update.index) if part]
    roots += [arg for draw in untabled(model, constants) for arg in draw.args]
    roots += [condition for condition in (model.truncation, model.regeneration) if condition]
    for tilts, until in tilts_of(model).values() if tilted else ():
        roots += [until, *filter(None, tilts)]
    return roots


def _rate_parts(rule: ir.Rule) -> tuple[ir.Expr, ...]:
    """What a step computes for a rule that has no clock."""
    return rule.guard, *((rule.thinning.ceiling, rule.thinning.accepted) if rule.thinning else (rule.weight,))


def _can_draw(model: ir.Model, request: Request, constants: Constants) -> bool:
    """Whether a vectorised step can make each draw, and gains by it.

    If it calls a law's kernel, no draw may read the time: the draws then come first, before the time has moved on.
    """
    draws = [draw for rule in model.rules for draw in rule.draws]
    if not all(can_score(draw, param) for param in request.params for draw in draws):
        return False
    if called_laws(model, constants) and ir.ELAPSED in ir.walk(*(arg for draw in draws for arg in draw.args)):
        return False
    have_room = all(len(law.signature) <= 2 for law in called_laws(model, constants))  # in the rows ARGUMENTS
    return have_room and draws_pay_off(model, untabled(model, constants), constants)


def print_step(
    printer: StepPrinter, model: ir.Model, request: Request, near: ir.Expr | None, tilted: bool
) -> dict[str, Any]:
    """The parts of the template `step`. `near` holds wherever a path may end."""
    name = printer.name
    draws_first = bool(called_laws(model, printer.constants))
    drawing = _print_drawing_loops(printer, model, tilted) if draws_first else []
    terms = _print_weights(printer, model)
    slopes = [[_guarded(printer, rule, derivative(rule.weight, p)) for rule in model.rules] for p in request.params]
    channels = [[term.text for term in channel] for channel in (terms, *slopes)]
    weights = channels[0]
    total = printer.total(weights)
    faults = _weight_faults(printer, model, terms, total)
    weighing = printer.take_lines()

    def flow(span: FlowRange) -> str:
        return printer.total(channels[span.channel][span.first : span.stop] or ["0.0"])

    tally = print_tally(printer, model, request, total, flow)
    tilt = print_tilt(printer, model, weights, total) if tilted else None
    fires = _print_choice(printer, model, tilt.weights if tilt else weights, tally.stores.get(lanes.FIRED))
    for number, rule in enumerate(model.rules):
        if rule.thinning:
            accepted = printer.truth(rule.thinning.accepted)
            faults.append(printer.only_if(fires[number], accepted.fault))
            fires[number] = name(f"{fires[number]} & {accepted.text}")
    vanishing = [term.fault for channel in slopes for term in channel]
    for number, channel in enumerate(channels[1:]):
        row = lanes.SCORES + number * lanes.STRIDE
        score = _print_score(printer, weights, channel, fires, vanishing)
        tally.stores[row] = name(f"from_bits(lane[{row}]) + {score}")
    if not draws_first:
        print_draws(printer, model, fires)
    if untabled(model, printer.constants):
        faults.append(printer.only_if(printer.any_of(fires) or "False", printer.afresh(f"lane[{lanes.FLAWED}] != 0")))
    moved = print_updates(printer, model, fires, faults)
    fault = printer.any_of([*faults, tilt.fault if tilt else None])
    if tally.stopped:
        fault = printer.only_if(name(f"not {tally.stopped}"), fault)
    fault = printer.any_of([fault, tally.fault])
    for number, param in enumerate(request.params):
        if score_of_draws := print_draw_scores(printer, model, param, fires):
            row, stays = lanes.SCORES + number * lanes.STRIDE, printer.any_of([tally.stopped, fault]) or "False"
            score = name(f"select({stays}, 0.0, {score_of_draws})")
            tally.stores[row] = name(f"{tally.stores[row]} + {score}")
            vanishing.append(name(f"not abs({score}) < math.inf"))
    flags = {"STOPPED": tally.stopped, "FAULT": fault, "VANISHES": printer.any_of(vanishing)}
    frozen, signal = printer.any_of(flags.values()) or "False", "DONE"
    for code, flag in flags.items():
        signal = name(f"select({flag}, {code}, {signal})") if flag else signal

    first = printer.layout.state
    state = {first + index * lanes.STRIDE: printer.unless(frozen, old, new) for index, (old, new) in moved.items()}
    if tilt:
        state |= print_ratio(printer, tilt, weights, fires, frozen)
    if fault and any(rule.draws for rule in model.rules):
        fired = printer.of_fired(fires, [str(number + 1) for number in range(len(fires))], "0")
        state[lanes.AT_FAULT] = name(f"select({fault}, {fired}, 0)")
    key = name(f"wrapping_add(lane[KEY], select({frozen}, 0, {print_key_change(printer, model, fires, moved)}))")
    moving = printer.take_lines()
    parts = {"prelude": printer.prelude, "weighing": weighing, "tally": tally, "moving": moving, "near": None}
    parts |= {"drawing": drawing, "demands": None}
    if model.has_clocks:
        printer.forget()
        parts |= {"demands": _print_demands(printer, model), "demanding": printer.take_lines()}
    elif near:
        printer.forget()
        holds = printer.truth(near)
        parts |= {"near": printer.any_of([holds.text, holds.fault]), "testing": printer.take_lines()}
    return parts | {"state": state, "key": key, "total": tally.stores.pop(lanes.TOTAL, total), "signal": signal}


def _print_weights(printer: StepPrinter, model: ir.Model) -> list[Printed]:
    nothing = Printed("0.0", Type.REAL)
    return [nothing if rule.clock else _guarded(printer, rule, rule.simulated_weight) for rule in model.rules]


def _print_drawing_loops(printer: StepPrinter, model: ir.Model, tilted: bool) -> list[DrawingLoop]:
    """Print the loops that make the draws. The first chooses the rule, as the main loop does again after it."""
    weights = [weight.text for weight in _print_weights(printer, model)]
    if tilted:
        weights = print_tilt(printer, model, weights, printer.total(weights)).weights
    ringing = print_race(printer, printer.total(weights), "0.0").stores[lanes.FIRED] if model.has_clocks else None
    return print_draws(printer, model, _print_choice(printer, model, weights, ringing))


def _weight_faults(printer: StepPrinter, model: ir.Model, weights: list[Printed], total: str) -> list[str | None]:
    """The flags that say that a weight is missing, negative or infinite, or that probabilities do not sum to 1."""
    name, faults = printer.name, [weight.fault for weight in weights]
    pairs = zip(weights, model.rules, strict=True)
    unchecked = [
        (weight, rule) for weight, rule in pairs if not (rule.clock or _is_sound(printer, rule.simulated_weight))
    ]
    if unchecked:
        intervals = Intervals(lambda index: domain(model.variables[index]))
        faults += (name(f"{weight.text} < 0.0") for weight, rule in unchecked if _may_be_negative(rule, intervals))
        faults.append(name(f"not {total} < math.inf"))
    if model.weights == "prob":
        faults.append(name(f"({total} > 0.0) & (abs({total} - 1.0) > {ir.PROBABILITY_SLACK})"))
    return faults


def _may_be_negative(rule: ir.Rule, intervals: Intervals) -> bool:
    return intervals.of(rule.simulated_weight)[0] < 0


def _print_choice(printer: StepPrinter, model: ir.Model, weights: list[str], ringing: str | None) -> list[str]:
    """For each rule, whether it fires. With clocks, `ringing` is the rule whose clock ends first, or -1."""
    name, limits = printer.name, printer.running_totals(weights)
    target = name(f"from_bits(lane[{lanes.UNIFORM}]) * {limits[-1]}")
    # The rule that fires is the first whose running total exceeds the target.
    fires = [name(f"{target} < {limit}") for limit in limits]
    fires[1:] = [name(f"{fire} ^ {earlier}") for earlier, fire in pairwise(fires)]
    if not ringing:
        return fires
    return [
        name(f"{ringing} == {number}.0" if rule.clock else f"{fire} & ({ringing} < 0.0)")
        for number, (rule, fire) in enumerate(zip(model.rules, fires, strict=True))
    ]


def _print_score(
    printer: StepPrinter, weights: list[str], slopes: list[str], fires: list[str], vanishing: list[str | None]
) -> str:
    """Print the derivative of the log-probability of the rule that fires.

    `vanishing` gains the flags that say that this derivative does not exist.
    """
    name = printer.name
    total, slope_of_total = (printer.total(terms) for terms in (weights, slopes))
    vanishing.append(name(f"not abs({slope_of_total}) < math.inf"))
    vanishing += (name(f"({weight} == 0.0) & ({slope} != 0.0)") for weight, slope in zip(weights, slopes, strict=True))
    weight, slope = printer.of_fired(fires, weights, "1.0"), printer.of_fired(fires, slopes, "0.0")
    own = name(f"{slope} / select({weight} > 0.0, {weight}, 1.0)")  # a rule with a clock has no weight
    score = name(f"{own} - {slope_of_total} / select({total} > 0.0, {total}, 1.0)")
    return name(f"select(abs({score}) <= {lanes.SCORE_ROUNDING!r} * abs({own}), 0.0, {score})")


def _print_demands(printer: StepPrinter, model: ir.Model) -> dict[int, str]:
    """The words for the rows that tell the event loop what the new state asks of the clocks."""
    name, words, changed, running = printer.name, {}, "0", []
    for number, rule in enumerate(rule for rule in model.rules if rule.clock):
        row, (copies, speed) = printer.layout.demands + 2 * number * lanes.STRIDE, demands_of(rule)
        wanted, rate = printer.whole(copies), printer.real(speed)
        fault = printer.any_of([wanted.fault, rate.fault])
        words[row] = name(f"select({fault}, -1, {wanted.text})") if fault else wanted.text
        words[row + lanes.STRIDE] = name(f"bits_of({rate.text})")
        differences = (name(f"{words[each]} != lane[{each}]") for each in (row, row + lanes.STRIDE))
        changed = name(f"{changed} | select({printer.any_of(differences)}, {1 << number}, 0)")
        running.append(name(f"{words[row]} != 0"))
    return words | {lanes.CHANGED: changed, lanes.MID_CYCLE: name(f"select({printer.any_of(running)}, 1, 0)")}


def _is_sound(printer: StepPrinter, weight: ir.Expr) -> bool:
    """Whether a weight is a valid constant, and so needs no check at run time."""
    value = printer.constants.value(weight) if weight in printer.constants else None
    return value is not None and 0 <= value < 1e300


def _guarded(printer: StepPrinter, rule: ir.Rule, value: ir.Expr) -> Printed:
    """Print a value where the rule's guard holds, and 0 elsewhere."""
    always = isinstance(rule.guard, ir.Const) and rule.guard.value
    return printer.real(value if always else when(rule.guard, value))
