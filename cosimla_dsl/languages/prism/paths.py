"""PRISM's path formulas and filters, as measures and summaries of the .chain language."""

from cosimla_dsl.errors import CosimlaError, Span, suggestion
from cosimla_dsl.languages.prism import tree
from cosimla_dsl.languages.prism.tree import binary, call, joined, negated
from cosimla_dsl.languages.syntax import Literal, Name, Node

_SUMMARIES = {
    **{name: name for name in ("min", "max", "sum", "first", "range")},
    **{"+": "sum", "count": "sum", "state": "only", "forall": "all", "&": "all", "exists": "any", "|": "any"},
}
PRINTING = "print", "printall"
_FILTERS = *_SUMMARIES, "avg", "argmin", "argmax", *PRINTING


def phrased(span: Span, function: str, first: Node, **phrases: Node | None) -> Node:
    """Build a call such as `reach(a before b within t)`, from the phrases that are not None."""
    given = {word: node for word, node in phrases.items() if node}
    return call(span, function, first, *given.values(), word=" ".join(given) or None)


def summary(span: Span, function: str, body: Node, states: Node) -> Node:
    """Build the call `function(body from states)`."""
    return call(span, function, body, states, word="from")


def probability(span: Span, path: tree.Path, continuous: bool) -> Node:
    """Return the probability of a path formula, whose operands and times are already translated.

    `F` and `U` are a `reach`. `G`, `R` and `W` are 1 less the probability of reaching a state that breaks them.
    """
    left, right, times = path.left, path.right, _times(path.bound, continuous)
    if path.op == "X":
        return call(span, "next", right)

    def reach(target: Node, failure: Node | None) -> Node:
        return phrased(span, "reach", target, before=failure, **times)

    if path.op in ("F", "U"):
        return reach(right, left and negated(left))
    if path.op == "W" and left:
        # a W b is not ((a and not b) U (not a and not b)). Only before its time does `not a` alone end the attempt.
        failure = joined(span, "or", [negated(left), right]) if times["after"] else right
        broken = reach(joined(span, "and", [negated(left), negated(right)]), failure)
    else:
        broken = reach(negated(right), left)
    return binary(span, Literal(span, 1), "-", broken)


def _times(bound: tree.TimeBound | None, continuous: bool) -> dict[str, Node | None]:
    """Return a bound's `after` and `within`.

    A strict bound moves by one step in discrete time. In continuous time an instant has no probability, so it stays.
    """
    if not bound:
        return {"after": None, "within": None}
    first, last, one = bound.first, bound.last, Literal(bound.span, 1)
    if bound.strict and not continuous:
        first, last = first and binary(first.span, first, "+", one), last and binary(last.span, last, "-", one)
    return {"after": first, "within": last}


def filtered(op: Name, span: Span, body: Node, states: Node) -> Node:
    """Translate `filter(op, body, states)`, whose arguments are already translated."""
    name = op.text
    if name not in _FILTERS:
        hint = suggestion(name, _FILTERS) or f"the operators are {', '.join(_FILTERS)}"
        raise CosimlaError(f"`filter` has no operator `{name}`", op.span, hint)
    if name in PRINTING:
        return body
    if name == "avg":
        return binary(span, summary(span, "sum", body, states), "/", summary(span, "sum", Literal(span, 1), states))
    if name in ("argmin", "argmax"):
        best = binary(span, body, "<=" if name == "argmin" else ">=", summary(span, name[3:], body, states))
        return joined(span, "and", [states, best])
    return summary(span, _SUMMARIES[name], body, states)


def braced_filter(node: tree.PropertyOperator) -> Name:
    """Return the filter's operator that the older form `{states}`, `{states}{min}` or `{states}{max}` stands for."""
    words = [extra.text if isinstance(extra, Name) else "" for extra in node.braces[1:]]
    if not {"min", "max"}.issuperset(words):
        raise CosimlaError("after the states of a filter, only `{min}` and `{max}` can follow", node.braces[-1].span)
    return Name(node.span, "forall" if node.bound else "range" if len(set(words)) > 1 else (*words, "state")[0])
