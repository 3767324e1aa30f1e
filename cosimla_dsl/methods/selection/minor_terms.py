"""A rare probability that is only added to a common one, as in `mean(a > b) + mean(a == b) / 2`.

Its query needs it only to the accuracy of the common one, so cloning paths for it would be wasted.
"""

from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.rewriting import is_linear
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.structure.rare_events import SELDOM, frequency


def is_minor_term(context: Context, measure: Measure, group: Sequence[Measure]) -> bool:
    """Whether each query with this measure is a sum of probabilities, among them a common one that weighs as much."""
    chances = {each.leaf: each.node.args[0] for each in group if _is_chance(each)}
    queries = [query.value for query in context.model.queries if measure.leaf in ir.measures_in(query.value)]
    return bool(queries) and all(_is_outweighed(context, measure.leaf, query, chances) for query in queries)


def _is_chance(measure: Measure) -> bool:
    return measure.kind == "mean" and measure.node.args[0].type is ir.Type.BOOL and not measure.node.level


def _is_outweighed(context: Context, rare: ir.Measure, query: ir.Expr, chances: dict[ir.Measure, ir.Expr]) -> bool:
    """Whether a common term of the query has a factor as large as the rare one's, and no term can cancel it."""
    model, leaves = context.model, ir.measures_in(query)
    if not (is_linear(query) and all(leaf in chances for leaf in leaves)):
        return False
    nothing: dict[ir.Expr, float] = dict.fromkeys(leaves, 0.0)
    factors = {leaf: evaluate(model, query, known={**nothing, leaf: 1.0}) for leaf in leaves}
    if evaluate(model, query, known=nothing) or min(factors.values()) < 0:
        return False
    rivals = (leaf for leaf in leaves if leaf is not rare and factors[leaf] >= factors[rare])
    return any(frequency(model, chances[leaf], context.structure.typical) >= SELDOM for leaf in rivals)
