"""Merges models that differ only in their deadlines, so that a sweep over a time bound needs one pass through time."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.ir.graph import substituted
from cosimla_dsl.ir.rewriting import Numbering


def has_deadline(model: ir.Model) -> bool:
    return any(measure.is_timed for measure in ir.measures_in(*(query.value for query in model.queries)))


def without_deadlines(model: ir.Model) -> Hashable:
    """A key that is equal for two models if they have the same chain, and the same measures but for their deadlines."""
    numbering = Numbering()

    def of(*exprs: ir.Expr | None) -> Hashable:
        return tuple(expr and numbering.of(expr) for expr in exprs)

    def of_rule(rule: ir.Rule) -> Hashable:
        draws = tuple((draw.law.name, of(*draw.args)) for draw in rule.draws)
        updates = tuple((each.first, each.size, each.adds, of(each.value, each.index)) for each in rule.updates)
        clock = (rule.clock.law.name, of(*rule.clock.parts)) if rule.clock else None
        return of(rule.guard, rule.weight, rule.tilt, rule.time_tilt), clock, rule.at, draws, updates

    nodes = list(ir.walk(*(query.value for query in model.queries)))
    measures = [node for node in nodes if isinstance(node, ir.Measure)]
    parts = (
        model.period,
        tuple((each.low, each.high, each.initial) for each in model.variables),
        tuple(map(of_rule, model.rules)),
        of(model.truncation, model.regeneration, model.tilt_until, model.time_tilt_until, model.initial_set),
        of(*(node.condition for node in nodes if isinstance(node, ir.Over))),
        frozenset((each.kind, of(*each.args[: -1 if each.is_timed else None], *each.hints)) for each in measures),
    )
    return parts, numbering.meanings


def merged(models: Sequence[ir.Model]) -> ir.Model:
    """The first model with the queries of all the models.

    Measures that are written alike become one node, and are solved once.
    """
    numbering, firsts, same = Numbering(), dict[int, ir.Expr](), dict[ir.Expr, ir.Expr]()
    queries = [query for model in models for query in model.queries]
    if initial_set := models[0].initial_set:
        firsts[numbering.of(initial_set)] = initial_set
    for node in ir.walk(*(query.value for query in queries)):
        parts = node.args if isinstance(node, ir.Measure) else [node.condition] if isinstance(node, ir.Over) else ()
        for part in parts:
            same[part] = firsts.setdefault(numbering.of(part), part)
    for node in ir.measures_in(*(query.value for query in queries)):
        same[node] = firsts.setdefault(numbering.of(node), replace(node, args=tuple(same[arg] for arg in node.args)))
    return replace(models[0], queries=tuple(replace(query, value=substituted(query.value, same)) for query in queries))
