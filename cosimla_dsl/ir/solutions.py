"""The states that satisfy a condition, whether or not the chain can get there."""

import math
from collections.abc import Iterator
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.ir.ranges import Box, box_where

_MOST_SEARCH_STEPS = 2_000_000  # nodes and variables that a search looks at before it gives up: some seconds
_UNBOUNDED_END = 2**31  # where a variable with no bound is taken to end, as in PRISM


def boxes_where(model: ir.Model, condition: ir.Expr, span: Span | None) -> Iterator[Box]:
    """Disjoint boxes that together hold exactly the states that satisfy the condition, the lowest first.

    The domains are bisected until interval arithmetic shows that the condition is constant on each part.
    """
    domains = [(max(low, -_UNBOUNDED_END), min(high, _UNBOUNDED_END)) for low, high in map(domain, model.variables)]
    boxes = list(filter(None, [box_where(condition, domains)]))
    for _ in range(_MOST_SEARCH_STEPS // (len(model.variables) + len(list(ir.walk(condition))))):
        if not boxes:
            return
        box = boxes.pop()
        low, high = Intervals(box.__getitem__).of(condition)
        place = next((place for place, (least, most) in enumerate(box) if least < most), None)
        if low or (high and place is None and evaluate(model, condition, corner(box))):
            yield box
        elif high and place is not None:
            (least, most), middle = box[place], sum(box[place]) // 2
            boxes += [[*box[:place], half, *box[place + 1 :]] for half in ((middle + 1, most), (least, middle))]
    raise CosimlaError("cannot tell which states are initial", span, "write the condition as bounds on each variable")


def corner(box: Box) -> ir.State:
    """The lowest state of a box."""
    return tuple(int(low) for low, _ in box)


def volume(box: Box) -> float:
    """The number of states in a box."""
    return math.prod(float(high - low + 1) for low, high in box)


def with_first_start(model: ir.Model, condition: ir.Expr, span: Span) -> ir.Model:
    """The model with the lowest state that satisfies the condition as its initial state."""
    if (box := next(boxes_where(model, condition, span), None)) is None:
        raise CosimlaError("no state satisfies the condition on the initial states", span)
    pairs = zip(model.variables, corner(box), strict=True)
    return replace(model, variables=tuple(replace(variable, initial=value) for variable, value in pairs))


def declared_volume(model: ir.Model) -> float:
    """The number of states that the variables' domains allow."""
    return float(volume([domain(variable) for variable in model.variables]))
