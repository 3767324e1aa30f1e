"""The linear systems on the reduced chain, differentiable on the tape, and the long-run law that they give."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.algebra import LinearSolution, Precedent, ReducedChain
from cosimla_dsl.algebra.graph import leading_to
from cosimla_dsl.algebra.memory import factors_within, room_for_factors
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.sums import KILLED, SURVIVAL, TIME, Sum
from cosimla_dsl.inference.interval import Spread
from cosimla_dsl.inference.law import SECTIONS, Law, summed_error
from cosimla_dsl.inference.solution import Column, Slope
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.methods.reduced_chain.rows import Rows
from cosimla_dsl.runtime.hash_table import HashTable

_PERTURBATION = 1e-3  # added to a section's weight: small enough to act linearly, and far above rounding
# Differences within a solution lose about as many digits as a row has visits. Keeping them costs more factors.
_MANY_VISITS = 1e3


class ChainSolution:
    """The reduced chain as measures see it: an `inference.solution.FiniteChain`, which documents most of its methods.

    Vectors are by row, or by closed class where a name says so. Each closed class has one anchor, the row at which the
    solutions of Poisson's equation are 0. `like`, `careful`, `threads` and `stalled` go to `algebra.ReducedChain`.
    """

    def __init__(self, rows: Rows, like: Precedent | None, careful: bool, threads: int, stalled: bool = False) -> None:
        self.rows, self.design, self.start = rows, rows.sample.design, rows.sample.design.start
        self.across, self.covariance, self.key = rows.across, rows.covariance, rows.key
        self.strata, self.columns = rows.sample.rows, rows.columns
        # No path has ended in a row that has none of its own, so it may as well lead nowhere.
        unvisited = ~(rows.exact.known | rows.estimated)
        kill = rows.total(KILLED).data + unvisited
        self.estimated, self.simulated = rows.estimated, bool(rows.estimated.any())
        estimated = rows.estimated if self.simulated else None
        moves = rows.matrix(SURVIVAL)
        self._settings, self._room = (careful, threads), room_for_factors()
        is_new = moves is not rows.exact.moves
        self.algebra = ReducedChain(
            moves,
            kill,
            estimated=estimated,
            like=like,
            careful=careful,
            threads=threads,
            stalled=stalled,
            in_place=is_new,
        )
        self._solutions: dict[bytes, LinearSolution] = {}  # by the gains, where several starts would repeat a solve
        self._taboo: list[tuple[int, ReducedChain] | None] = []  # from `_stopped_at_hub`, shared with all copies
        self.classes, self.class_count = self.algebra.classes, len(self.algebra.anchors)

    @property
    def starts(self) -> Ints:
        """The rows of the starts, if the design has several."""
        assert self.design.starts is not None
        return self.design.starts

    @cached_property
    def stops_at_once(self) -> Flags:
        """Which of several starts are targets, so that paths from there have no randomness."""
        return np.zeros(1, np.bool_) if self.design.starts is None else self.total(TIME).data[self.starts] == 0

    def at_start(self, values: Value) -> Value:
        value, starts = values.at(self.start), self.design.starts
        return Value(value.data) if starts is not None and self.stops_at_once[starts == self.start].any() else value

    def from_start(self, number: int) -> ChainSolution:
        """Return this chain begun in `starts[number]`. The copy shares the factors and the solutions."""
        if self.class_count:
            _ = self.stationary  # so that the copies do not each solve for it
        other = copy(self)
        other.start = int(self.starts[number])
        for name in ("reached", "visits"):
            vars(other).pop(name, None)
        return other

    def total(self, what: Sum) -> Value:
        return self.rows.total(what)

    def long_run(self, amounts: Value) -> Value:
        return self.outcome(self.class_rates(amounts))

    def spread(self, tape: Tape) -> Spread:
        return self.rows.spread(tape.terms.get(self.rows.key, []))

    def law(self, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        return _long_run_law(self, number, confidence, stream)

    def law_proxy(self) -> Value:
        """The share of time spent on simulated paths; with no exact rows, the rate of visits to rows, scaled to 1."""
        if self.design.exact:
            return self.long_run(self.total(TIME) * self.rows.estimated)
        visit_rate = self.long_run(Value(np.ones(self.rows.size)))
        return visit_rate / visit_rate.data

    def with_sums(self, sums: Floats) -> ChainSolution:
        """Return this chain with other rewards in its exact rows. The copy shares the factors."""
        other, rows = copy(self), Rows(self.rows.sample, self.rows.columns, self.rows.importance)
        rows.exact = replace(self.rows.exact, sums=sums)
        other.rows, other.across, other.covariance = rows, rows.across, rows.covariance
        return other

    def without_lasting_classes(self) -> ChainSolution:
        """Return this chain with paths that end where they enter a closed class. The copy shares the factors."""
        other = copy(self)
        vars(other)["reached"] = np.zeros(self.class_count, np.bool_)
        return other

    def without_moves_below(self, least: float) -> ChainSolution:
        """Return this chain without the exact rows' moves that have a probability below `least`."""
        return self._with_only_moves(self.rows.exact.moves >= least)

    def without_moves_into(self, rows: Flags) -> ChainSolution:
        """Return this chain without the exact rows' moves into these rows."""
        return self._with_only_moves(self.rows.exact.moves * ~rows > 0)

    def _with_only_moves(self, moves: Any) -> ChainSolution:
        rows, exact = Rows(self.rows.sample, self.rows.columns, self.rows.importance), self.rows.exact
        rows.exact = replace(exact, moves=exact.moves * moves, slopes=[slope * moves for slope in exact.slopes])
        with factors_within(max(self._room - self.algebra.factor_bytes, self._room / 2)):  # both chains are held
            return ChainSolution(rows, None, *self._settings)

    @cached_property
    def moves(self) -> Any:
        """The matrix P without its diagonal. It is rebuilt on demand, since it is large and few measures need it."""
        return self.rows.matrix(SURVIVAL)

    @cached_property
    def stationary(self) -> Value:
        """The law ν of the rows visited, adding up to 1 on each closed class."""
        solution = self.algebra.stationary()
        algebra, classes, count, key, simulated = self.algebra, *self._class_groups, self.rows.key, self.simulated

        def backward(gradient: Floats, tape: Tape) -> None:
            gradient = gradient - Value(gradient * solution.values).scatter(classes, count).gather(classes).data
            _add_solver_error(tape, gradient, solution)
            if simulated:
                potential = algebra.right(gradient * (classes >= 0), rough=True).values
                tape.terms[key].append(Slope(SURVIVAL, solution.values, potential))

        return Value(solution.values, backward)

    def solve(self, gains: Value) -> Value:
        """The expected sum of `gains` until the chain is killed or meets the anchor of a closed class."""
        return self._on_tape(self._solve_right(gains), gains, self.algebra)

    def solve_shifted(self, gains: Value) -> Value:
        """What `solve` gives, less a constant, so that the differences between rows keep their digits.

        If the chain returns to a row z very often, the solution x is nearly constant. Then x − x(z) = a − b x(z), where
        a is the sum of the gains before z, and b the chance of ending before z. The gains must be 0 in closed classes.
        """
        values = self.solve(gains)
        if not self._taboo:
            self._taboo.append(self._stopped_at_hub())
        if not (taboo := self._taboo[0]):
            return values
        hub, algebra = taboo
        elsewhere = np.arange(self.rows.size) != hub

        def before_hub(amounts: Value) -> Value:
            amounts = amounts * elsewhere
            return self._on_tape(algebra.right(np.array(amounts.data, np.float64)), amounts, algebra, elsewhere)

        stuck = Value((self.classes >= 0).astype(float))
        ends = stuck + before_hub((self.total(KILLED) + self.across(SURVIVAL, stuck)) * (self.classes < 0))
        return before_hub(gains) - ends * values.at(hub)

    def _stopped_at_hub(self) -> tuple[int, ReducedChain] | None:
        """The transient row with the most visits, and the chain that stops there; or None, if those visits are few."""
        visits = self.visits * (self.classes < 0)
        if visits.max() < _MANY_VISITS:
            return None
        hub = int(np.argmax(visits))
        moves = sparse.csr_array(sparse.diags_array(1.0 * (np.arange(self.rows.size) != hub)) @ self.moves)
        moves.eliminate_zeros()
        kill = self.rows.total(KILLED).data + ~(self.rows.exact.known | self.estimated)
        kill[hub] = 1.0
        careful, threads = self._settings
        with factors_within(max(self._room - self.algebra.factor_bytes, self._room / 2)):  # both chains are held
            return hub, ReducedChain(moves, kill, careful=careful, threads=threads, in_place=True)

    def _on_tape(
        self, solution: LinearSolution, gains: Value, algebra: ReducedChain, moving: Flags | bool = True
    ) -> Value:
        """The solution of a linear system as a value. The system has this chain's rows where `moving` holds."""

        def backward(gradient: Floats, tape: Tape) -> None:
            _add_solver_error(tape, gradient, solution)
            if self.simulated or gains.backward:
                visits = algebra.left(np.array(gradient, np.float64), rough=True).values * moving
                tape.send(gains, visits)
                tape.terms[self.rows.key].append(Slope(SURVIVAL, visits, solution.values))
                if self.rows.total(KILLED).data.any():
                    tape.terms[self.rows.key].append(Slope(KILLED, -visits * solution.values))

        return Value(solution.values, backward)

    def solved(self, gains: Value) -> Column:
        """Return what `solve` gives at each start, with the solver's errors and no tape."""
        solution = self._solve_right(gains)
        return Column(solution.values[self.starts], solution.error[self.starts])

    def solver_errors(self, gains: Value) -> Floats:
        return self._solve_right(gains).error

    def _solve_right(self, gains: Value) -> LinearSolution:
        """Solve (I − P) x = gains. With several starts the solution is kept, since each of them asks for it."""
        source = np.ascontiguousarray(gains.data, np.float64)
        if self.design.starts is None:
            return self.algebra.right(source)
        if (key := hashlib.blake2b(source.tobytes()).digest()) not in self._solutions:
            self._solutions[key] = self.algebra.right(source)
        return self._solutions[key]

    def class_rates(self, amounts: Value) -> Value:
        """ν·amounts / ν·time for each closed class: how fast they pile up in the long run."""
        return self.stationary.scatter_times(amounts, *self._class_groups) / self._class_times

    def expected(self, by_class: Value) -> Value:
        """From each row, the expected value of the class in which the chain ends."""
        if self.class_count == 1:
            return by_class.gather(np.zeros(self.rows.size, np.int32))
        settled = by_class.gather(self.classes)
        return settled + self.solve(self.across(SURVIVAL, settled) * (self.classes < 0))

    def outcome(self, by_class: Value) -> Value:
        """From the initial state, the expected value of the class in which the chain ends."""
        if self.class_count == 1 or self.classes[self.start] >= 0:
            return by_class.at(max(int(self.classes[self.start]), 0))
        return self.expected(by_class).at(self.start)

    def centred(self, amount: Sum, time: Sum, means: Value) -> Value:
        """A sum less what `means`, given by row, would add up to in that time."""
        centred = self.total(amount) - self.total(time) * means
        return centred if self.class_count == 1 else centred - self.across(time, means)

    @cached_property
    def reached(self) -> Flags:
        """Which closed classes the chain may end in."""
        # Exact rows are enumerated from the start, so with one start they can all be reached.
        if not self.class_count or not (self.simulated or self.design.starts is not None):
            return self.lasting
        from scipy.sparse.csgraph import breadth_first_order

        found = self.classes[breadth_first_order(self.algebra.jumps, self.start, return_predecessors=False)]
        return self.lasting & (np.bincount(found + 1, minlength=self.class_count + 1)[1:] > 0)

    def may_never_end(self) -> Flags:
        return leading_to(self.moves, np.append(self.lasting, False)[self.classes])[self.starts]

    @property
    def lasting(self) -> Flags:
        """Which closed classes are the model's own. The row beyond a closed-off set is one only if paths escape."""
        if self.design.beyond is None or (self.design.closure and self.design.closure.escapes):
            return np.ones(self.class_count, np.bool_)
        return np.asarray(np.arange(self.class_count) != self.classes[self.design.beyond])

    @cached_property
    def visits(self) -> Floats:
        """The expected visits to each row, from the start until the chain is killed or anchored."""
        return self.algebra.left((np.arange(self.rows.size) == self.start).astype(float), saturate=True).values

    @property
    def traffic(self) -> Floats:
        """Roughly how much each row is used, early or in the long run."""
        visits = np.abs(self.visits)
        return visits / (visits.sum() or 1.0) + (self.stationary.data if self.class_count else 0.0)

    @cached_property
    def _class_times(self) -> Value:
        return self.stationary.scatter_times(self.total(TIME), *self._class_groups)

    @property
    def _class_groups(self) -> tuple[np.ndarray, int]:
        """The group of each row and the number of groups, for sums over closed classes.

        A single class takes in the transient rows. They have no mass, but a path that found one would matter.
        """
        if self.class_count == 1:
            return np.broadcast_to(np.int32(0), len(self.classes)), 1
        return self.classes, self.class_count


def _add_solver_error(tape: Tape, gradient: Floats, solution: LinearSolution) -> None:
    """Add the first-order effect of the solution's error bound to the tape."""
    if tape.with_errors:
        tape.solver_error += float(np.sum(np.abs(gradient) * solution.error, where=gradient != 0))


def _long_run_law(chain: ChainSolution, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
    """Return the long-run law of the labels with this number: the share of time spent at each of their values.

    The sampling error in total variation comes from how each section of the sample moves the law.
    """
    rows = chain.rows
    known = np.flatnonzero(rows.exact.known)
    pairs = np.ascontiguousarray(rows.exact.labels[known, 2 * number : 2 * number + 2]).view(np.int64)
    table = HashTable(2)
    exact_places = table.add(pairs)
    visited = rows.visits(number)[1]
    # With a truncation set the other values are pooled, in a last place.
    places = table.find(visited) if chain.design.exact else table.add(visited)
    places[places < 0] = len(table)

    def probabilities(rows: Rows, law: Floats, arrivals: Floats) -> Floats:
        classes, count = chain.classes + 1, chain.class_count + 1
        chances = np.bincount(classes, arrivals, count)[1:]
        scale = chances / chances.sum() / np.bincount(classes, law * rows.total(TIME).data, count)[1:]
        weights = law * np.append(0.0, scale)[classes]
        starts, _, times = rows.visits(number)
        exact = np.bincount(exact_places, weights[known] * rows.exact.holds[known], len(table) + 1)
        return exact + np.bincount(places, weights[starts] * times, len(table) + 1).astype(float)

    law, arrivals = chain.stationary.data, _arrivals(chain)
    masses = probabilities(rows, law, arrivals)
    solutions = _perturbed_solutions(chain, arrivals) if chain.simulated else ()
    shifts = [probabilities(*solution) - masses for solution in solutions]
    noise = summed_error(np.array(shifts) / _PERTURBATION, confidence, stream) if shifts else 0.0
    error = chain.algebra.stationary().error * rows.total(TIME).data
    solver_error = float(2 * error.sum() / np.sum(law * rows.total(TIME).data))

    on_edge = np.zeros(len(table), np.bool_)
    on_edge[exact_places[(chain.moves @ rows.estimated)[known] > 0]] = True
    return Law.of(table, masses, on_edge, noise, solver_error)


def _arrivals(chain: ChainSolution) -> Floats:
    """Return weights on rows that add up, on each closed class, to the probability of ending in it."""
    if chain.class_count == 1 or chain.classes[chain.start] >= 0:
        return (np.arange(chain.rows.size) == chain.algebra.anchors[max(chain.classes[chain.start], 0)]).astype(float)
    return np.asarray((chain.visits * (chain.classes < 0)) @ chain.moves)


def _perturbed_solutions(chain: ChainSolution, arrivals: Floats) -> Iterator[tuple[Rows, Floats, Floats]]:
    """Yield the rows, their stationary law and the arrivals when each section of the sample in turn weighs more.

    The linear systems are linearised, so each section costs a solve but no factorisation.
    """
    rows, law, transient = chain.rows, chain.stationary.data, chain.classes < 0
    before = rows.estimated_matrix(SURVIVAL)
    sections = rows.sample.sections_of(SECTIONS)
    for section in range(sections.max() + 1):
        perturbed = Rows(rows.sample, rows.columns, rows.importance, 1 + _PERTURBATION * (sections == section))
        change = perturbed.estimated_matrix(SURVIVAL) - before

        def shift(weights: Floats, change: Any = change) -> Floats:
            source = weights @ change - weights * (change @ np.ones(rows.size))
            return chain.algebra.left(source, rough=True).values

        moved = arrivals
        if chain.class_count > 1 and transient[chain.start]:
            early = chain.visits * transient
            moved = arrivals + early @ change + (shift(early) * transient) @ chain.moves
        yield perturbed, law + shift(law), moved
