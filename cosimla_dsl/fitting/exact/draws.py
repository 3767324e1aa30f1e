"""The values of a draw, and their masses as expressions, which can be differentiated like any rate."""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.fitting.exact.formulas import Formulas, Special
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import ONE, ZERO, call
from cosimla_dsl.ir.laws import counts

REACH = ir.Param(Type.REAL, "the reach of a draw", 0.0)  # an endless law's last value, which stands for its whole tail
LEAST_MASS = 1e-300  # a smaller mass is raised to this, so that its outcome stays possible


def is_endless(draw: ir.Draw) -> bool:
    return draw.law in (counts.Poisson, counts.Geometric)


def extent(draw: ir.Draw, formulas: Formulas, reach: int) -> tuple[Floats, Floats]:
    """The least and the largest value, by state. Both are NaN where the arguments allow none."""
    low, high = np.zeros(len(formulas.states)), np.ones(len(formulas.states))
    if is_endless(draw):
        high *= reach
    elif draw.law is counts.Binomial:
        high = formulas.by_state(draw.args[0])
    elif draw.law is counts.DiscreteUniform:
        low, high = map(formulas.by_state, draw.args)
    elif draw.law is counts.Categorical:
        low, high = low + 1, high * len(draw.args)
    is_valid = (low % 1 == 0) & (high % 1 == 0) & (low <= high)
    return np.where(is_valid, low, np.nan), np.where(is_valid, high, np.nan)


def mass(draw: ir.Draw, value: Expr) -> Expr:
    """The probability of the value. It is NaN or negative for some value if the arguments are invalid."""
    from scipy.special import pdtrc

    first, last = draw.args[0], draw.args[-1]
    match draw.law:
        case counts.Bernoulli:
            return call(Op.IF, call(Op.EQ, value, ONE), last, _minus(ONE, last))
        case counts.DiscreteUniform:
            return call(Op.DIV, ONE, call(Op.ADD, _minus(last, first), ONE))
        case counts.Categorical:
            return call(Op.DIV, call(Op.PICK, value, *draw.args), call(Op.ADD, ZERO, *draw.args))
        case counts.Binomial:
            failures = _minus(first, value)
            ways = _minus(_log_factorial(first), call(Op.ADD, _log_factorial(value), _log_factorial(failures)))
            return _exp(ways, _log_power(last, value), _log_power(_minus(ONE, last), failures))
        case counts.Geometric:
            success = call(Op.IF, call(Op.EQ, value, REACH), ONE, last)
            return call(Op.MUL, success, _exp(ZERO, _log_power(_minus(ONE, last), value)))
    assert draw.law is counts.Poisson
    tail = Special(Type.REAL, pdtrc, (_minus(value, ONE), last))
    single = _exp(_minus(_log_power(last, value), last), call(Op.NEG, _log_factorial(value)))
    has_tail = call(Op.GT, last, ZERO)
    return call(Op.IF, call(Op.AND, call(Op.EQ, value, REACH), has_tail), _exp(ZERO, _finite_log(tail)), single)


def _minus(left: Expr, right: Expr) -> Expr:
    return call(Op.NET, left, call(Op.NEG, right))


def _log_power(base: Expr, exponent: Expr) -> Expr:
    return call(Op.IF, call(Op.EQ, exponent, ZERO), ZERO, call(Op.MUL, exponent, call(Op.LOG, base)))


def _log_factorial(value: Expr) -> Expr:
    from scipy.special import gammaln

    return Special(Type.REAL, gammaln, (call(Op.ADD, value, ONE),))


def _finite_log(value: Expr) -> Expr:
    return call(Op.LOG, call(Op.MAX, value, ir.Const(Type.REAL, LEAST_MASS)))


def _exp(*terms: Expr) -> Expr:
    """The exponential of a sum; at least `LEAST_MASS`, unless the sum is −∞."""
    total = call(Op.ADD, *terms)
    least = Special(Type.REAL, lambda power: np.where(power > -np.inf, LEAST_MASS, 0.0), (total,))
    return call(Op.ADD, call(Op.EXP, total), least)
