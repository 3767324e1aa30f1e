"""The hyperplanes in the space of states at which a rule may start or stop, such as a + b − 100 = 0.

A move that is possible at both ends of a straight line is possible all along it, unless it stops at one of these. That
holds for any rule whose conditions compare linear functions of the state.
"""

from collections.abc import Iterator

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir import Op, limits
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.structure.timing import firing_pieces

_MOST_WALLS = 256  # each costs a scout one scalar product for each long stride
_MOST_FIRINGS = 4096  # of `at` rules that get a wall, at the same price
CONSTANT = -1  # the key of a form's constant term, which is the last column of a wall

Form = dict[int, float]  # a linear function of the state: its coefficients by variable


def walls_of(model: ir.Model) -> Floats:
    """Return a row for each wall: the coefficient of each variable, and then the constant term."""
    limits.reserve_stack()
    # A gap needs a variable with values on both sides of it.
    wide = {place for place, (low, high) in enumerate(map(domain, model.variables)) if high - low > 1}
    forms = dict.fromkeys(tuple(form.items()) for form in _deciding_forms(model) if not wide.isdisjoint(form))
    walls = np.zeros((min(len(forms), _MOST_WALLS), len(model.variables) + 1))
    for wall, form in zip(walls, forms, strict=False):
        places, coefficients = zip(*form, strict=True)
        wall[list(places)] = coefficients
    # No stride through time may pass an `at` rule by.
    firings = firing_pieces(model)[:_MOST_FIRINGS]
    timed = np.zeros((len(firings), walls.shape[1]))
    timed[:, -2], timed[:, -1] = 1.0, -firings
    return np.concatenate([walls[np.isfinite(walls).all(axis=1)], timed])


def _deciding_forms(model: ir.Model) -> Iterator[Form]:
    """Yield the difference between the sides of each comparison, and each sum that may vanish, as in abs(n − 100)."""
    known: dict[ir.Expr, Form | None] = {}
    guards = [part for rule in model.rules for part in (rule.guard, rule.weight)]
    for node in ir.walk(*guards, *(update.value for rule in model.rules for update in rule.updates)):
        if isinstance(node, ir.Call) and node.op in COMPARISONS:
            if form := _sum([linear_form(side, known) for side in node.args], [1.0, -1.0]):
                yield form
        elif isinstance(node, ir.Call) and node.op in (Op.ABS, Op.POW, Op.MUL, Op.MAX):
            yield from (form for arg in node.args if (form := linear_form(arg, known)) and form.get(CONSTANT))


def linear_form(node: ir.Expr, known: dict[ir.Expr, Form | None]) -> Form | None:
    """The node as a linear function of the state, or None if it is not one."""
    if isinstance(node, ir.Const | ir.Param):
        return {CONSTANT: float(node.value)}
    if isinstance(node, ir.Var):
        return {node.index: 1.0}
    if not (isinstance(node, ir.Call) and node.op in (Op.ADD, Op.NET, Op.NEG, Op.MUL, Op.DIV)):
        return None
    if node not in known:
        known[node] = _combined(node.op, [linear_form(arg, known) for arg in node.args])
    return known[node]


def _combined(op: Op, forms: list[Form | None]) -> Form | None:
    """Apply an arithmetic operator to linear functions. Return None if the result is not linear."""
    if op not in (Op.MUL, Op.DIV):
        return _sum(forms, [-1.0 if op is Op.NEG else 1.0] * len(forms))
    left, right = (form[CONSTANT] if form and form.keys() == {CONSTANT} else None for form in forms)
    if right:
        return _sum(forms[:1], [right if op is Op.MUL else 1 / right])
    return _sum(forms[1:], [left]) if left and op is Op.MUL else None


def _sum(forms: list[Form | None], factors: list[float]) -> Form | None:
    total: Form = {}
    for form, factor in zip(forms, factors, strict=True):
        if form is None:
            return None
        for place, coefficient in form.items():
            total[place] = total.get(place, 0.0) + factor * coefficient
    return total
