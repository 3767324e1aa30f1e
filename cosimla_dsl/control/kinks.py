"""The error of a query at a `min` or `max` of measures, where its slopes see only the side that has won.

`max(0, mean(n) - 99)` has the slope 0 if the mean came out just below 99, and yet it may truly be above.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.ir import Op, Type
from cosimla_dsl.ir.interpret import Fault, evaluate, evaluator

_MOST_RIVALS = 32  # of one query. Each is assessed like a query of its own, and the nearest come first


def kink_terms(
    model: ir.Model, query: ir.Expr, known: Mapping[ir.Expr, float], assess: Callable[[ir.Expr], QueryEstimate]
) -> Iterator[ErrorTerm]:
    """For each `min` or `max`, what the query changes by if a side that has lost is as far ahead as its error allows.

    `known` has the values of the measures, and `assess` gives the estimate of any expression in them.
    """
    value_of, overtaken = evaluator(model, known), dict[ir.Call, QueryEstimate]()
    doubts: dict[Cause, ErrorTerm] = {}
    for kink, lead in _leads(query, value_of):
        found = assess(lead)
        # If the lead's own interval is in doubt, so is which side wins.
        doubts = {term.cause: term for term in found.findings if term.serious} | doubts
        if _overshoot(found) > (_overshoot(overtaken[kink]) if kink in overtaken else 0.0) and not found.rounding_only:
            overtaken[kink] = found
    yield from (replace(term, size=0.0, correction=0.0) for term in doubts.values())
    for kink, found in overtaken.items():
        moved = value_of(kink) + (1 if kink.op is Op.MAX else -1) * _overshoot(found)
        try:
            size = abs(evaluate(model, query, known={**known, kink: moved}) - value_of(query))
        except Fault:
            size = math.inf
        if size:
            yield _like_largest_term(found, size)


def _leads(query: ir.Expr, value_of: Callable[[ir.Expr], ir.Number]) -> list[tuple[ir.Call, ir.Expr]]:
    """Each `min` or `max` with the lead of a measured side over the winner, which is not positive."""
    leads: list[tuple[ir.Call, ir.Expr]] = []
    for node in ir.walk(query, stop=ir.Measure):
        if isinstance(node, ir.Call) and node.op in (Op.MIN, Op.MAX) and ir.measures_in(node):
            try:
                winner = next(arg for arg in node.args if value_of(arg) == value_of(node))
            except Fault:  # it is in a branch that is not taken
                continue
            for loser in (arg for arg in node.args if arg is not winner and ir.measures_in(arg)):
                ahead, behind = (loser, winner) if node.op is Op.MAX else (winner, loser)
                leads.append((node, ir.Call(Type.REAL, Op.ADD, (ahead, ir.Call(Type.REAL, Op.NEG, (behind,))))))
    finite = [(kink, lead) for kink, lead in leads if all(math.isfinite(value_of(arg)) for arg in kink.args)]
    return sorted(finite, key=lambda each: -value_of(each[1]))[:_MOST_RIVALS]


def _overshoot(lead: QueryEstimate) -> float:
    """The upper end of a lead's interval."""
    return lead.value + lead.reach[1]


def _like_largest_term(lead: QueryEstimate, size: float) -> ErrorTerm:
    """A term of this size, whose cause is the one that makes the lead most uncertain."""
    largest = max(lead.terms, key=lambda term: term.size)
    if largest.cause is Cause.SAMPLING:  # the query is no linear function of the noise
        return ErrorTerm(Cause.SAMPLE_BIAS, size, Basis.STATISTICAL, source=lead.sources[0])
    return replace(largest, size=size, correction=0.0, serious=False)
