"""Takes `time` out of a model, for one group of measures; or says why those measures have no meaning in it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import times
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import FALSE, ONE, TRUE, ZERO, call, substituted
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.rewriting import rewritten_rule
from cosimla_dsl.ir.time_use import rule_expressions
from cosimla_dsl.timeline.clocked import Clocked
from cosimla_dsl.timeline.counted import WholeSteps, counted
from cosimla_dsl.timeline.enclosures import Constants
from cosimla_dsl.timeline.pieces import Cutter, Ending, Pieces
from cosimla_dsl.timeline.steps import MOST_STEPS, SAME_TIME, TooManySteps, switches_in, without_remainders

_LONG_RUN = "mean", "variance", "distribution", "tavc", "bias", "derivative"
_ONLY_IN_STEPS = "tavc", "bias", "next"  # these need a generator that never changes
_LAST_EXPONENT = 37.0  # exp(−37) is below the rounding of 1
_END = "end by the discount"  # the name of the rule of `with_an_end`. No user's rule can have it


def with_plain_measures(model: ir.Model, nodes: Sequence[ir.Measure]) -> tuple[ir.Model, list[ir.Measure]]:
    """Rewrite the measures of a model in continuous time as the few kinds that its methods know.

    A discount becomes a rule that ends the path.
    """
    for node in nodes:
        if node.wrt and not node.is_timed:
            message = "in a model that depends on `time`, only a measure with a deadline has a `derivative`"
            raise CosimlaError(message, node.span, "give it a time with `at` or `within`; or sweep the parameter")
        if node.plain.kind in _ONLY_IN_STEPS:
            raise CosimlaError(
                f"there is no `{node.plain.kind}` in a model that depends on `time`",
                node.span,
                "it allows `mean`, `variance`, `distribution`, `total`, `reach` and `discounted`",
            )
        if node.kind == "distribution" and any(map(Constants().use.is_smooth, node.args)):
            hint = "use `time` in steps, as in `floor(time)`; or ask `at` a time"
            raise CosimlaError("this takes a continuum of values, so it has no `distribution`", node.span, hint)
    if nodes and nodes[0].kind == "discounted":
        return with_an_end(model, nodes)
    return model, list(nodes)


def without_time(model: ir.Model, nodes: Sequence[ir.Measure]) -> tuple[ir.Model, list[ir.Measure]]:
    """The model that the kernels run, and the measures in its terms."""
    constants = Constants()
    deadlines = np.array([_deadline(node, constants) for node in nodes if node.is_timed])
    if model.continuous:
        model, nodes = _in_one_form(model, nodes, constants)
    try:
        model, pieces = _cut(model, nodes, constants, deadlines)
    except TooManySteps:
        hint = _if_it_repeats(model)
        message = f"`time` makes more than {MOST_STEPS:,} steps in the time that is asked for"
        raise CosimlaError(message, nodes[0].span if nodes else None, hint) from None
    model = replace(model, warnings=_warnings(model, nodes, pieces))
    if not model.continuous:
        return counted(model, nodes, pieces, constants)
    latest = float(deadlines[deadlines < math.inf].max(initial=0.0))
    clocked = Clocked(model, pieces, constants, latest, {node.wrt for node in nodes if node.wrt})
    return clocked.model(nodes), list(map(clocked.measure, nodes))


def _cut(
    model: ir.Model, nodes: Sequence[ir.Measure], constants: Constants, deadlines: Floats
) -> tuple[ir.Model, Pieces]:
    """The pieces, and the model with a firing at each step of time that may enable a `now` rule."""
    if not (follower := next((rule for rule in model.rules if rule.follows_time), None)):
        return model, _pieces(model, nodes, constants, deadlines)

    def firing_at(times: Iterable[float]) -> ir.Model:
        timed = replace(follower, at=tuple(times))
        return replace(model, rules=tuple(timed if rule is follower else rule for rule in model.rules))

    first = _pieces(firing_at(()), nodes, constants, deadlines)
    timed = firing_at(first.changes_of(switches_in(list(rule_expressions(follower)), constants.use)).tolist())
    if first.ending is Ending.UNKNOWN:  # the last of these firings must not pass for the end of all change
        return timed, Cutter(timed, [arg for node in nodes for arg in node.args], constants).endless()
    return timed, _pieces(timed, nodes, constants, deadlines)


def _pieces(model: ir.Model, nodes: Sequence[ir.Measure], constants: Constants, deadlines: Floats) -> Pieces:
    """Cut as much of time as the measures can see."""
    cutter = (Cutter if model.continuous else WholeSteps)(
        model, [arg for node in nodes for arg in node.args], constants
    )
    is_bounded = np.isfinite(deadlines).sum() == len(nodes) > 0
    openings = [constants.value(node.args[-2]) for node in nodes if node.plain.kind == "reach within"]
    finite = np.append(deadlines[deadlines < math.inf], openings)
    if model.period and not (is_bounded and finite.max() * (1 + SAME_TIME) < model.period):
        pieces = cutter.repeating(model.period, finite)
    elif is_bounded:
        pieces = cutter.up_to(finite)
    elif resting := cutter.resting(finite):
        pieces = resting
    elif endless := [node for node in nodes if node.kind in _LONG_RUN]:
        raise CosimlaError(
            f"this `{endless[0].kind}` is about the long run, but `time` never stops having an effect, and the model "
            "has no period",
            endless[0].span,
            f"{_if_it_repeats(model)}; or ask for `mean(f at t)` or `mean(f within t)`"
            + " with `--query`, or for a time course with `--times 0:10:11`" * model.is_sbml,
        )
    else:
        pieces = cutter.endless()
    if model.continuous and math.inf in deadlines and pieces.ending is not Ending.RESTS:
        message = f"this `{nodes[0].function}` needs a last time, since `time` never stops having an effect"
        raise CosimlaError(message, nodes[0].span, "give a finite time after `within`")
    return pieces


def _deadline(node: ir.Measure, constants: Constants) -> float:
    return 1.0 if node.plain.kind == "next" else constants.value(node.args[-1])


def _if_it_repeats(model: ir.Model) -> str:
    """The hint that tells how to give the model a period."""
    kind = "dtmc" if not model.continuous else "gsmp" if model.has_clocks else "ctmc"
    header = f"`{kind} {model.name} period P`"
    if model.is_sbml:
        return f"if it repeats, save the output of `--emit chain` as a .chain file, and begin that with {header}"
    return f"if it repeats, write {header}"


def _warnings(model: ir.Model, nodes: Sequence[ir.Measure], pieces: Pieces) -> tuple[str, ...]:
    """Warn if the long run rests on the last value of a schedule, which was probably meant to repeat."""
    parts = ir.walk(*nodes, *(part for rule in model.rules for part in rule_expressions(rule)))
    has_schedule = any(isinstance(part, ir.Slot) and part.starts[1:] for part in parts)
    if not (has_schedule and pieces.ending is Ending.RESTS and any(node.kind in _LONG_RUN for node in nodes)):
        return ()
    advice = _if_it_repeats(model)
    return (f"the long run rests on the last value of a `schedule`, since the model has no period; {advice}",)


def _in_one_form(
    model: ir.Model, nodes: Sequence[ir.Measure], constants: Constants
) -> tuple[ir.Model, list[ir.Measure]]:
    """The model and the measures with one node for `time`, and with no remainder or whole quotient of it."""
    roots = [*nodes, *(part for rule in model.rules for part in rule_expressions(rule))]
    done: dict[Expr, Expr] = {node: ir.REAL_TIME for node in ir.walk(*roots) if isinstance(node, ir.Time)}

    def new(expr: Expr) -> Expr:
        return substituted(expr, done, lambda node: without_remainders(node, constants.use))

    rules = tuple(rewritten_rule(rule, new) for rule in model.rules)
    return replace(model, rules=rules), [replace(node, args=tuple(map(new, node.args))) for node in nodes]


def with_an_end(model: ir.Model, nodes: Sequence[ir.Measure]) -> tuple[ir.Model, list[ir.Measure]]:
    """A discount at the rate r is a total until an exponential time of that rate, when all states become one."""
    rate, span = nodes[0].args[1], model.variables[0].span
    ended, at_once = ir.Var(Type.INT, len(model.variables)), Constants().value(rate) == math.inf
    updates = [ir.Update(k, ir.Const(Type.INT, value), False, span) for k, value in enumerate((*model.initial, 1))]
    rule = ir.Rule(_END, TRUE, ONE if at_once else rate, (), tuple(updates), None, span)
    variable = ir.Variable("discounted away", 0, 1, int(at_once), {}, span, is_internal=True)
    target = call(Op.GT, ended, ZERO)
    totals = [replace(node, kind="total", args=(node.args[0], target)) for node in nodes]
    return replace(model, variables=(*model.variables, variable), rules=(*model.rules, rule)), totals


def up_to_a_deadline(model: ir.Model, node: ir.Measure) -> ir.Measure:
    """A discounted sum as the total of f exp(−r time), up to the time at which that weight is lost in rounding."""
    f, rate = node.args[0], float(evaluate(model, node.args[1]))
    if rate == math.inf:  # no time counts
        return replace(node, kind="total within", args=(f, FALSE, ZERO))
    weight = ir.Call(Type.REAL, Op.EXP, (times(ir.Const(Type.REAL, -rate), ir.REAL_TIME),))
    deadline = ir.Const(Type.REAL, _LAST_EXPONENT / rate)
    return replace(node, kind="total within", args=(times(f, weight), FALSE, deadline))


def end_rule(model: ir.Model) -> ir.Rule | None:
    """The rule that `with_an_end` has added to the model, if it can fire."""
    return next((rule for rule in model.rules if rule.name == _END and rule.guard is not FALSE), None)


def without_the_end(model: ir.Model, totals: Sequence[ir.Measure]) -> tuple[ir.Model, list[ir.Measure]]:
    """Undo `with_an_end`, for a method that discounts by itself. The rule keeps its place, but never fires."""
    end = end_rule(model)
    assert end
    rules = tuple(replace(rule, guard=FALSE) if rule is end else rule for rule in model.rules)
    nodes = [replace(node, kind="discounted", args=(node.args[0], end.weight)) for node in totals]
    return replace(model, rules=rules), nodes
