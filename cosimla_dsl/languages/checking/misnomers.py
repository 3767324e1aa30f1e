"""What to write for the functions that other notations have and this language does not."""

from collections.abc import Collection, Sequence

from cosimla_dsl.ir.laws import COUNT_LAWS, TIME_LAWS
from cosimla_dsl.languages import syntax

LAWS_OF_TIME = f"a time is a number, or has one of these laws: {', '.join(filter(None, TIME_LAWS))}"

_MEAN = "in a query, the long-run mean is `mean({0})`"
_PROBABILITY = "in a query, the long-run probability is `mean({0})`; that it ever holds, `reach({0})`"
# By the name in lower case. `{0}` is the first argument, and `{x}` the same as an operand.
_INSTEAD = {
    **dict.fromkeys(("e", "avg", "average", "expect", "expected", "expectation", "ev"), _MEAN),
    **dict.fromkeys(("p", "pr", "prob", "probability"), _PROBABILITY),
    **dict.fromkeys(("v", "var"), "in a query, the long-run variance is `variance({0})`"),
    **dict.fromkeys(("sd", "std", "stdev", "stddev"), "in a query, the standard deviation is `sqrt(variance({0}))`"),
    **dict.fromkeys(("cov", "covariance"), "in a query, write `mean({x} * {y}) - mean({0}) * mean({1})`"),
    "median": "in a query, write `quantile({0}, 0.5)`",
    "percentile": "in a query, the 90th percentile is `quantile({0}, 0.9)`",
    **dict.fromkeys(("pmf", "pdf", "cdf", "hist", "histogram", "mode"), "ask for the query `distribution({0})`"),
    **dict.fromkeys(("round", "rint"), "write `floor({x} + 0.5)`"),
    **dict.fromkeys(("int", "trunc"), "write `floor({0})` or `ceil({0})`"),
    **dict.fromkeys(("pow", "power"), "write `{x}^{y}`"),
    **dict.fromkeys(("rand", "random", "randint", "normal"), f"a rule can `draw` from {', '.join(COUNT_LAWS)}"),
    "mod": "write `{x} % {y}`",
    "ln": "the natural logarithm is `log({0})`",
}
_LONGEST_ARGUMENT = 60


def instead(function: str, args: Sequence[syntax.Node], taken: Collection[str]) -> str | None:
    """Return the hint for a call of this unknown function, with the user's arguments. `taken` are the names in use."""
    name = function.lower()
    texts = [_text(arg) for arg in args]
    if name in COUNT_LAWS:
        drawn = next(each for each in ("d", *(f"d{i}" for i in range(len(taken)))) if each not in taken)
        draw = f"draw {drawn} ~ {name}({', '.join(texts)})"
        return f"only a rule can draw: put `{draw}` before its `:`, and use `{drawn}` in its updates"
    if name in TIME_LAWS:
        return f"in a `gsmp`, a rule can fire `after {name}({', '.join(texts)})`; a law of times can stand nowhere else"
    if name not in _INSTEAD:
        return None
    if name == "percentile" and len(args) == 2 and isinstance(args[0], syntax.Literal):
        texts.reverse()
    compound = syntax.Infix | syntax.Prefix | syntax.If
    operands = [f"({text})" if isinstance(arg, compound) else text for arg, text in zip(args, texts, strict=True)]
    x, y, *_ = [*operands, "…", "…"]
    return _INSTEAD[name].format(*texts, "…", "…", x=x, y=y)


def _text(node: syntax.Node) -> str:
    return " ".join(node.span.text.split()) if len(node.span.text) <= _LONGEST_ARGUMENT else "…"
