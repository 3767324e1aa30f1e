"""Whether a query's bound of 0 or 1 holds, as in `P>=1 [ F done ]`, where rounding or underflow could hide a chance."""

from collections.abc import Callable
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.control.nested.qualitative import ChainGraph, Qualitative, qualitative_comparisons
from cosimla_dsl.ir.graph import call
from cosimla_dsl.result import Estimate, Result
from cosimla_dsl.result.answers import EXACT_RTOL

# The whole chain may be far larger than the part that the answer needed. Its graph is sought only this far, so that
# it adds little to the run: so many times the states that were solved, or else a number that takes no time.
_STATES_PER_SOLVED, _FEW_STATES = 4, 100_000


def with_sure_verdicts(model: ir.Model, result: Result, graph_within: Callable[[int], ChainGraph | None]) -> Result:
    """The result, with the graph's verdict on each exact probability that equals its bound to nine digits.

    `graph_within` gives the graph of the whole chain, if that has at most so many states.
    """
    ties = {
        query.name: (answer, comparison)
        for query in model.queries
        if isinstance(answer := result.results.get(query.name), Estimate)
        for comparison in _tie(model, query, answer)
    }
    if not ties or not (graph := graph_within(max(_STATES_PER_SOLVED * result.work.states, _FEW_STATES))):
        return result
    # The graph numbers the initial state first.
    decided = {name: replace(answer, holds=bool(graph.decided(tie)[0])) for name, (answer, tie) in ties.items()}
    return replace(result, results=result.results | decided)


def _tie(model: ir.Model, query: ir.Query, answer: Estimate) -> list[Qualitative]:
    """The query's comparison with its bound, if the graph can decide it and the answer's digits cannot."""
    if not query.bound or answer.kind != "exact" or abs(answer.value - query.bound[1]) > EXACT_RTOL:
        return []
    op, limit = query.bound
    comparison = call(op, query.value, ir.Const(ir.Type.REAL, limit))
    return [each for each in qualitative_comparisons(model, comparison) if each.node is comparison]
