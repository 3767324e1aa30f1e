"""Finds the measures with a deadline that the moment equations give, in a model that `time` changes in steps."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate, pairwise
from typing import cast

from cosimla_dsl import ir
from cosimla_dsl.ir.polynomials import ONE
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.timed import TimedMeasure
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.answers import Answers, by_halves, in_any_reading, is_chance, read_answer
from cosimla_dsl.methods.moments.balls import ball_arithmetic
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.piecewise import InStages, Reward
from cosimla_dsl.methods.moments.stages import Stages
from cosimla_dsl.timeline.timeline import Timeline

_Requests = Mapping[Measure, Sequence[tuple[int, Reward]]]


def answers_in_time(timeline: Timeline, rewards: Mapping[Measure, ir.Expr], rtol: float | None) -> Answers:
    """The answers for some measures, each given with its reward in the terms of the timeline's source."""
    try:
        stages = Stages(timeline, list(rewards.values()))
    except NotClosed:
        return {}
    return in_any_reading(stages.model, list(rewards), rtol, partial(_solvers, stages, rewards))


def _solvers(
    stages: Stages, rewards: Mapping[Measure, ir.Expr], generator: Generator, measures: Sequence[Measure], aim: float
) -> Iterator[Callable[[], Answers]]:
    requests, by_kind = {}, defaultdict(list)
    for measure in measures:
        with suppress(NotClosed):
            requests[measure] = _requests(stages, generator, measure, rewards[measure])
            by_kind[measure.kind].append(measure)
    if by_kind:
        generator.prove()
    for own in by_kind.values():
        yield from by_halves(partial(_solver, stages, generator, requests, aim=aim), own)


def _requests(stages: Stages, generator: Generator, measure: Measure, reward: ir.Expr) -> list[tuple[int, Reward]]:
    """What one measure reads: its reward, and for a variance its square, or for a chance its complement."""
    position = stages.position(cast(TimedMeasure, measure).time)
    if measure.kind == "total within":
        return [(position, tuple(generator.expand(stages.written_in(k, reward)) for k in range(len(stages))))]
    f = generator.expand(stages.written_in(stages.at(position), reward))
    others = [f * f] if measure.kind == "variance at" else [ONE - f] if is_chance(measure) else []
    return [(position, (each,)) for each in (f, *others)]


def _solver(
    stages: Stages, generator: Generator, requests: _Requests, measures: Sequence[Measure], aim: float
) -> Callable[[], Answers]:
    """Prepare some measures of one kind."""
    kind = measures[0].kind
    system = InStages(generator, stages, [own for each in measures for own in requests[each]], kind == "total within")
    ends = [0, *accumulate(len(requests[each]) for each in measures)]

    def solve() -> Answers:
        found: Answers = {}
        with ball_arithmetic():
            for values in system.solutions():
                for measure, (first, stop) in zip(measures, pairwise(ends), strict=True):
                    cells = values[first:stop]
                    if kind == "variance at":
                        mean, square = cells[:1], cells[1:]
                        cells = square - mean * mean if square.radius.any() else square  # which is then exactly 0
                    if answer := read_answer(cells.in_doubles(), system.equations):
                        found[measure] = answer
                if len(found) == len(measures) and all(each.error <= aim * abs(each.value) for each in found.values()):
                    break
        return found

    return solve
