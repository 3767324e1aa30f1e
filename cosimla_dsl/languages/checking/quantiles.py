"""`quantile(x, p)`, from syntax to IR."""

from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Type
from cosimla_dsl.ir.arithmetic import Fault, show
from cosimla_dsl.ir.conditional import Given, conditional_label
from cosimla_dsl.ir.graph import FALSE, SOJOURN, STATE, TIME_TO, TRUE
from cosimla_dsl.ir.quantiles import AT_A_TIME, OF_SOJOURN, OF_STATE, OF_TIME
from cosimla_dsl.ir.signatures import MEASURES
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import measures, sojourns
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope


def quantile(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Expr:
    """Check a quantile. Its x, its condition and its time follow the rules for a `distribution`."""
    measures.check_form(node, MEASURES["quantile"])
    scope = measures.without_queries(scope)
    of, level, *phrases = node.args
    p = _level(model, level, scope)
    x = model.number(of, scope)  # named values have no order
    if model.graph.needs(x) & TIME_TO:
        return _of_time(model, node, x, p)
    given = model.condition(node.phrases["given"], scope) if "given" in node.phrases else TRUE
    if (model.graph.needs(x) | model.graph.needs(given)) & SOJOURN:
        written = node.phrases.get("within")
        within = measures.time_bound(model, "within", written, scope) if written else None
        subject = sojourns.subject(model, node, within, x, given)
        return model.graph.add(ir.Measure(Type.REAL, OF_SOJOURN, (x, given, p, *subject), span=node.span))
    if "within" in node.phrases:
        hint = "for the quantile at a time, write `at`"
        raise CosimlaError("only the quantile of a sojourn can have `within`", node.span, hint)
    words = (node.word or "").removeprefix(",").strip() or None
    law = measures.measure(model, replace(node, function="distribution", args=(of, *phrases), word=words), scope)
    assert isinstance(law, ir.Measure)
    label, *time = law.args
    args = *(conditional_label(label) or Given(label, TRUE)), p, *time
    return model.graph.add(ir.Measure(Type.REAL, AT_A_TIME if time else OF_STATE, args, span=node.span))


def _of_time(model: ExpressionChecker, node: syntax.Apply, time: Expr, p: Expr) -> Expr:
    """Check the quantile of a `time_to`."""
    if not isinstance(time, ir.TimeTo):
        hint = "do the arithmetic outside, as in `quantile(time_to(…), 0.9) / 60`"
        raise CosimlaError("in a quantile, a `time_to` stands alone", node.args[0].span, hint)
    if node.word:
        hint = "to keep the paths that get to C first, write `time_to(C before D)`"
        raise CosimlaError("the quantile of a `time_to` takes no `given`, `at` or `within`", node.span, hint)
    return model.graph.add(ir.Measure(Type.REAL, OF_TIME, (time.target, time.failure or FALSE, p), span=node.span))


def _level(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> Expr:
    """Check the p of a quantile."""
    p = model.number(node, scope)
    if not model.graph.is_constant(p):
        hint = "it comes second, as in `quantile(n, 0.9)`" if model.graph.needs(p) & STATE else None
        raise CosimlaError("the p of a quantile must be a constant", node.span, hint)
    if not 0 < (value := model.graph.constants.value(p)) < 1:
        hint = f"for {show(value)}%, write `{value / 100:g}`" if 1 < value < 100 else None
        raise Fault(f"the p of a quantile must lie above 0 and below 1, but this is {show(value)}", node.span, hint)
    return p
