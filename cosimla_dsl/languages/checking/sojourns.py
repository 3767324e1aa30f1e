"""`sojourn`, `left_by`, and the measures that average over sojourns and not over time."""

import math
from collections.abc import Iterable, Iterator
from typing import cast

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.graph import ONE, SOJOURN, STATE, TIME, TRUE
from cosimla_dsl.ir.intervals import Interval, Intervals
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import conditions, values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope
from cosimla_dsl.languages.checking.hitting import Share

_PROBED_JOBS = 1, 2, 3, 10, 100  # several servers would be faster with one of the later counts than with the first


def sojourn(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Expr:
    """Check `sojourn(a, b, …)`."""
    if model.flows is None:
        raise CosimlaError("`sojourn` is for queries, not for rules or constants", node.span)
    if node.word or not node.args:
        raise CosimlaError("wrong arguments: write `sojourn(place, …)`", node.span)
    places = []
    for arg in node.args:
        for leaf in values.leaves(model.value(arg, scope)):
            if not isinstance(leaf, ir.Var):
                hint = "name several as in `sojourn(a, b)`; an index must be a constant"
                raise CosimlaError("`sojourn` takes places, which are state variables", arg.span, hint)
            if not (variable := model.variables[leaf.index]).is_place:
                raise _plain_counter(variable.name, arg.span)
            places.append(leaf.index)
    return _of(model, places, node.span)


def _plain_counter(name: str, span: Span) -> CosimlaError:
    hint = (
        f"write moves: `-> {name}` for `{name} += 1`, and for `{name} -= 1` one of `first {name} ->` (in the order of "
        f"arrival), `last {name} ->` and `any {name} ->` (at random)"
    )
    return CosimlaError(f"`{name}` is a plain count, so the rules do not say which job leaves it", span, hint)


def _of(model: ExpressionChecker, places: Iterable[int], span: Span) -> ir.Sojourn:
    """Return the model's one node for the sojourn in these places."""
    key = "sojourn", tuple(sorted(set(places)))
    kind = Type.REAL if model.continuous else Type.INT
    return cast(ir.Sojourn, model.measures.setdefault(key, ir.Sojourn(kind, key[1], span=span)))


def left_by(model: ExpressionChecker, rule: str, span: Span) -> Expr:
    """Return `left_by` of a rule, or of one instance of it."""
    names = frozenset(name for name in model.departures if rule in (name, name.partition("[")[0]))
    if not names:
        raise Fault(f"rule `{rule}` takes no job from a place, so it ends no sojourn", span)
    return ir.LeftBy(Type.BOOL, names, span=span)


def statistic(
    model: ExpressionChecker, node: syntax.Apply, share: Share, reward: Expr, given: Expr, within: Expr | None
) -> Expr:
    """Return the `mean` or the `variance` of a function of a sojourn."""
    last = subject(model, node, within, reward, given)

    def total(each: Expr) -> Expr:
        return share(ir.Measure(Type.REAL, "sojourn sum", (each, *last), span=node.span))

    def mean(each: Expr) -> Expr:
        if given is TRUE:
            return model.graph.call(Op.DIV, (total(each), total(ONE)), node.span)
        return conditions.mean(model, each, given, total, node.span)

    def squared(each: Expr) -> Expr:
        return model.graph.call(Op.POW, (each, model.graph.const(2)), node.span)

    if node.function == "mean":
        return mean(reward)
    less = model.graph.call(Op.NEG, [squared(mean(reward))], node.span)
    return model.graph.call(Op.ADD, (mean(squared(reward)), less), node.span)


def subject(model: ExpressionChecker, node: syntax.Apply, within: Expr | None, *exprs: Expr) -> tuple[ir.Sojourn, Expr]:
    """Return the sojourn that a measure of these expressions is about, and the time before which one must begin."""
    if "at" in node.phrases:
        hint = "for those that begin before a time, write `within t`; for a part of the day, add `given time >= s`"
        raise CosimlaError("sojourns are not read `at` a time", node.span, hint)
    for expr in exprs:
        model.only(expr, STATE | TIME | SOJOURN, "a function of a sojourn", node.span)
    if within and not 0 < model.graph.constants.value(within) < math.inf:
        raise Fault("the time after `within` must be above 0, and finite", node.span, "for the long run, leave it out")
    parts = list(ir.walk(*exprs))
    endings = [part for part in parts if isinstance(part, ir.LeftBy)]
    sets = {part.places for part in parts if isinstance(part, ir.Sojourn)}
    sets = sets or {_source(model, ending) for ending in endings}
    if len(sets) > 1:
        hint = "ask about each in a measure of its own; for the time in both, write `sojourn(a, b)`"
        raise CosimlaError(f"one `{node.function}` is about one set of places", node.span, hint)
    (places,) = sets
    for ending in endings:
        if all(set(places).isdisjoint(source) for name in ending.rules for source in model.departures[name]):
            message = "this rule takes no job from the places of the sojourn, so it cannot end that"
            raise CosimlaError(message, ending.span)
    model.warnings += _out_of_order(model, places)
    return _of(model, places, node.span), within or model.graph.const(math.inf)


def _source(model: ExpressionChecker, ending: ir.LeftBy) -> tuple[int, ...]:
    """Return the places that a rule takes its job from."""
    sources = [model.departures[name] for name in ending.rules]
    if any(len(each) > 1 for each in sources):
        hint = "say which is meant, as in `left_by(RULE) and sojourn(PLACE) >= 0`"
        raise CosimlaError("this rule takes jobs from several places", ending.span, hint)
    return tuple(sorted({place for each in sources for source in each for place in source}))


def _slows_down(model: ExpressionChecker, rate: Expr, places: set[int]) -> bool:
    """Whether a rate falls as jobs are added to these places, with the other variables as they are at the start."""

    def bounds(jobs: int) -> Interval:
        state = [jobs if place in places else variable.initial for place, variable in enumerate(model.variables)]
        return Intervals(lambda place: (state[place], state[place])).of(rate)

    (with_one, _), *with_more = map(bounds, _PROBED_JOBS)
    return all(high <= with_one for _, high in with_more) and with_more[-1][1] < with_one


def _out_of_order(model: ExpressionChecker, places: tuple[int, ...]) -> Iterator[str]:
    """Yield a warning for each rule that stands for several servers, yet lets the jobs of these places go in order."""
    warned = set()
    for rule in model.rules:
        servers = rule.clock.copies if rule.clock else rule.weight
        read = {part.index for part in ir.walk(servers) if isinstance(part, ir.Var)}
        for move in (move for move in rule.moves if not move.firing and move.job in ("first", "last")):
            variables = set(move.source.candidates if move.source and move.count is ONE else ()).intersection(places)
            has_copies = rule.clock and not model.intervals.always(servers, 1)
            speeds_up = variables & read and not _slows_down(model, servers, variables)
            variable = model.variables[min(variables)] if variables else None
            if variable and variable.high != 1 and (has_copies or speeds_up) and rule.span not in warned:
                warned.add(rule.span)
                yield (
                    f"{rule.span.place}: rule `{rule.name}` seems to stand for several servers, but always lets the "
                    f"{move.job} job of `{variable.name}` go, so the sojourns are those of one faster server: move the "
                    "jobs that are being served to a place of their own with a `now` rule, and end them with `each`"
                )
