"""The parameters of a `dtmc` that cannot change alone, such as q after `param q = 1 - p`."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.driver import inspection
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.exact.formulas import Formulas
from cosimla_dsl.ir import Expr, Op, derive
from cosimla_dsl.ir.graph import TRUE, call
from cosimla_dsl.options import Options
from cosimla_dsl.sensitivity.jacobian import jacobian

_MOST_STATES = 20_000  # that are searched; more would find a remoter rule, and slow down every run
_TOLERANCE = 1e-9  # of the elasticity of a sum of probabilities, as of that sum itself


def unbalancing(model: ir.Model) -> set[ir.Param]:
    """The parameters whose change would keep some probabilities from adding up to 1."""
    sums = [] if model.continuous else _fixed_sums(model)
    if not (params := derive.params_behind(*sums)):
        return set()
    states = np.array([model.initial])
    with suppress(CosimlaError):  # a chain with no matrix is judged by its start
        states = inspection.matrix(replace(model, truncation=None), Options(max_states=_MOST_STATES))[1]
    numbers, found = {param: k for k, param in enumerate(params)}, set[ir.Param]()
    for total in sums:
        with np.errstate(all="ignore"):
            slopes = abs(jacobian(total, Formulas({}, 0.0, states.astype(float)), numbers)).max(axis=1).toarray()
        found.update(param for param, k in numbers.items() if slopes[k] * abs(param.value) > _TOLERANCE)
    return found


def _fixed_sums(model: ir.Model) -> list[Expr]:
    """The sum of the rules' probabilities; or for PRISM, each command's distance from 1."""
    rules = [rule for rule in model.rules if not (rule.at or rule.clock)]
    if model.weights == "prob":
        return [call(Op.NET, derive.ZERO, *(call(Op.IF, rule.guard, rule.weight, derive.ZERO) for rule in rules))]
    checks: list[tuple[Expr, Expr]] = [(TRUE, condition) for condition in model.checked_constants]
    checks += [
        (rule.guard, node.condition) for rule in rules for node in ir.walk(rule.weight) if type(node) is ir.Require
    ]
    return [
        call(Op.IF, guard, distance.args[0], derive.ZERO)
        for guard, condition in checks
        for distance in condition.operands[:1]
        if isinstance(distance, ir.Call) and distance.op is Op.ABS
    ]
