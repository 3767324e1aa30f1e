"""Finds the instances of a `for` rule whose weights share a factor that depends on the state.

With w_i(x) = c(x) g_i(x), the general step treats the family as one rule of weight c(x) Σ g_i(x), and when that fires
it picks member i in proportion to g_i(x). A change in c then costs one weight, and not one for each member.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen.kept import Kept, KeptRows
from cosimla_dsl.codegen.sums import ONE, ZERO, plus, times, when
from cosimla_dsl.codegen.tally import FlowRange
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Call, Expr, Op, Type
from cosimla_dsl.ir.graph import TRUE
from cosimla_dsl.runtime.families import FAN

_FEWEST_MEMBERS = 8  # picking a member takes about as long as weighing this many rules again


@immutable
class Family:
    """Consecutive rules that the general step weighs as one."""

    members: range  # their numbers among the rules
    weight: Expr  # the pooled weight, c(x) Σ g_i(x)
    nodes: Sequence[Kept]  # the tree that `runtime.families` describes
    leaves: int


class Factor(NamedTuple):
    """One part of a rule's guard or weight."""

    role: Op  # AND for a condition of the guard; MUL or DIV in the weight
    expr: Expr


def find_families(model: ir.Model, flows: Sequence[FlowRange], kept_rows: KeptRows) -> list[Family]:
    """Find the families, and add kept rows for each one's tree of own weights g_i(x)."""

    def key(factor: Factor) -> tuple[Op, int]:
        return factor.role, kept_rows.numbering.of(factor.expr)

    families = []
    for members in _instances(model, flows):
        factors = [factors_of(model.rules[number]) for number in members]
        shared = []
        for factor in tuple(factors[0]):
            if factor.expr not in kept_rows.constants and all(key(factor) in map(key, each) for each in factors):
                shared.append(factor)
                for each in factors:
                    del each[list(map(key, each)).index(key(factor))]
        if shared:
            families.append(_family(members, shared, list(map(_own_weight, factors)), kept_rows))
    return families


def _instances(model: ir.Model, flows: Sequence[FlowRange]) -> Iterator[range]:
    """The runs of instances of one rule, cut so that each flow takes in all of a run or none of it."""
    ends = {end for flow in flows for end in (flow.first, flow.stop)}

    def run_of(number: int) -> tuple[object, int]:
        return model.rules[number].span, sum(end <= number for end in ends)

    for _, run in groupby(range(len(model.rules)), run_of):
        numbers = list(run)
        if len(numbers) >= _FEWEST_MEMBERS:
            yield range(numbers[0], numbers[-1] + 1)


def factors_of(rule: ir.Rule) -> list[Factor]:
    """Split a rule's guard into conditions, and its weight into multipliers and divisors."""

    def conditions(guard: Expr) -> list[Factor]:
        if isinstance(guard, Call) and guard.op is Op.AND and len(guard.args) <= FAN:  # a longer one is kept whole
            return [factor for part in guard.args for factor in conditions(part)]
        return [Factor(Op.AND, guard)]

    def multipliers(weight: Expr) -> list[Factor]:
        match weight:
            case Call(op=Op.MUL, args=(left, right)):
                return multipliers(left) + multipliers(right)
            case Call(op=Op.DIV, args=(top, bottom)):
                return [*multipliers(top), Factor(Op.DIV, bottom)]
        return [Factor(Op.MUL, weight)]

    return conditions(rule.guard) + multipliers(rule.weight)


def _product(first: Expr, factors: Sequence[Factor]) -> Expr:
    """Multiply `first` by these factors. A condition counts as 0 or 1."""
    for role, expr in factors:
        first = Call(Type.REAL, Op.DIV, (first, expr)) if role is Op.DIV else times(first, expr)
    return first


def _own_weight(factors: Sequence[Factor]) -> Expr:
    """A member's own weight g_i(x), from the factors that it does not share. A negative one is a fault."""
    guard = Call(Type.BOOL, Op.AND, (TRUE, *(factor.expr for factor in factors if factor.role is Op.AND)))
    weight = _product(ONE, [factor for factor in factors if factor.role is not Op.AND])
    return when(guard, ir.Require(Type.REAL, Call(Type.BOOL, Op.GE, (weight, ZERO)), weight, "a negative weight"))


def _family(members: range, shared: Sequence[Factor], own: Sequence[Expr], kept_rows: KeptRows) -> Family:
    """Build a family's tree and its pooled weight.

    All factors are computed, enabled or not. So wherever a member's weight has a fault, the pooled weight has one too.
    """
    padding = [ZERO] * ((1 - len(own)) % (FAN - 1))  # so that every node has FAN children
    nodes = [kept_rows.new_row(weight) for weight in (*own, *padding)]
    leaves = len(nodes)
    for parent in range((leaves - 1) // (FAN - 1)):
        nodes.append(kept_rows.new_row(plus(*nodes[FAN * parent : FAN * (parent + 1)])))
    return Family(members, _product(nodes[-1], shared), nodes, leaves)
