"""Rules as polynomials: how often each fires, and what it does."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from cosimla_dsl import ir
from cosimla_dsl.ir.polynomials import ONE, ZERO, Factor, Monomial, Polynomial, Range, Ranges, Rational
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.draws import CountDraw, Draw, described
from cosimla_dsl.methods.moments.expansion import Expander
from cosimla_dsl.methods.moments.polynomials import mapped, plain, where_equal
from cosimla_dsl.methods.moments.signs import is_nonnegative, overlaid


@dataclass(frozen=True, eq=False)
class Jump:
    """One rule. Its weight leaves out the guard's `conditions` on counts, which must be shown to make no difference."""

    weight: Polynomial
    conditions: Sequence[ir.Expr]
    draws: Sequence[Draw]
    changes: dict[int, Polynomial]  # what it adds to each variable
    ranges: Ranges  # of the variables and its draws

    def averaged(self, p: Polynomial) -> Polynomial:
        """The mean of p over the draws."""
        for draw in reversed(self.draws):
            p = draw.averaged(p)
        return p

    def difference(self, monomial: Monomial) -> Polynomial:
        """What one firing adds to a monomial."""
        if len(monomial) == 1 and not monomial[0][1]:
            return self.changes.get(monomial[0][0], ZERO)
        return math.prod(map(self._after, monomial), start=ONE) - Polynomial({monomial: 1})

    def new_value(self, variable: int) -> Polynomial:
        return plain(variable, self.ranges) + self.changes[variable]

    def _after(self, factor: Factor) -> Polynomial:
        variable, code = factor
        if variable not in self.changes:
            return Polynomial({(factor,): 1})
        new = self.new_value(variable)
        return where_equal(new, int(self.ranges[variable].low) + code, self.ranges) if code else new

    def keeps_nonnegative(self, p: Polynomial, box: Ranges) -> bool:
        """Whether p ≥ 0 for every outcome of the draws, in those states of the box in which the rule can fire."""
        if p.is_constant and p.constant >= 0:
            return True
        cases = [p]
        for draw in reversed(self.draws):
            if isinstance(draw, CountDraw):
                cases = [each for case in cases for each in draw.extremes(case)]
        box = overlaid({draw.symbol: draw.range for draw in self.draws}, box) if self.draws else box
        return all(is_nonnegative(case, box) or is_nonnegative(case * self.weight, box) for case in cases)


def jumps_of(model: ir.Model, expand: Expander) -> list[Jump]:
    """One jump for each rule. In a dtmc the weights are probabilities."""
    # The weights come first, since a model that does not close mostly shows it there.
    weights = [_weight(rule, expand) for rule in model.rules]
    jumps = [_jump(rule, *weight, expand) for rule, weight in zip(model.rules, weights, strict=True)]
    if model.continuous:
        return jumps

    def share(total: Rational) -> Rational:
        if total < 0 or (model.weights == "prob" and total and abs(float(total - 1)) > ir.PROBABILITY_SLACK):
            raise NotClosed
        return 1 / Fraction(total) if total else 1

    total = expand.slacks.taken_out(Polynomial.sum(jump.weight for jump in jumps))
    scale = mapped(share, total, expand.ranges)
    return [replace(jump, weight=jump.weight * scale) for jump in jumps]


def _weight(rule: ir.Rule, expand: Expander) -> tuple[Polynomial, list[ir.Expr]]:
    """A rule's weight, and its conditions on counts. A binding or a queue's service is refused at once."""
    weight, conditions = expand.guarded(rule.guard, expand(rule.weight))
    if weight.degree({symbol for symbol in weight.symbols if expand.ranges[symbol].high == math.inf}) > 1:
        raise NotClosed
    if weight and not weight.has_counts and not all(expand.holds(each, expand.ranges) for each in conditions):
        raise NotClosed
    return weight, conditions


def _jump(rule: ir.Rule, weight: Polynomial, conditions: list[ir.Expr], expand: Expander) -> Jump:
    if not weight:
        return Jump(weight, (), (), {}, expand.ranges)
    drawn: dict[int, Range] = {}
    draws = []
    if rule.draws:
        expand = Expander(overlaid(drawn, expand.ranges), expand.slacks)
    for number, draw in enumerate(rule.draws):
        draws.append(described(draw, ~number, expand))
        drawn[~number] = draws[-1].range
    parts: defaultdict[int, list[tuple[Polynomial, bool]]] = defaultdict(list)
    for update in rule.updates:
        for variable, change in _changes(update, expand):
            parts[variable].append((change, update.adds))
    if any(len(own) > 1 and not all(adds for _, adds in own) for own in parts.values()):
        raise NotClosed  # a variable may be assigned twice
    changes = {variable: Polynomial.sum(change for change, _ in own) for variable, own in parts.items()}
    changes |= expand.slacks.changes(changes)
    return Jump(weight, conditions, draws, {key: each for key, each in changes.items() if each}, expand.ranges)


def _changes(update: ir.Update, expand: Expander) -> Iterator[tuple[int, Polynomial]]:
    """What an update adds to each variable that it may change."""
    value, ranges = expand(update.value), expand.ranges
    if not value.is_whole or (update.value.type is ir.Type.REAL and not value.is_constant):
        raise NotClosed
    chosen = [ONE]
    if update.index:
        chosen = [where_equal(expand(update.index), k + 1, ranges) for k in range(update.size)]
        if Polynomial.sum(chosen) - 1:
            raise NotClosed
    for variable, is_chosen in zip(update.written, chosen, strict=True):
        yield variable, is_chosen * (value if update.adds else value - plain(variable, ranges))
