"""Queries, and families of them, from syntax to IR."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Op, limits
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.graph import JUMPS, MEASURE, SOJOURN, STATE, TIME, TIME_TO
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import measures, values
from cosimla_dsl.languages.checking.endings import with_hints
from cosimla_dsl.languages.checking.expressions import (
    OPERATORS,
    QUERY,
    SOJOURN_HINT,
    TIME_TO_HINT,
    ExpressionChecker,
    Scope,
)
from cosimla_dsl.languages.checking.mistakes import CascadingError
from cosimla_dsl.languages.checking.values import Family, Value

Answers = Mapping[str, Expr | Family]  # what each query stands for, by its name


def declare_queries(model: ExpressionChecker, asked: tuple[str, ...], initial_set: Expr | None) -> tuple[ir.Query, ...]:
    """Check the queries that were asked for, after those that they refer to."""
    names = model.names
    answers: dict[str, Expr | Family] = {}
    picks: dict[str, tuple[str, tuple[int, ...]]] = {}  # for a request such as `queue[3]`, its family and indices
    for name in names.with_references(asked):
        with model.mistakes.noting():
            node = names.queries[name]
            scope = _other_queries(model, node, answers)
            if pick := _picked(model, node, scope):
                picks[name] = pick
            else:
                answers[name] = (_family if node.loops else _answer)(model, node, scope)
    queries: dict[str, ir.Query] = {}
    for request in asked:
        name, indices = picks.get(request, (request, ()))
        if name in answers:
            with model.mistakes.noting():
                for query in _instances(model, names.queries[name], answers[name], indices, initial_set):
                    queries.setdefault(query.name, query)
    return tuple(queries.values())


def _other_queries(model: ExpressionChecker, node: syntax.Query, answers: Answers) -> Scope:
    """Return the scope that holds the queries which this one refers to."""
    scope: dict[str, Value] = {}
    for reference in model.names.references[node.name.text]:
        _check_unambiguous(model, reference)
        if reference.text not in answers:
            raise CascadingError
        scope[QUERY + reference.text] = answers[reference.text]
    return scope


def _picked(model: ExpressionChecker, node: syntax.Query, scope: Scope) -> tuple[str, tuple[int, ...]] | None:
    """If the query has no name, and only picks from a family, return that family's name and the indices."""
    match node:
        case syntax.Query(value=syntax.Index(base=syntax.Name(text=name), indices=indices), hints=()):
            if "[" in node.name.text and isinstance(scope.get(QUERY + name), Family):
                model.value(node.value, scope)  # which refuses indices that the family lacks
                return name, tuple(model.whole(index, scope, "the index of a query") for index in indices)
    return None


def _family(model: ExpressionChecker, node: syntax.Query, scope: Scope) -> Family:
    """Check each instance of a query with `for`. They share the nodes that do not depend on their indices."""
    model.graph.begin()
    model.warnings += _hidden_params(model, node)
    by_indices = {}
    with model.sharing():
        for inner in model.instances(node.loops, scope, limits.INSTANCES, "queries"):
            indices = tuple(model.whole(syntax.Name(loop.span, loop.index), inner, "an index") for loop in node.loops)
            try:
                by_indices[indices] = _answer(model, node, inner)
            except Fault as fault:
                name = values.instance_name(node.name.text, indices)
                raise Fault(f"{fault.message}, in query `{name}`", fault.span or node.span, fault.hint) from None
    if not by_indices:
        model.warnings.append(f"{node.loops[0].span.place}: this range is empty, so `{node.name.text}` has no results")
    return Family(tuple(by_indices.values()), node.name.text, by_indices, len(node.loops))


def _hidden_params(model: ExpressionChecker, node: syntax.Query) -> Iterator[str]:
    """Warn of each index that has a parameter's name, since it looks as if it would change the model."""
    for loop in node.loops:
        if (hidden := model.names.definitions.get(loop.index)) and hidden.keyword == "param":
            yield (
                f"{loop.span.place}: the index `{loop.index}` of `{node.name.text}` does not change the parameter "
                f"`{loop.index}`, so the rules keep its one value; to vary it, use --sweep, or else rename the index"
            )


def _answer(model: ExpressionChecker, node: syntax.Query, scope: Scope) -> Expr:
    """Return the expression of a query, or of one instance of it."""
    value = model.number(node.value, scope)
    if node.starts:
        value = measures.over(model, "each", value, measures.starts(model, node.starts, scope), node)
    _check_query(model, node, value)
    return with_hints(model, node, value, measures.without_queries(scope))


def _instances(
    model: ExpressionChecker,
    node: syntax.Query,
    answer: Expr | Family,
    first_indices: tuple[int, ...],
    initial_set: Expr | None,
) -> Iterator[ir.Query]:
    """Yield the IR's one query; or for a family, one for each instance whose indices begin with `first_indices`."""
    if not isinstance(answer, Family):
        yield _query(model, node, answer, initial_set)
        return
    for indices, value in answer.by_indices.items():
        if indices[: len(first_indices)] == first_indices:
            name = values.instance_name(answer.name, indices)
            named = tuple(zip((loop.index for loop in node.loops), indices, strict=True))
            yield replace(_query(model, node, value, initial_set), name=name, family=answer.name, indices=named)


def _query(model: ExpressionChecker, node: syntax.Query, value: Expr, initial_set: Expr | None) -> ir.Query:
    """Build the IR's query.

    With several initial states, a measure is given for each, and a bound has to hold in the worst of them.
    """
    bound = _bound(model, node)
    if initial_set and _depends_on_start(value):
        worst: ir.Summary = "min" if bound and bound[0] in (Op.GT, Op.GE) else "max"
        value = measures.over(model, worst if bound else "each", value, initial_set, node)
    return ir.Query(node.name.text, value, node.span, bound, may_be_skipped=node.may_be_skipped)


def _depends_on_start(value: Expr) -> bool:
    """Whether the expression has a measure that is not inside a summary over starts."""
    nodes = syntax.reachable([value], lambda node: () if isinstance(node, ir.Over) else node.operands)
    return any(isinstance(node, ir.Measure) for node in nodes)


def _check_unambiguous(model: ExpressionChecker, name: syntax.Name) -> None:
    other = model.globals.get(name.text)
    if other and all(isinstance(leaf, Expr) and not model.graph.needs(leaf) & STATE for leaf in values.leaves(other)):
        raise CosimlaError(f"`{name.text}` is ambiguous: it is both a query and a constant", name.span, "rename one")


def _check_query(model: ExpressionChecker, node: syntax.Query, value: Expr) -> None:
    """Refuse a query that has no confidence interval, or that does arithmetic on a distribution or a table."""
    if model.graph.needs(value) & SOJOURN:
        raise CosimlaError("outside its measures, a query cannot depend on a sojourn", node.value.span, SOJOURN_HINT)
    if model.graph.needs(value) & TIME_TO:
        raise CosimlaError("outside its measures, a query cannot depend on `time_to`", node.value.span, TIME_TO_HINT)
    if model.graph.needs(value) & TIME:
        hint = "for a value at a given time, write `mean(… at t)`"
        raise CosimlaError("outside its measures, a query cannot depend on time", node.value.span, hint)
    if model.graph.needs(value) & STATE:
        hint = "put it inside a measure, as in `mean(…)`"
        raise CosimlaError("outside its measures, a query cannot depend on the state", node.value.span, hint)
    parts = model.graph.above_measures(value)
    summaries = [part for part in parts if isinstance(part, ir.Over)]
    if any(part.is_table and part is not value for part in summaries):
        hint = "to make one number of it, write `max(… from CONDITION)`, or `min` or `sum`"
        raise CosimlaError("a table of starts is a whole query: no arithmetic can be done on it", node.value.span, hint)
    for part in parts:
        if isinstance(part, ir.Measure) and part.is_law and part is not value:
            raise CosimlaError("a distribution is a whole query: no arithmetic can be done on it", node.value.span)
        # A query over starts is evaluated on intervals, and those can be compared.
        smooth_only = not summaries or getattr(part, "op", None) in (Op.PICK, Op.CHOOSE)
        if isinstance(part, ir.Call) and part.op in JUMPS and part.span and smooth_only:
            jumping = part.args[:1] if part.op is Op.PICK else part.args
            if any(model.graph.needs(arg) & MEASURE for arg in jumping):
                hint = "ask for the measure itself; for a probability, write `mean(x > 5)`"
                raise CosimlaError("a measure cannot be compared or rounded: that has no interval", part.span, hint)


def _bound(model: ExpressionChecker, node: syntax.Query) -> tuple[Op, float] | None:
    if not node.bound:
        return None
    op, limit = node.bound
    value = model.graph.constants.value(model.only(model.number(limit, {}), 0, "a bound", limit.span))
    return OPERATORS[op], float(value)
