"""Cuts time further, by bisection, where the smooth functions of a model need it."""

from collections.abc import Callable, Sequence

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.graph import JUMPS, call
from cosimla_dsl.ir.time_use import Shape, TimeUse
from cosimla_dsl.timeline.enclosures import Enclosures
from cosimla_dsl.timeline.steps import merged_cuts

Enclose = Callable[[Floats, Floats], Enclosures]  # for stretches of time that hold no step

_MOST_HALVINGS = 64  # a cell is then as short as rounding allows, unless it begins at 0
_MOST_CELLS = 1 << 16  # bisection stops at this many. It only makes simulation and interpolation quicker
# Within a piece, a function may vary by this share of its size. Thinning then wastes about a tenth of its events.
_MOST_VARIATION = 0.2
_IDLE_SHARE = 1e-3  # of one event, or of a function's integral if that is less, may be wasted in a piece in any case


def branchings(roots: Sequence[Expr], use: TimeUse) -> list[Expr]:
    """Nodes that are constant as long as the smooth functions in the expressions have no jump and no kink."""
    found = []
    for node in ir.walk(*roots):
        if use.shape(node) is Shape.FREE and isinstance(node, ir.Call) and node.span:
            if node.op in (Op.MIN, Op.MAX):
                found += [call(Op.LT, arg, other) for k, arg in enumerate(node.args) for other in node.args[:k]]
            elif node.op is Op.ABS:
                found.append(call(Op.LT, node.args[0], ir.Const(ir.Type.REAL, 0.0)))
            elif node.op is Op.MOD:
                found.append(call(Op.FLOORDIV, *node.args))
            elif node.op in JUMPS and node.op is not Op.PICK:
                found.append(node)
    return [node for node in found if use.is_smooth(node)]


def with_changes(cuts: Floats, nodes: Sequence[Expr], enclose: Enclose) -> Floats:
    """Add the times at which one of these nodes changes its value, as far as bisection can find them."""
    first, last, found = cuts[:-1], cuts[1:], []
    for _ in range(_MOST_HALVINGS if nodes else 0):
        bounds = enclose(first, last)
        may_change = ~np.logical_and.reduce([np.broadcast_to(bounds.is_point(node), first.shape) for node in nodes])
        is_found = last - first <= 2 * np.spacing(last)
        found.append(last[may_change & is_found])
        first, last = _halves(first, last, may_change & ~is_found)
        if not 0 < len(first) < _MOST_CELLS:
            break
    return merged_cuts(cuts, np.concatenate([cuts[:0], *found]))


def with_narrow_bounds(cuts: Floats, parts: Sequence[Expr], enclose: Enclose) -> Floats:
    """Add cuts until each of these functions of time has close bounds between two cuts."""
    for _ in range(_MOST_HALVINGS if parts else 0):
        first, last = cuts[:-1], cuts[1:]
        bounds = enclose(first, last)
        is_loose = np.logical_or.reduce([_is_loose(*bounds.of(part), last - first) for part in parts])
        finer = merged_cuts(cuts, (first + last)[is_loose] / 2)
        if not len(cuts) < len(finer) <= _MOST_CELLS:
            break
        cuts = finer
    return cuts


@np.errstate(all="ignore")
def _is_loose(low: Floats, high: Floats, lengths: Floats) -> Flags:
    """Flag the cells in which bounds on a function are too far apart, and that matters."""
    width, size = high - low, np.maximum(-low, high)
    integral = np.sum(np.maximum(np.maximum(low, -high), 0) * lengths)  # a lower bound, so that no pulse is missed
    is_wide = (width > _MOST_VARIATION * size) & (width * lengths > _IDLE_SHARE * min(integral, 1.0))
    # Beside a pole, bounds become finite on short enough cells. Beyond an overflow they never do.
    is_unbounded = np.broadcast_to(~np.isfinite(width), lengths.shape)
    borders = ~np.append(False, is_unbounded[:-1]) | ~np.append(is_unbounded[1:], False)
    return np.asarray(is_wide | (is_unbounded & (borders | (is_unbounded.sum() < _MOST_HALVINGS))))


def _halves(first: Floats, last: Floats, chosen: Flags) -> tuple[Floats, Floats]:
    """The two halves of each chosen cell."""
    first, last = first[chosen], last[chosen]
    middle = (first + last) / 2
    return np.concatenate([first, middle]), np.concatenate([middle, last])
