"""Finds those measures of a group that the moment equations give, with their values."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags
from cosimla_dsl.ir.polynomials import ONE, Polynomial
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.discounted import Discounted
from cosimla_dsl.measures.timed import TimedMeasure
from cosimla_dsl.methods.moments import KINDS, NotClosed
from cosimla_dsl.methods.moments.balls import LAST_DIGITS, Ball
from cosimla_dsl.methods.moments.deadlines import AtTimes, Kind
from cosimla_dsl.methods.moments.generator import Generator, allowance, generators
from cosimla_dsl.methods.moments.long_run import LongRun
from cosimla_dsl.methods.moments.polynomials import exactly
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.work import OverAllowanceError, at_most

T = TypeVar("T")

_SHARP = EXACT_RTOL / 10  # a relative error that leaves room for a query's arithmetic
_USABLE = 1e-7  # a larger one would earn a warning, which another method may not need
_LEAST = 1e-300


class Answer(NamedTuple):
    """A measure's value, and a bound on its error."""

    value: float
    error: float
    equations: int  # that were solved for it
    complement: float | None = None  # for a probability, 1 less the value


Answers = dict[Measure, Answer]
# Does the symbolic work for some measures and a relative error to aim at, and yields functions that do the rest.
Solvers = Callable[[Generator, Sequence[Measure], float], Iterator[Callable[[], Answers]]]


def answers(model: ir.Model, measures: Sequence[Measure], rtol: float | None) -> Answers:
    """The answers that the moment equations give. `rtol` is the user's tolerance, if there is one."""
    return in_any_reading(model, measures, rtol, _solvers)


def in_any_reading(model: ir.Model, measures: Sequence[Measure], rtol: float | None, solvers_of: Solvers) -> Answers:
    """The answers that are accurate enough, from one reading of the model after another."""
    found: Answers = {}
    aim = min(_SHARP, rtol or _SHARP)
    usable = max(min(_USABLE, rtol or _USABLE), _SHARP)  # a sharper answer is hardly to be had in any other way
    for generator in generators(model):
        wanted = [measure for measure in measures if measure not in found]
        solvers: list[Callable[[], Answers]] = []
        with suppress(NotClosed, OverAllowanceError, OverflowError), at_most(allowance(model, len(wanted))):
            for solver in solvers_of(generator, wanted, aim):
                solvers.append(solver)  # one by one, to keep those that come before the allowance ends
        for solver in solvers:
            with suppress(OverflowError):
                found |= {measure: each for measure, each in solver().items() if _is_within(each, usable)}
        if len(found) == len(measures):
            break
    return found


def _is_within(answer: Answer, rtol: float) -> bool:
    return math.isfinite(answer.value) and answer.error <= rtol * abs(answer.value)


def _solvers(generator: Generator, measures: Sequence[Measure], aim: float) -> Iterator[Callable[[], Answers]]:
    """Do the symbolic work for as many measures as it can be done for, and yield functions that do the rest."""
    by_kind = defaultdict(list)
    for measure in measures:
        with suppress(NotClosed):
            generator.expand(measure.node.args[0])
            by_kind[measure.kind].append(measure)
    if by_kind:
        generator.prove()
    for kind in (kind for kind in KINDS if kind in by_kind):
        if by_kind[kind][0].horizon.timed:
            yield from by_halves(partial(_at_times, generator, aim=aim), by_kind[kind])
        else:
            yield from by_halves(partial(_in_the_long_run, generator), by_kind[kind])


def by_halves(prepare: Callable[[Sequence[Measure]], T], measures: Sequence[Measure]) -> Iterator[T]:
    """Prepare the measures together, since they share equations; or if that fails, each half of them."""
    try:
        yield prepare(measures)
    except NotClosed:
        if middle := len(measures) // 2:
            yield from by_halves(prepare, measures[:middle])
            yield from by_halves(prepare, measures[middle:])


def is_chance(measure: Measure) -> bool:
    """Whether the measure is the probability of a condition."""
    return measure.kind in ("mean", "mean at") and measure.node.args[0].type is ir.Type.BOOL


def _in_the_long_run(generator: Generator, measures: Sequence[Measure]) -> Callable[[], Answers]:
    """Solve for some measures of one kind. They are of one group, and so have the same discount."""
    first, rewards = measures[0], [generator.expand(measure.node.args[0]) for measure in measures]
    discount = first.horizon.discount if generator.model.continuous else math.expm1(first.horizon.discount)
    squares = [f * f for f in rewards] if first.kind == "variance" else []
    system = LongRun(generator, [*rewards, *squares], exactly(discount))

    others = {"variance": system.variance, "bias": system.bias, "tavc": system.variance_constant}
    solve = others.get(first.kind, system.mean)
    scale = first.all_time if isinstance(first, Discounted) else 1.0
    # A dtmc's discount is rounded as a logarithm, so a large one keeps fewer digits.
    rounding = LAST_DIGITS * (1 + first.horizon.discount * (not generator.model.continuous))

    def answer(measure: Measure, f: Polynomial) -> Answer:
        exact, error = solve(f)
        complement = float(1 - exact) if is_chance(measure) else None
        if complement is not None and error > _USABLE * abs(complement):
            raise NotClosed
        error += rounding * abs(float(exact)) + _LEAST * bool(exact)
        return Answer(float(exact) * scale, error * scale, system.equations, complement)

    found = {measure: answer(measure, f) for measure, f in zip(measures, rewards, strict=True)}
    return lambda: found


def _at_times(generator: Generator, measures: Sequence[Measure], aim: float) -> Callable[[], Answers]:
    """Solve for a table with a row for each reward and a column for each time. A chance has its complement too."""
    timed = cast(Sequence[TimedMeasure], measures)
    columns = {time: k for k, time in enumerate(sorted({measure.time for measure in timed}))}
    rows: dict[Polynomial, int] = {}
    cells = {}
    for measure in timed:
        f = generator.expand(measure.f)
        own = [rows.setdefault(each, len(rows)) for each in ([f, ONE - f] if is_chance(measure) else [f])]
        cells[measure] = own, columns[measure.time]
    system = AtTimes(generator, cast(Kind, measures[0].kind), list(rows), list(columns))
    is_wanted = np.zeros((len(rows), len(columns)), bool)
    for cell in cells.values():
        is_wanted[cell] = True

    def is_sharp(table: Ball) -> Flags:
        return ~is_wanted | (table.radius <= aim * table.size)

    def solve() -> Answers:
        table = system.solved(is_sharp)
        found = {measure: read_answer(table[cell], system.equations) for measure, cell in cells.items()}
        return {measure: answer for measure, answer in found.items() if answer}

    return solve


def read_answer(cells: Ball, equations: int) -> Answer | None:
    """The answer from a value, and from its complement if it has one. Only that can tell certainty from nearly so."""
    (value, *rest), (error, *rest_error) = cells.middle.tolist(), cells.radius.tolist()
    if rest and not rest_error[0] <= _USABLE * rest[0]:
        return None
    return Answer(value, error + LAST_DIGITS * abs(value), equations, rest[0] if rest else None)
