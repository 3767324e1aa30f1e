"""The derivatives of a measure by all parameters, from one forward and one backward solve.

A measure solves k(i) x(i) + Σ w(i, j) (x(i) − x(j)) = r(i), where w are the rates or the probabilities. If y solves the
transposed system for the initial state, the derivative by any parameter is

    Σ y(i) (r′(i) − k′(i) x(i) + Σ w′(i, j) (x(j) − x(i))).

For a long-run mean, y is the stationary law, and x solves Poisson's equation. On an infinite chain a move out of the
set is not taken, and the error is the change from a set of half the size.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.algebra import LinearSolution, ReducedChain
from cosimla_dsl.algebra.graph import leading_to
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.clocks.phases import with_exponentials
from cosimla_dsl.driver import inspection
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.exact import moves
from cosimla_dsl.fitting.exact.formulas import Formulas
from cosimla_dsl.ir import Expr, Op, derive
from cosimla_dsl.ir.graph import FALSE, call, substituted
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.rewriting import written_flow
from cosimla_dsl.ir.time_use import reads_time
from cosimla_dsl.options import Options
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.sensitivity.jacobian import jacobian

KINDS = "mean", "total", "reach", "discounted"
_ROUNDING = 2.0**-44  # of a term, over its formula and a long sum
_FIRST_STATES, _GROWTH = 1024, 4  # of the sets of an infinite chain; a smaller first one would save no time
_FIRST_REACH, _NEGLIGIBLE_TAIL = 16, 1e-40  # an endless draw's values are doubled until its tail has this weight


class Unserved(CosimlaError):
    """The chain or the measure needs another way."""


class Gradient(NamedTuple):
    """A value, and its derivatives with their errors, by parameter."""

    value: float
    slopes: Floats
    errors: Floats
    is_cut: bool  # the chain can leave the set, so the errors are not proved


class _Edges(NamedTuple):
    sources: Ints
    targets: Ints  # -1 outside the set
    weights: Floats
    slopes: Any  # sparse, by parameter and edge


class Adjoint:
    """Gives gradients by these parameters, on ever larger sets. The chain is listed when it is first needed."""

    def __init__(self, model: ir.Model, params: Sequence[ir.Param], options: Options) -> None:
        self._model, self._options = with_exponentials(model) if model.has_clocks else model, options
        self._numbers = {param: number for number, param in enumerate(params)}
        self._sets: dict[int, _OnSet] = {}

    def gradients(self, value: Expr) -> Iterator[Gradient]:
        """Yield the gradient of arithmetic on measures on each set. A `CosimlaError` says that this way cannot."""
        measures = ir.measures_in(value)
        if any(node.kind not in KINDS or reads_time(node) for node in measures):
            raise Unserved("a measure has no adjoint")
        states, size = self._listing if measures else (np.zeros((0, 0), np.int64), 0)
        while True:
            if size not in self._sets:
                self._sets[size] = _OnSet(self._model, self._numbers, states[:size])
            yield self._sets[size].of(value)
            if size >= len(states):
                return
            size *= _GROWTH

    @cached_property
    def _listing(self) -> tuple[Ints, int]:
        """The states, with the initial one first, and the size of the first set. There are none without a matrix."""
        table = HashTable(len(self._model.variables))
        try:
            matrix, states = inspection.matrix(replace(self._model, truncation=None), self._options)
        except CosimlaError:
            return table.vectors, 0
        table.add(np.vstack([self._model.initial, states]))
        is_whole = np.allclose(matrix.sum(axis=1), 0.0 if self._model.continuous else 1.0)
        return table.vectors, len(table) if is_whole else _FIRST_STATES


class _OnSet:
    """The chain on some states, of which the first is the initial one."""

    def __init__(self, model: ir.Model, numbers: Mapping[ir.Param, int], states: Ints) -> None:
        self._model, self._numbers, self._states = model, numbers, states
        self._gradients: dict[ir.Measure, Gradient] = {}

    def of(self, value: Expr) -> Gradient:
        """The gradient of arithmetic on measures, by the chain rule."""
        with np.errstate(all="ignore"):
            parts = {node: self._of_measure(node) for node in ir.measures_in(value)}
        known: dict[Expr, ir.Number] = {node: part.value for node, part in parts.items()}

        def slope_by(node: Expr) -> float:
            return float(evaluate(self._model, derive.derivative(value, node), known=known))

        slopes = np.zeros(len(self._numbers))
        for param in self._numbers.keys() & derive.params_behind(value):
            slopes[self._numbers[param]] = slope_by(param)
        errors = _ROUNDING * np.abs(slopes)
        for node, part in parts.items():
            factor = slope_by(node)
            slopes, errors = slopes + factor * part.slopes, errors + abs(factor) * part.errors
        is_cut = any(part.is_cut for part in parts.values())
        return Gradient(float(evaluate(self._model, value, known=known)), slopes, errors, is_cut)

    def _of_measure(self, node: ir.Measure) -> Gradient:
        if not len(self._states):
            raise Unserved("the chain cannot be listed")
        if node not in self._gradients:
            gradient = self._solved(node, len(self._states))
            if gradient.is_cut:
                change = np.abs(gradient.slopes - self._solved(node, (len(self._states) + 1) // 2).slopes)
                gradient = gradient._replace(errors=gradient.errors + change)
            self._gradients[node] = gradient
        return self._gradients[node]

    @cached_property
    def _all_edges(self) -> _Edges:
        table, states = HashTable(self._states.shape[1]), self._states.astype(float)
        table.add(self._states)
        *columns, slopes = zip(*(self._edges(k, states, table) for k in range(len(self._model.rules))), strict=True)
        sources, targets, weights = map(np.concatenate, columns)
        return _Edges(sources, targets, weights, sparse.hstack(slopes, format="csr"))

    def _edges(self, number: int, states: Floats, table: HashTable) -> _Edges:
        """The edges of one rule."""
        model, weight = self._model, moves.outcome_weight(self._model, number)
        case = moves.Case(model, model.rules[number], np.zeros(1, np.int64), Formulas({}, 0.0), {}, weight, ())
        reach = _FIRST_REACH
        while True:
            outcomes = moves.outcomes_of(case, states, reach)
            formulas = outcomes.formulas({})
            weights = formulas.by_state(weight)
            if not np.any(weights[outcomes.in_tail] > _NEGLIGIBLE_TAIL):
                break
            reach *= 2
        targets = table.find(np.nan_to_num(outcomes.targets).astype(np.int64))
        targets[np.isnan(outcomes.targets).any(axis=1)] = -1
        return _Edges(outcomes.sources, targets, weights, jacobian(weight, formulas, self._numbers))

    def _system(self, node: ir.Measure) -> tuple[Expr, Expr, Expr]:
        """The condition under which the chain stops, and k and r as expressions in the state."""
        flows = {each: written_flow(self._model, each) for each in ir.walk(node) if isinstance(each, ir.Flow)}
        first, *others = (substituted(arg, dict(flows.items())) for arg in node.args)
        if node.kind == "mean":
            return FALSE, derive.ZERO, first
        if node.kind == "discounted" and self._model.continuous:
            return FALSE, others[0], first
        if node.kind == "discounted":  # x = f + g P x, divided by g
            inverse = call(Op.EXP, others[0])
            return FALSE, call(Op.ADD, inverse, call(Op.NEG, derive.ONE)), call(Op.MUL, inverse, first)
        if node.kind == "total":
            return others[0], others[0], call(Op.IF, others[0], derive.ZERO, first)
        stops = call(Op.OR, first, others[0])
        return stops, stops, first

    def _solved(self, node: ir.Measure, size: int) -> Gradient:
        """The gradient on the first `size` states."""
        states, edges = self._states, self._all_edges
        formulas, (stops, kill, reward) = Formulas({}, 0.0, states[:size].astype(float)), self._system(node)
        goes_on = np.pad(formulas.by_state(stops) == 0, (0, len(states) - size))
        kills, rewards = formulas.by_state(kill), formulas.by_state(reward)
        moving = goes_on[edges.sources] & (edges.targets != edges.sources)
        kept: Flags = moving & (edges.targets >= 0) & (edges.targets < size) & (edges.weights > 0)
        if node.kind == "mean":
            dead = _dead_ends(edges, kept, moving & ~kept & (edges.weights > 0), size)
            kept[kept], kills = ~dead[edges.targets[kept]], kills + dead
        sources, targets = edges.sources[kept].astype(np.int32), edges.targets[kept].astype(np.int32)
        if not np.isfinite(np.concatenate([kills, rewards, edges.weights[moving]])).all():
            raise Unserved("a formula has no value in some state")
        chain = ReducedChain(sparse.csr_array((edges.weights[kept], (sources, targets)), (size, size)), kills.copy())
        value, x, y = _stationary(chain, rewards) if node.kind == "mean" else _from_start(chain, rewards)

        visits, x_errors = np.abs(y.values), x.error + _ROUNDING * np.abs(x.values)
        steps = x.values[targets] - x.values[sources]
        step_errors = y.error[sources] * np.abs(steps) + visits[sources] * (x_errors[targets] + x_errors[sources])
        terms = [
            (edges.slopes[:, kept], y.values[sources] * steps, step_errors),
            (jacobian(reward, formulas, self._numbers), y.values, y.error + _ROUNDING * visits),
            (
                jacobian(kill, formulas, self._numbers),
                -y.values * x.values,
                y.error * np.abs(x.values) + visits * x_errors,
            ),
        ]
        slopes = np.sum([matrix @ weights for matrix, weights, _ in terms], axis=0)
        errors = np.sum([abs(matrix) @ bounds for matrix, _, bounds in terms], axis=0)
        opens_a_move = abs(edges.slopes) @ (moving & (edges.weights == 0)).astype(float) != 0
        is_cut = bool(np.any(moving & ~kept & (edges.weights > 0)))
        return Gradient(value, slopes, np.where(opens_a_move, np.inf, errors), is_cut)


def _dead_ends(edges: _Edges, inner: Flags, leaving: Flags, size: int) -> Flags:
    """Flag the states that would be traps only because the `leaving` edges are not taken."""
    from scipy.sparse.csgraph import connected_components

    places = edges.sources[inner].astype(np.int32), edges.targets[inner].astype(np.int32)
    graph = sparse.csr_array((edges.weights[inner], places), (size, size))
    components = connected_components(graph, connection="strong")[1]
    can_leave = leading_to(graph, np.isin(np.arange(size), edges.sources[leaving]))
    return ~leading_to(graph, (components == np.argmax(np.bincount(components))) | ~can_leave)


def _stationary(chain: ReducedChain, rewards: Floats) -> tuple[float, LinearSolution, LinearSolution]:
    """The long-run mean, the solution of Poisson's equation, and the stationary law."""
    if len(chain.anchors) != 1:
        raise Unserved("the chain has several closed classes")
    law = chain.stationary()
    mean = float(np.sum(law.values * rewards))
    return mean, chain.right(rewards - mean), law


def _from_start(chain: ReducedChain, rewards: Floats) -> tuple[float, LinearSolution, LinearSolution]:
    """The value from the initial state, that from each state, and the time spent in each."""
    values = chain.right(rewards * (chain.classes < 0))
    return float(values.values[0]), values, chain.left((np.arange(len(rewards)) == 0).astype(float))
