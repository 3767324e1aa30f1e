"""Which parameters a query depends on, and which of those it has a derivative by."""

import math
from collections.abc import Iterable
from functools import cached_property

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Op, derive
from cosimla_dsl.ir.time_use import rule_expressions
from cosimla_dsl.languages.checking.kinks import at_kinks
from cosimla_dsl.sensitivity.balance import unbalancing

_CORNERS = Op.MIN, Op.MAX, Op.ABS
IN_STEPS = "it is in a condition, an update, a range or the like"
_AT_A_KINK, _WHOLE, _IS_ZERO = "it is at a kink", "it is a whole number, at a kink", "it is 0 or infinite"
UNBALANCING = "the probabilities would not add up to 1"


class Smoothness:
    """Says why a query has no elasticity by a parameter. What concerns the rules is found once for each parameter."""

    def __init__(self, model: ir.Model) -> None:
        self._model = model
        self._parts = parts = [part for rule in model.rules for part in rule_expressions(rule)]
        self.in_rules, self._rules_have_corners = derive.params_behind(*parts), _has_corners(parts)
        self._of_rules: dict[ir.Param, str | None] = {}

    def params(self, query: ir.Query) -> list[ir.Param]:
        """The user's parameters in the query and in the rules. The compiler makes some of its own."""
        found = dict.fromkeys([*self.in_rules, *derive.params_behind(query.value)])
        return [param for param in found if param.name.partition("[")[0] in self._model.params]

    def obstacles(self, query: ir.Query) -> dict[ir.Param, str | None]:
        """For each of `params`, why the query has no elasticity by it; or None, if it has one."""
        own = set(derive.params_behind(query.value))
        has_flow = any(isinstance(node, ir.Flow) for node in ir.walk(query.value))
        return {
            param: self._rules_obstacle(param)
            or (self._own_obstacle(query, param) if param in own or has_flow else None)
            for param in self.params(query)
        }

    @cached_property
    def _unbalancing(self) -> set[ir.Param]:
        return unbalancing(self._model)

    def _rules_obstacle(self, param: ir.Param) -> str | None:
        if param not in self._of_rules:
            model, found = self._model, None
            is_rigid = param.type is ir.Type.BOOL or param.name in model.structural
            if is_rigid or self._jumps(param, model.rules, derive.ZERO):
                found = IN_STEPS
            elif not 0 < abs(param.value) < math.inf:
                found = _IS_ZERO
            elif param in self._unbalancing:
                found = UNBALANCING
            elif self._rules_have_corners and _caps_a_count(param, self._parts):
                found = _WHOLE
            elif self._rules_have_corners and any(at_kinks(model, param, [])):
                found = _WHOLE if param.type is ir.Type.INT else _AT_A_KINK
            self._of_rules[param] = found
        return self._of_rules[param]

    def _own_obstacle(self, query: ir.Query, param: ir.Param) -> str | None:
        if self._jumps(param, (), query.value):
            return IN_STEPS
        # The arguments of the measures, and the constants in the arithmetic on them.
        above = [node for node in ir.walk(query.value, stop=ir.Measure) if ir.measures_in(node)]
        parts = [part for node in above for part in node.operands if not ir.measures_in(part)] or [query.value]
        parts = [part for part in parts if _has_corners([part]) and param in derive.params_behind(part)]
        if _caps_a_count(param, parts):
            return _WHOLE
        return _AT_A_KINK if parts and any(at_kinks(self._model, param, parts)) else None

    def _jumps(self, param: ir.Param, rules: Iterable[ir.Rule], reward: ir.Expr) -> bool:
        try:
            derive.check_smooth(param, rules, reward, (), self._model.queries[0].span)
        except CosimlaError:
            return True
        return False


def _caps_a_count(param: ir.Param, roots: list[ir.Expr]) -> bool:
    """Whether it is in a corner of whole numbers, such as `min(n, agents)`. That needs no search for a state."""
    corners = (node for node in ir.walk(*roots) if isinstance(node, ir.Call) and node.op in _CORNERS)
    return any(
        any(isinstance(node, ir.Var) for node in ir.walk(corner)) and param in derive.params_behind(corner)
        for corner in corners
        if corner.type is ir.Type.INT and param.type is ir.Type.INT
    )


def _has_corners(roots: list[ir.Expr]) -> bool:
    definitions = [param.definition for param in derive.params_behind(*roots) if param.definition]
    return any(getattr(node, "op", None) in _CORNERS for node in ir.walk(*roots, *definitions))
