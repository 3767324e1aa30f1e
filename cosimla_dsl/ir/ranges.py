"""Where a chain can go, as a range for each variable: enough to prove that some states are out of reach."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type, limits
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.ir.intervals import Interval, Intervals, domain, hull, rounded

Box = list[Interval]
# The variables whose ranges are narrower than in some box. None where no state is left.
_Narrowed = dict[int, Interval] | None

_MOST_NODE_VISITS = 200_000  # about a second's work; after that the analysis gives up and proves nothing
_OPPOSITE = {Op.LT: Op.GE, Op.LE: Op.GT, Op.GT: Op.LE, Op.GE: Op.LT, Op.EQ: Op.NE, Op.NE: Op.EQ}


class _OutOfEffort(Exception):
    """The analysis has looked at too many nodes."""


def reachable_box(model: ir.Model, states: Sequence[Iterable[int]] | None = None) -> Box:
    """A box that holds these states, or else the model's starts, and every state that can be reached from them.

    This is abstract interpretation over intervals, with widening to thresholds: a range that grows jumps to the next
    value at which some rule starts or stops, so a few sweeps over the rules are enough.
    """
    limits.reserve_stack()
    domains = [domain(variable) for variable in model.variables]
    states = (model.initial, *model.other_starts) if states is None else states
    box: Box = [(min(column), max(column)) for column in zip(*(map(int, state) for state in states), strict=True)]
    analysis = _RangeAnalysis(domains)
    try:
        for rule in model.rules:
            for place, ends in analysis.image(rule).items():
                analysis.edges[place].update(ends)
        stops = [sorted({*ends, -1, 0, 1, *analysis.edges[place]}) for place, ends in enumerate(domains)]
        analysis.box, before = box, None
        while box != before:
            before = list(box)
            for rule in model.rules:
                for place, (low, high) in analysis.image(rule).items():
                    low, high = _intersection((low, high), domains[place])
                    least, most = box[place]
                    least = stops[place][bisect_right(stops[place], low) - 1] if low < least else least
                    most = stops[place][bisect_left(stops[place], high)] if high > most else most
                    box[place] = _intersection((least, most), domains[place])
    except _OutOfEffort:
        return domains
    return box


def may_hold(condition: Expr, box: Box) -> bool:
    """False only if the condition holds in no state of the box."""
    limits.reserve_stack()
    try:
        return _RangeAnalysis(box).assume(condition, True, {}) is not None
    except _OutOfEffort:
        return True


def box_where(condition: Expr, box: Box) -> Box | None:
    """A smaller box that still has each state in which the condition holds; None if there is surely no such state."""
    limits.reserve_stack()
    analysis, found = _RangeAnalysis(box), dict[int, Interval]()
    try:
        for _ in box:  # a bound on one variable may lead to a bound on another
            before, after = found, analysis.assume(condition, True, found)
            if after is None:
                return None
            if (found := after) == before:
                break
    except _OutOfEffort:
        pass
    return [found.get(place, ends) for place, ends in enumerate(box)]


def may_fault(model: ir.Model, rule: ir.Rule, box: Box, with_weight: bool) -> bool:
    """False only if, in the states of the box, the rule's updates are valid; and its weight too, if that is asked."""
    updates, analysis = rule.updates, _RangeAnalysis(box)
    parts = [*((rule.guard, rule.weight) if with_weight else ()), *(update.value for update in updates)]
    nodes = list(ir.walk(*parts, *(arg for draw in rule.draws for arg in draw.args)))
    assigned = [update.first for update in updates if not update.adds]
    clash = any(sum(update.first == variable for update in updates) > 1 for variable in assigned)
    if clash or any(update.index or update.value.type is Type.REAL for update in updates):
        return True
    if any(map(_has_own_check, nodes)):
        return True
    try:
        if (narrowed := analysis.assume(rule.guard, True, {})) is None:
            return False
        intervals, image = analysis.within(narrowed, rule.draws), analysis.image(rule)
    except _OutOfEffort:
        return True
    return (
        (with_weight and intervals.of(rule.weight)[0] < 0)
        or not all(map(intervals.is_defined, nodes))
        or not all(map(intervals.can_draw, rule.draws))
        or any(_intersection(ends, domain(model.variables[place])) != ends for place, ends in image.items())
    )


def may_lack_value(expr: ir.Expr, box: Box) -> bool:
    """False only if the expression has a value in every state of the box."""
    intervals = Intervals(box.__getitem__)
    return any(_has_own_check(node) or not intervals.is_defined(node) for node in ir.walk(expr))


def _has_own_check(node: ir.Expr) -> bool:
    """Whether the node can fail in a way that ranges do not show, as an index can."""
    return isinstance(node, ir.Require | ir.Reduce) or getattr(node, "op", None) is Op.PICK


def _intersection(one: Interval, other: Interval) -> Interval:
    return max(one[0], other[0]), min(one[1], other[1])


def _integers_in(ends: Interval) -> Interval:
    return rounded(ends[0], math.ceil), rounded(ends[1], math.floor)


class _RangeAnalysis:
    """Narrows the ranges of a box's variables by conditions, and maps them through rules."""

    def __init__(self, box: Box) -> None:
        self.box = box
        # For each variable, the values at which some condition starts or stops holding.
        self.edges: defaultdict[int, set[float]] = defaultdict(set)
        self._effort = 0

    def within(self, narrowed: dict[int, Interval], draws: Sequence[ir.Draw] = ()) -> Intervals:
        return Intervals(lambda place: narrowed.get(place) or self.box[place], draws)

    def _spend(self, intervals: Intervals) -> None:
        self._effort += 1 + len(intervals.known)
        if self._effort > _MOST_NODE_VISITS:
            raise _OutOfEffort

    def image(self, rule: ir.Rule) -> dict[int, Interval]:
        """Bounds on the new values of the variables that the rule changes, over the states in which it can fire."""
        narrowed = self.assume(rule.weight, True, self.assume(rule.guard, True, {}))
        if narrowed is None:
            return {}
        intervals = self.within(narrowed, rule.draws)
        image: dict[int, Interval] = {}
        for update in rule.updates:
            low, high = _integers_in(intervals.of(update.value))
            index = intervals.of(update.index) if update.index else (1, 1)
            first, last = _integers_in(_intersection(index, (1, update.size)))
            for place in range(update.first + int(first) - 1, update.first + int(last)):
                old = image.get(place) or narrowed.get(place) or self.box[place]
                new = (old[0] + low, old[1] + high) if update.adds else (low, high)
                image[place] = hull([old, new]) if update.index else new
        self._effort += len(image)
        self._spend(intervals)
        return image

    def assume(self, node: Expr, truth: bool, narrowed: _Narrowed) -> _Narrowed:
        """Narrow the variables to where the node is true, or not 0; or if not `truth`, to where it is 0."""
        if narrowed is None:
            return None
        intervals = self.within(narrowed)
        low, high = intervals.of(node)
        self._spend(intervals)
        if (low == high == 0) if truth else not low <= 0 <= high:
            return None
        if not isinstance(node, ir.Call):
            return self._compare(node, Op.NE if truth else Op.EQ, (0, 0), narrowed)
        op, args = node.op, node.args
        if op is Op.NOT:
            return self.assume(args[0], not truth, narrowed)
        if op in ((Op.AND, Op.MUL) if truth else (Op.OR,)):
            for arg in args:
                narrowed = self.assume(arg, truth, narrowed)
        elif op is Op.DIV and truth:
            return self.assume(args[0], truth, narrowed)
        elif op in (Op.AND, Op.OR):
            return _union([self.assume(arg, truth, narrowed) for arg in args])
        elif op is Op.IF:
            sides = [self.assume(args[0], taken, narrowed) for taken in (True, False)]
            return _union([self.assume(branch, truth, side) for branch, side in zip(args[1:], sides, strict=True)])
        elif op in COMPARISONS:
            op = op if truth else _OPPOSITE[op]
            narrowed = self._compare(args[0], op, intervals.of(args[1]), narrowed)
            return self._compare(args[1], ir.MIRRORED[op], intervals.of(args[0]), narrowed)
        return narrowed

    def _compare(self, node: Expr, op: Op, other: Interval, narrowed: _Narrowed) -> _Narrowed:
        """Narrow to where a whole number compares in this way with some value of `other`."""
        if narrowed is None or node.type is Type.REAL:
            return narrowed
        least, most = other
        if op is Op.NE:
            low, high = self.within(narrowed).of(node)
            wanted = (low + (least == most == low), high - (least == most == high))
        else:
            low = rounded(least, math.floor) + 1 if op is Op.GT else least if op in (Op.GE, Op.EQ) else -math.inf
            high = rounded(most, math.ceil) - 1 if op is Op.LT else most if op in (Op.LE, Op.EQ) else math.inf
            wanted = _integers_in((low, high))
        return self._confine(node, wanted, narrowed)

    def _confine(self, node: Expr, wanted: Interval, narrowed: _Narrowed) -> _Narrowed:
        """Narrow the variables to where an integer node lies within `wanted`."""
        if narrowed is None:
            return None
        intervals = self.within(narrowed)
        low, high = _intersection(intervals.of(node), wanted)
        self._spend(intervals)
        if low > high:
            return None
        if isinstance(node, ir.Var):
            self.edges[node.index].update((low - 1, low, high, high + 1))
            return {**narrowed, node.index: (low, high)}
        if isinstance(node, ir.Call) and node.op is Op.NEG:
            return self._confine(node.args[0], (-high, -low), narrowed)
        if isinstance(node, ir.Call) and node.op in (Op.ADD, Op.NET):
            for place, term in enumerate(node.args):
                others = [intervals.of(arg) for arg in node.args[:place] + node.args[place + 1 :]]
                self._effort += len(others)
                room = (low - sum(ends[1] for ends in others), high - sum(ends[0] for ends in others))
                narrowed = self._confine(term, room, narrowed)
        return narrowed


def _union(cases: Sequence[_Narrowed]) -> _Narrowed:
    """The narrowing that holds whichever of the cases does."""
    left = [case for case in cases if case is not None]
    if not left:
        return None
    return {place: hull(case[place] for case in left) for place in left[0] if all(place in case for case in left)}


def reward_range(model: ir.Model, reward: Expr, box: Box) -> Interval:
    """Proved bounds on a reward over the box, with bounds on its flows from their rules. They may be infinite."""
    intervals = Intervals(box.__getitem__)
    for node in reversed(list(ir.walk(reward))):
        if isinstance(node, ir.Flow):
            rules = model.rules[node.first : node.stop]
            rates = (math.inf if rule.is_counted else max(intervals.of(rule.weight)[1], 0) for rule in rules)
            intervals.known[node] = 0, sum(rates) if model.continuous else 1
    low, high = intervals.of(reward)
    return float(low), float(high)
