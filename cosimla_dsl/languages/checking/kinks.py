"""The warning for a derivative that is taken at a kink, such as that of `min(n, c)` at c = 2 in the state n = 2."""

from collections.abc import Iterator, Sequence

from cosimla_dsl import ir
from cosimla_dsl.errors import Span
from cosimla_dsl.ir import Expr, Op, Type, derive
from cosimla_dsl.ir.arithmetic import show
from cosimla_dsl.ir.graph import TRUE, substituted
from cosimla_dsl.ir.interpret import trial
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.ranges import Box, reachable_box
from cosimla_dsl.ir.time_use import Shape, TimeUse

# The expression nodes that the search may evaluate for one derivative (about a second), and for one kink.
# More would find kinks in remoter states, and slow down every check.
_MOST_NODE_VISITS, _MOST_VISITS_PER_KINK = 200_000, 20_000
_LARGEST_SEARCHED = 2**53  # unbounded ranges are cut here, where reals stop holding every whole number


def at_kinks(model: ir.Model, param: ir.Param, rewards: Sequence[Expr]) -> Iterator[str]:
    """Yield a warning for each `min`, `max` or `abs` that is at its kink in some state, if the search finds one."""
    roots: list[tuple[Expr, Expr, Sequence[ir.Draw]]] = [(reward, TRUE, ()) for reward in rewards]
    for rule in model.rules:
        args = [arg for draw in rule.draws for arg in draw.args]
        roots += [(root, rule.guard, rule.draws) for root in (rule.weight, *args)]
    search = None
    slopes: dict[Expr, Expr] = {}
    warned: set[Span | None] = set()
    for root, guard, draws in roots:
        for corner, condition in derive.kinks(root, param, slopes):
            search = search or _KinkSearch(model)
            if search.visits > _MOST_NODE_VISITS:
                return
            if corner.span in warned or not corner.span:
                continue
            state = search.witness(ir.Call(Type.BOOL, Op.AND, (guard, condition)), corner, draws)
            if state is not None:
                warned.add(corner.span)
                yield _warning(model, param, corner.span, state if _variables(corner) else None)


def _warning(model: ir.Model, param: ir.Param, span: Span, state: ir.State | None) -> str:
    where = f", in the state {model.describe(state)}" if state else ""
    return (
        f"{span.place}: `{' '.join(span.text.split())}` has a kink at {param.name} = {show(param.value)}{where}, "
        f"so the slopes to the left and right may differ: use --set to move `{param.name}` a little to each side"
    )


def _variables(*roots: Expr) -> list[int]:
    return [node.index for node in ir.walk(*roots) if isinstance(node, ir.Var)]


class _KinkSearch:
    """A branch-and-bound search for a state at a kink.

    It splits the box of reachable states, nearest to the initial state first, and drops each part in which interval
    arithmetic rules the kink out.
    """

    def __init__(self, model: ir.Model) -> None:
        self._model = model
        self._box = reachable_box(model)
        self._time_use = TimeUse()
        self.visits = 0

    def _is_step_of_time(self, node: Expr) -> bool:
        """Whether the node turns time into a whole number: a schedule's slot, `time < 8`, or the time of a dtmc."""
        if isinstance(node, ir.Time | ir.Slot):
            return node.type is Type.INT
        use = self._time_use
        return self._model.continuous and use.shape(node) is Shape.STEPS and any(map(use.is_smooth, node.operands))

    def witness(self, condition: Expr, corner: Expr, draws: Sequence[ir.Draw]) -> ir.State | None:
        """Return a state in which the condition holds, or None.

        The values of draws, and of the steps of time, are searched as further variables.
        """
        count = len(self._box)
        nodes = list(ir.walk(condition))
        drawn = [node for node in nodes if isinstance(node, ir.Drawn) or self._is_step_of_time(node)]
        ranges = Intervals(self._box.__getitem__, draws)
        whole = [
            (max(low, -_LARGEST_SEARCHED), min(high, _LARGEST_SEARCHED))
            for low, high in (*self._box, *map(ranges.of, drawn))
        ]
        start = [*self._model.initial, *(int(low) for low, _ in whole[count:])]
        condition = substituted(condition, {node: ir.Var(node.type, i) for i, node in enumerate(drawn, count)})
        reads_all = any(isinstance(node, ir.Flow) for node in nodes)
        # The steps of time are split first, since an element of a schedule acts in only one of them.
        steps = [place for place, node in enumerate(drawn, count) if not isinstance(node, ir.Drawn)]
        places = dict.fromkeys([*steps, *_variables(corner, condition), *(range(count) if reads_all else ())])
        boxes: list[Box] = [whole]
        descent = 2 * len(places) * len(nodes)  # even a large condition gets down to single states
        limit = self.visits + min(_MOST_VISITS_PER_KINK + descent, _MOST_NODE_VISITS)
        while boxes and self.visits < limit:
            box = boxes.pop()
            self.visits += len(nodes)
            if Intervals(box.__getitem__).always(condition, False):
                continue
            place = next((place for place in places if box[place][0] < box[place][1]), None)
            if place is not None:
                low, high = box[place]
                parts = _split(int(low), int(high), start[place])
                boxes += [[*box[:place], part, *box[place + 1 :]] for part in reversed(parts)]
                continue
            state = tuple(int(box[place][0]) if place in places else value for place, value in enumerate(start))
            holds, spent = trial(self._model, condition, state, _MOST_VISITS_PER_KINK)
            self.visits += spent
            if holds:
                return state[:count]
        return None


def _split(low: int, high: int, start: int) -> list[tuple[int, int]]:
    """Split the range low..high into parts, nearest to `start` first.

    They double in length, so a far value is soon met.
    """
    if high < start:
        return [(-most, -least) for least, most in _split(-high, -low, -start)]
    if low <= start:
        return [(least, most) for least, most in ((start, start), (start + 1, high), (low, start - 1)) if least <= most]
    middle = min(2 * low - start, (low + high) // 2)
    return [(low, middle), (middle + 1, high)]
