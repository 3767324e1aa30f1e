"""From which states a probability is 0, and from which it is 1. The chain's graph decides that, with no arithmetic."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.advice import MoreStates
from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.graph import leading_to
from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.sums import ONE, when
from cosimla_dsl.control.starts.finding import initial_states
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.arithmetic import STRICT_FUNCTIONS
from cosimla_dsl.ir.graph import COMPARISONS, call, substituted
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.rewriting import complemented, written_flow
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.methods.context import Context
from cosimla_dsl.simulation.prices import SOLVED_ONCE
from cosimla_dsl.simulation.space import Space, function_values, has_tails
from cosimla_dsl.work import charge


class Outcomes(NamedTuple):
    """Flags the states from which an event can happen (`hit`), and those from which it can fail to (`miss`)."""

    hit: Flags
    miss: Flags


class Qualitative(NamedTuple):
    """A comparison that needs to know of a probability only whether it is 0, 1 or between them."""

    node: ir.Expr
    measure: ir.Measure
    is_complement: bool  # 1 less the measure is compared
    op: ir.Op  # with the probability on its left
    bound: float


def qualitative_comparisons(model: ir.Model, root: ir.Expr) -> list[Qualitative]:
    """The comparisons of a probability with 0 or 1 in an expression. With clocks or `time`, no graph decides them."""
    found = []
    for node in ir.walk(root, stop=ir.Measure):
        if isinstance(node, ir.Call) and node.op in COMPARISONS:
            for op, (chance, limit) in (node.op, node.args), (ir.MIRRORED[node.op], node.args[::-1]):
                measure = complemented(chance) or chance
                if isinstance(measure, ir.Measure) and _is_probability(measure) and _is_constant(limit):
                    found.append(Qualitative(node, measure, measure is not chance, op, evaluate(model, limit)))
    if found and (model.has_clocks or varies(model, root)):
        return []
    return [each for each in found if not 0 < each.bound < 1]


def _is_probability(measure: ir.Measure) -> bool:
    is_average = measure.kind in ("mean", "mean at", "next")
    return measure.kind in ("reach", "reach within") or (is_average and measure.args[0].type is ir.Type.BOOL)


def _is_constant(expr: ir.Expr) -> bool:
    return all(isinstance(node, ir.Const | ir.Param | ir.Call | ir.Require) for node in ir.walk(expr))


class ChainGraph:
    """The steps that are possible among all reachable states, which the `space` holds with their rows."""

    def __init__(self, context: Context, space: Space) -> None:
        self._context, self._model, self._space = context, context.model, space
        self.states: Ints = space.states

    @classmethod
    def of(cls, context: Context) -> Self:
        """Enumerate the chain of a context with no measure. It is an error if that has over `--max-states` states."""
        if has_tails(context.model):
            raise CosimlaError("a nested property needs every step of the chain, but a draw has a tail that is cut off")
        space, most, room = context.new_space(), context.options.max_states, context.room(SOLVED_ONCE, is_required=True)
        context.log.progress("enumerating", None)
        with context.compiled.explaining():
            if space.explore(initial_states(context.model, most), "all", most, room=room):
                return cls(context, space)
        needs = "a nested property is solved on all reachable states"
        if room.lacks:
            raise CosimlaError(f"{needs}, and there is too little {room.lacks} for more than {space.row_count:,}")
        raise CosimlaError(f"{needs}, and there are more than {most:,}", hint=["bound every variable", MoreStates()])

    def decided(self, comparison: Qualitative) -> Flags:
        """The states from which the comparison holds. One half stands for any probability between 0 and 1."""
        hit, miss = self._outcomes(comparison.measure)
        rough = np.where(hit & miss, 0.5, miss if comparison.is_complement else hit)
        return np.asarray(STRICT_FUNCTIONS[comparison.op](rough, comparison.bound))

    def _outcomes(self, measure: ir.Measure) -> Outcomes:
        """The possible outcomes of the event whose probability this is."""
        event = self._holds(measure.args[0])
        now = Outcomes(event, ~event)
        if measure.kind == "next":
            return Outcomes(*map(self._before, now))
        if measure.kind == "mean":
            return Outcomes(*(self._leading_to(self._recurrent & each) for each in now))
        if measure.kind == "mean at":
            return self._after(self._time(measure.args[1]), now, np.zeros_like(event))
        opens, closes = map(self._time, measure.args[2:]) if measure.is_timed else (0.0, math.inf)
        # At an open target, the other condition need have no value.
        failure = self._holds(measure.args[1] if opens else call(ir.Op.OR, *measure.args[:2]))
        return self._after(opens, self._until(closes - opens, event, failure), failure)

    def _until(self, duration: float, target: Flags, failure: Flags) -> Outcomes:
        """The outcomes of reaching the target within the duration, and no later than a failure."""
        undecided = ~target & ~failure
        if duration == math.inf:
            hit = self._leading_to(target, undecided)
            return Outcomes(hit, self._leading_to(~hit, undecided))
        if self._model.continuous:  # any number of jumps may fit into the time, and so may none
            return Outcomes(self._leading_to(target, undecided) if duration else target, ~target)
        return Outcomes(
            _repeated(lambda later: target | (undecided & self._before(later)), target, int(duration)),
            _repeated(lambda later: ~target & (failure | self._before(later)), ~target, int(duration)),
        )

    def _after(self, delay: float, then: Outcomes, failure: Flags) -> Outcomes:
        """The outcomes of an event that begins after a delay, during which a failure makes it miss."""
        if not delay:
            return then
        if self._model.continuous:
            return Outcomes(self._leading_to(then.hit & ~failure, ~failure), self._leading_to(then.miss | failure))
        return Outcomes(
            _repeated(lambda later: ~failure & self._before(later), then.hit, int(delay)),
            _repeated(lambda later: failure | self._before(later), then.miss, int(delay)),
        )

    @cached_property
    def _steps(self) -> Any:
        """A sparse matrix with a positive entry for each possible step, also one that leaves the state as it is."""
        stays = np.zeros(len(self.states))
        stays[self._space.order] = self._space.steps_in_order().stays
        return sparse.csr_array((self._space.exact_rows().moves + sparse.diags_array(stays)) > 0, dtype=float)

    @cached_property
    def _recurrent(self) -> Flags:
        """The states of the closed classes."""
        from scipy.sparse.csgraph import connected_components  # a slow import

        _, classes = connected_components(self._steps, connection="strong")
        sources, targets = (classes[each] for each in self._steps.nonzero())
        return ~np.isin(classes, sources[sources != targets])

    def _before(self, chosen: Flags) -> Flags:
        """The states from which one step may lead to a chosen one."""
        charge(costs.sweep(len(chosen), self._steps.nnz))
        return np.asarray(self._steps @ chosen > 0)

    def _leading_to(self, targets: Flags, through: Flags | None = None) -> Flags:
        """The targets, and the states with a path to one. If `through` is given, the path must stay in that set."""
        steps = self._steps if through is None else sparse.diags_array(through.astype(float)) @ self._steps
        return leading_to(sparse.csr_array(steps > 0, dtype=float), targets)

    def _holds(self, condition: ir.Expr) -> Flags:
        flows = [node for node in ir.walk(condition) if isinstance(node, ir.Flow)]
        condition = substituted(condition, {flow: written_flow(self._model, flow) for flow in flows})
        program, formulas = with_functions(self._context.program, self._model, [when(condition, ONE)])
        (values,) = function_values(program, formulas, self.states)
        for number in np.flatnonzero(np.isnan(values)):  # the interpreter will name the fault
            values[number] = evaluate(self._model, condition, self.states[number].tolist())
        return np.asarray(values != 0)

    def _time(self, time: ir.Expr) -> float:
        return float(evaluate(self._model, time))


def _repeated(step: Callable[[Flags], Flags], chosen: Flags, times: int) -> Flags:
    """Apply a step to a set so many times. Once the sets repeat, whole periods are skipped (Brent's cycle finding)."""
    saved, saved_at, done = chosen, 0, 0
    while done < times:
        chosen, done = step(chosen), done + 1
        if np.array_equal(chosen, saved):
            times = done + (times - done) % (done - saved_at)
        if done >= 2 * saved_at:
            saved, saved_at = chosen, done
    return chosen
