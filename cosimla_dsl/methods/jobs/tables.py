"""Lays a model's moves, timers and terms out as the tables that the event loop walks.

Only some places are *followed*: those of the sojourns, and those whose jobs have clocks that copies cannot stand for.
Anywhere else a job carries nothing, so it is forgotten when it goes there, and is new when it comes from there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, groupby
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.rule_tables import list_starts, merged_updates
from cosimla_dsl.codegen.sums import Impulse, Sum
from cosimla_dsl.codegen.timetable import power_of_two
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.ir.graph import TRUE
from cosimla_dsl.methods.jobs.formulas import LoopFormulas, Output
from cosimla_dsl.methods.jobs.records import ANY, CLOCK, FIRST, JOB, LAST, MOVE, NEW, NO_FORMULA, OWN, Tables
from cosimla_dsl.methods.jobs.terms import Terms
from cosimla_dsl.runtime.lanes import STRIDE, SURVIVAL
from cosimla_dsl.simulation.compiled import CompiledModel

_JOBS = {"new": NEW, "first": FIRST, "last": LAST, "any": ANY, "own": OWN}
# The work of an event in nanoseconds, as measured: its own, and more if there are clocks; and that of each move that
# it may make, with the updates that go with it.
_EVENT_WORK, _CLOCK_WORK, _MOVE_WORK = 80, 10, 15
_LEVEL_WORK = 10  # for each level of the tree of rules, since one path cannot overlap its descents with others
_FORMULA_SHARE = 0.5  # of the work of the program's own step; the rest is that of choosing, and of its clocks


@immutable(eq=False)
class Loop:
    """A program with the tables of its jobs. It is plain data, so that it can travel to another process."""

    program: Program
    tables: Tables
    step_work: float


class _Timer(NamedTuple):
    first: int  # among the clocked rules
    rules: Sequence[int]  # its instances
    places: Sequence[int]  # the variable of each, if it follows jobs
    has_speed: bool
    is_plain: bool

    def row(self, slot: int) -> tuple[int, ...]:
        """The timer as a row of TIMER. `slot` says which of the CLOCKs in a job's record is this timer's."""
        stop = self.first + len(self.rules)
        return self.first, stop, len(self.places), JOB.length + CLOCK.length * slot, self.has_speed, self.is_plain


def loop_of(compiled: CompiledModel, inside: Sequence[int], terms: Terms, observables: Sequence[Observable]) -> Loop:
    """The tables for a model, for sojourns in the places `inside`, and for observables with a deadline."""
    model, program = compiled.model, compiled.program
    followed = sorted({*inside, *(place for rule in model.rules if rule.clock for place in rule.clock.each)})
    places = np.zeros(len(model.variables) + 1, np.int64)
    places[np.array(followed, np.int64) + 1] = np.arange(len(followed)) + 1
    timers = list(_timers(model, set(followed)))
    covers: list[list[tuple[int, int]]] = [[] for _ in range(len(followed) + 1)]
    for number, timer in enumerate(timers):
        for variable, rule in zip(timer.places, timer.rules, strict=False):
            covers[places[variable + 1]].append((number, rule))
    slots = _slots(timers)

    formulas = LoopFormulas(Constants(model), program.layout)
    firings = _Firings(model, places, terms, formulas)
    term_formulas = _ints([formulas.add(term.formula) for term in terms.terms])
    program = formulas.added_to(program)
    own_columns, thresholds = program.layout.sum_count, list_starts([term.thresholds for term in terms.terms])
    pieces = model.timeline.pieces if model.timeline else None
    rated = [number for number, rule in enumerate(model.rules) if not rule.clock]
    tables = Tables(
        places=places,
        inside=_ints([0, *(variable in inside for variable in followed)]),
        move_starts=_ints(firings.move_starts),
        moves=_ints(firings.moves),
        bundle_starts=list_starts(firings.bundles),
        bundles=_ints(list(chain(*firings.bundles))),
        addition_starts=list_starts(firings.additions),
        additions=_ints(list(chain(*firings.additions))),
        timers=_ints([timer.row(slot) for timer, slot in zip(timers, slots, strict=True)]),
        timer_of=_ints([number for number, timer in enumerate(timers) for _ in timer.rules]),
        cover_starts=list_starts(covers),
        covers=_ints(list(chain(*covers))),
        formulas=term_formulas,
        terms=_ints(
            [(own_columns + term.column, len(term.thresholds), thresholds[k]) for k, term in enumerate(terms.terms)]
        ),
        thresholds=np.array([each for term in terms.terms for each in term.thresholds], float),
        read_rows=_ints([program.layout.state + STRIDE * variable for variable in terms.read]),
        observables=_ints([_observable_row(compiled, each) for each in observables]),
        deadlines=np.array([each.time for each in observables], float),
        piece_starts=np.array(pieces.starts if pieces else [], float),
        piece_lengths=np.array(pieces.lengths if pieces else [], float),
        place_count=len(followed),
        only_rated=rated[0] if len(rated) == 1 else -1,
        timer_count=len(timers),
        leaves=power_of_two(len(timers)),
        term_count=len(terms.terms),
        read_count=len(terms.read),
        observable_count=len(observables),
        instant_count=sum(not each.cumulative for each in observables),
        job_length=JOB.length + CLOCK.length * (max(slots, default=-1) + 1) + len(terms.read),
        columns=own_columns + terms.columns + len(observables),
        count_column=own_columns,
        is_tallied=bool(compiled.request.sums),
        has_covers=any(covers),
        has_rosters=any(move[MOVE.job] in (ANY, OWN) for move in firings.moves),
        is_continuous=model.continuous,
        piece_row=program.layout.origin - STRIDE if pieces else 0,
        period=float(model.period or math.inf),
    )
    return Loop(program, tables, _step_work(model, program, tables, formulas.works[term_formulas].sum()))


def _ints(rows: Sequence[object]) -> Ints:
    return np.array(rows, np.int64)


def _step_work(model: ir.Model, program: Program, tables: Tables, of_terms: float) -> float:
    """About how many nanoseconds an event takes, if every other one ends a sojourn, whose terms take `of_terms`.

    The rules are taken to fire alike, with all the instances of a `for` rule as one.
    """
    by_rule = _MOVE_WORK * np.diff(tables.move_starts)
    of_moves = np.mean(list({rule.span: work for rule, work in zip(model.rules, by_rule, strict=False)}.values()))
    own = _EVENT_WORK + _CLOCK_WORK * program.has_clocks + _LEVEL_WORK * math.log2(max(len(model.rules), 1))
    return float(own + of_moves + of_terms / 2 + _FORMULA_SHARE * program.step_work)


def _timers(model: ir.Model, followed: set[int]) -> Iterator[_Timer]:
    """Yield a timer for each clocked rule, but only one for the instances that share the clocks of a set of places."""
    clocked = [(number, rule, rule.clock) for number, rule in enumerate(model.rules) if rule.clock]
    first = 0
    while first < len(clocked):
        _, rule, clock = clocked[first]
        sources = [move.source for move in rule.moves if move.job == "own" and move.source]
        places = clock.each or [each.first for each in sources if not each.index and each.first in followed]
        stop = first + max(len(places), 1)
        has_speed = not (isinstance(clock.speed, ir.Const) and clock.speed.value == 1)
        instances = [number for number, _, _ in clocked[first:stop]]
        guards = (model.rules[number].guard for number in instances)
        is_plain = bool(places) and not has_speed and all(map(_asks_only_for_a_job, guards, places))
        yield _Timer(first, instances, places, has_speed, is_plain)
        first = stop


def _asks_only_for_a_job(guard: ir.Expr, place: int) -> bool:
    match guard:
        case ir.Call(op=ir.Op.GT, args=(ir.Var(index=index), ir.Const(value=0))):
            return index == place
        case ir.Call(op=ir.Op.AND):
            return all(_asks_only_for_a_job(part, place) for part in guard.args)
    return guard is TRUE


def _slots(timers: Sequence[_Timer]) -> list[int]:
    """Number each timer's CLOCK within a job's record. Timers with no place in common may share one."""
    taken: dict[int, set[int]] = {}
    slots = []
    for timer in timers:
        used = [taken.setdefault(place, set()) for place in timer.places]
        slots.append(next(slot for slot in count() if not any(slot in each for each in used)))
        for each in used:
            each.add(slots[-1])
    return slots


def _observable_row(compiled: CompiledModel, observable: Observable) -> tuple[int, int]:
    def row(level: Sum) -> int:
        return SURVIVAL + STRIDE * compiled.columns[level]

    paid = (each for each in compiled.request.sums if isinstance(each, Impulse) and each.payee is observable.level)
    return row(observable.level), next(map(row, paid), 0)


class _Firings:
    """What each rule does when it fires: its additions, its moves that touch a followed place, and their bundles."""

    def __init__(self, model: ir.Model, places: Ints, terms: Terms, formulas: LoopFormulas) -> None:
        self._places, self._labels, self._formulas = places, terms.labels, formulas
        self._followed = set(np.flatnonzero(places[1:]).tolist())
        self.moves: list[tuple[int, ...]] = []
        self.move_starts = [0]
        self.additions: list[list[tuple[int, int, int]]] = []  # by rule
        self.bundles: list[list[int]] = []  # by rule
        for rule in model.rules:
            self._add_rule(merged_updates(rule), rule.moves)
        counts = {ir.Place(variable): ir.Var(ir.Type.INT, variable) for variable in sorted(self._followed)}
        self._add_rule((), [ir.Move("new", None, place, jobs, "") for place, jobs in counts.items()])
        self._add_rule((), [ir.Move("first", place, None, jobs, "") for place, jobs in counts.items()])

    def _add_rule(self, updates: Sequence[ir.Update], moves: Sequence[ir.Move]) -> None:
        outputs: list[Output] = []
        self.additions.append([])
        for update in updates if all(update.adds for update in updates) else ():
            self.additions[-1].append((update.first, update.size if update.index else 0, len(outputs)))
            outputs += (Output(expr, is_whole=True) for expr in (update.value, update.index) if expr)
        for _, firing in groupby(filter(self._matters, map(self._seen, moves)), lambda move: move.firing):
            self._add_firing(list(firing), outputs)
        self.move_starts.append(len(self.moves))
        self.bundles.append(self._formulas.add_bundles(outputs))

    def _seen(self, move: ir.Move) -> ir.Move:
        """The move without an end that cannot be a followed place."""
        ends = move.source, move.target
        source, target = (end if end and not self._followed.isdisjoint(end.candidates) else None for end in ends)
        return replace(move, source=source, target=target)

    def _matters(self, move: ir.Move) -> bool:
        return bool(move.source or move.target) and self._formulas.constants.whole(move.count) != 0

    def _add_firing(self, moves: Sequence[ir.Move], outputs: list[Output]) -> None:
        first = len(self.moves)
        # The rule's own job is settled by its clock or its rate, so the other moves choose among the rest.
        turns = sorted(range(len(moves)), key=lambda k: moves[k].job != "own")
        for move, turn in zip(moves, turns, strict=True):
            order = self._labels.get(move.rule, 0), first + len(moves), first + turn
            self.moves.append((_JOBS[move.job], len(outputs), *order, *self._end(move.source), *self._end(move.target)))
            outputs.append(Output(move.count, is_whole=False))

    def _end(self, place: ir.Place | None) -> tuple[int, int, int, int]:
        if not place:
            return 0, 1, NO_FORMULA, 0
        index = self._formulas.add(place.index) if place.index else NO_FORMULA
        return place.first + 1, place.size, index, int(self._places[place.first + 1])
