"""Prints the scores of a vectorised step's draws: the derivatives of the log-probabilities of their outcomes.

The formulas are those of `CountLaw.score`, without their branches.
"""

from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.codegen.step_printer import StepPrinter
from cosimla_dsl.ir.derive import ZERO, derivative
from cosimla_dsl.ir.laws.counts import Bernoulli, Binomial, Geometric, Poisson

_SCORED_LAWS = Bernoulli, Binomial, Geometric, Poisson  # in each, only the last argument has a derivative


def can_score(draw: ir.Draw, param: ir.Param) -> bool:
    """Whether the draw's score by this parameter is 0, or can be printed."""
    fixed = draw.args[:-1] if draw.law in _SCORED_LAWS else draw.args
    return all(derivative(arg, param) is ZERO for arg in fixed)


def print_draw_scores(printer: StepPrinter, model: ir.Model, param: ir.Param, fires: Sequence[str]) -> str | None:
    """Print the sum of the scores of the draws that were made; or nothing, if no draw depends on the parameter.

    It is not finite where the derivative does not exist.
    """
    scores = [
        printer.name(f"select({fire}, {_print_score(printer, draw, depth, slope)}, 0.0)")
        for rule, fire in zip(model.rules, fires, strict=True)
        for depth, draw in enumerate(rule.draws)
        if (slope := derivative(draw.args[-1], param)) is not ZERO
    ]
    return printer.total(scores) if scores else None


def _print_score(printer: StepPrinter, draw: ir.Draw, depth: int, slope: ir.Expr) -> str:
    """Print the score of a rule's draw at this place, if its last argument has this derivative."""
    name, outcome = printer.name, printer.real(ir.Drawn(ir.Type.INT, depth)).text
    factor, last = printer.real_or_nan(slope), printer.real_or_nan(draw.args[-1])
    if draw.law is Poisson:
        by_last = name(f"{outcome} / {last} - 1.0")
    elif draw.law is Geometric:
        by_last = name(f"1.0 / {last} - {outcome} / (1.0 - {last})")
    else:
        trials = printer.real_or_nan(draw.args[0]) if draw.law is Binomial else "1.0"
        by_chance = name(f"{outcome} / {last} - ({trials} - {outcome}) / (1.0 - {last})")
        by_last = name(f"select({trials} > 0.0, {by_chance}, 0.0)")
    return name(f"select({factor} == 0.0, 0.0, {factor} * {by_last})")
