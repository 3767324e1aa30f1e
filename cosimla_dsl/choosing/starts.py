"""The points from which a local search sets out."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.choosing.additive import best_choice, moves_of
from cosimla_dsl.choosing.quantities import LOW, VALUE
from cosimla_dsl.choosing.space import Point
from cosimla_dsl.choosing.trial import Standing
from cosimla_dsl.choosing.trials import Trials

_SCATTERED = {
    1: 32,
    2: 48,
    3: 48,
}  # points that cover a box with so many axes. No affordable number covers a larger one
_ON_DIAGONAL = 5
_MORE_SCATTERED = 128  # if none of the first points has an answer
_MOST_STARTS = 4
_NEAR = 1.6  # spacings of the scattered points: one with no better point so near may have an optimum of its own
_MOST_ROUNDS = 30  # of a search in which all elements of a list move at once
_FINEST_SHARE = 1e-7


def starts(trials: Trials) -> list[tuple[Point, float]]:
    """Some promising points, the best first. Each has the share of the axes that the first steps from it should be."""
    space = trials.space
    axes = len(space.wholes + space.reals)
    trials.best_of([space.given, space.at([0.5] * len(space.axes))])  # so that an early stop has some point to give
    diagonal = np.outer(np.linspace(0, 1, _ON_DIAGONAL), np.ones(len(space.axes)))
    points = _admitted(trials, [space.given, *map(space.at, [*diagonal, *_scatter(trials, _SCATTERED.get(axes, 0))])])
    if trials[trials.best_of(points)].standing > Standing.INFEASIBLE:
        # Where few points within a budget are stable, the way to them may be from a stable one beyond it.
        trials.measure(points[: 1 + _ON_DIAGONAL], 0)
    if trials[trials.best_of(points)].standing > Standing.EXCLUDED:
        points += _admitted(trials, list(map(space.at, _scatter(trials, _MORE_SCATTERED))))
    best = trials.best_of(points)
    if (matched := _element_by_element(trials, best)) != best:
        return [(matched, 0.0 if not space.reals else 1 / 64)]
    if axes not in _SCATTERED:
        return [(best, 1 / 8)]
    spacing = _SCATTERED[axes] ** (-1 / axes)
    answered = (point for point in dict.fromkeys(points) if point in trials.latest and trials[point].result)
    if axes == 1:
        answered = (point for point in answered if not _leads_to_skipped(trials, point, points, _NEAR * spacing))
    ranked = [best, *sorted((point for point in answered if point != best), key=trials.rank)]
    shares = np.array([space.shares(point) for point in ranked])
    apart = [k for k in range(len(ranked)) if (abs(shares[:k] - shares[k]).max(axis=1) > _NEAR * spacing).all()]
    return [(ranked[k], spacing / 2) for k in apart[:_MOST_STARTS]]


def _leads_to_skipped(trials: Trials, point: Point, scattered: list[Point], reach: float) -> bool:
    """Whether a nearby point is cheaper by its parameters alone, and yet was too dear to be worth a run."""
    shares, cost = trials.space.shares(point), trials.foreseen(point).cost[VALUE]
    cheaper = (each for each in scattered if each not in trials.latest and trials.is_promising(each, cost))
    return any(abs(trials.space.shares(each) - shares).max() <= reach for each in cheaper)


def _scatter(trials: Trials, count: int) -> Floats:
    """Shares that fill the box evenly: the multiples of irrational numbers, modulo 1 (a Kronecker sequence)."""
    changing = trials.space.wholes + trials.space.reals
    shares = np.zeros((count, len(trials.space.axes)))
    if len(changing) == 1:
        shares[:, changing[0]] = np.arange(count) / count
        return shares
    ratio = 2.0
    for _ in range(30):  # the root of x^(d + 1) = x + 1, which for d = 1 is the golden ratio
        ratio = (1 + ratio) ** (1 / (len(changing) + 1))
    shares[:, changing] = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, len(changing) + 1))) % 1
    return shares


def _admitted(trials: Trials, points: list[Point]) -> list[Point]:
    """The points, with the first few moved until they meet the requirements on the parameters alone."""
    excluded = [point for point in dict.fromkeys(points) if trials.foreseen(point).trouble is Standing.RULED_OUT]
    return points + [
        repaired(trials, point, trials.space.wholes + trials.space.reals) for point in excluded[: 1 + _ON_DIAGONAL]
    ]


def repaired(trials: Trials, point: Point, axes: Sequence[int]) -> Point:
    """A point along these axes that meets the requirements on the parameters alone, if one is found without a run."""
    space, share = trials.space, 1 / 8
    while (here := trials.foreseen(point)).violation() and share > _FINEST_SHARE:
        steps = {k: share * space.axes[k].width for k in axes}
        moves = moves_of(trials, point, steps | {k: max(round(steps[k]), 1) for k in axes if k in space.wholes})
        slacks = {move: trials.foreseen(space.moved(point, dict([move]))).slack[VALUE] for move in moves}
        slacks = {move: each for move, each in slacks.items() if each.shape == here.slack[VALUE].shape}
        effects = np.array([*slacks.values()]).reshape(-1, here.slack.shape[1]) - here.slack[VALUE]
        if not slacks or not np.isfinite(effects).all():
            break
        chosen = best_choice(list(slacks), np.zeros(len(slacks)), effects.T, here.slack[LOW], [], repairs=True)
        moved = (
            point if chosen is None else space.moved(point, dict(m for m, x in zip(slacks, chosen, strict=True) if x))
        )
        there = trials.foreseen(moved)
        if there.trouble is not Standing.INVALID and there.violation() < here.violation():
            point = moved
        elif space.reals or max(steps.values()) > 1:
            share /= 2
        else:
            break
    return point


def _element_by_element(trials: Trials, start: Point) -> Point:
    """Fit a list to a family of requirements, on the guess that each element serves the members at its own place.

    So it is with the agents of each shift and the service in each hour. Each run then moves all the elements: to the
    cheaper side where their members hold, and back where they do not. A step is halved whenever it turns round.
    """
    space, point, visited = trials.space, start, [start]
    axes = sorted(space.wholes + space.reals)
    if trials.problem.objective.is_measured or len(axes) < 3 or not (held := _held(trials, start, len(axes))):
        return start
    cheaper = np.array([_cheaper_side(trials, start, number) for number in axes])
    widths = np.array([space.axes[number].width for number in axes])
    least = np.where([space.axes[number].is_whole for number in axes], 1, widths / 1000)
    steps, last = np.maximum(widths / 4, least), np.zeros(len(axes))

    def shifted(by: Floats) -> Point:
        return space.moved(point, dict(zip(axes, by.tolist(), strict=True)))

    for _ in range(_MOST_ROUNDS):
        sides = np.where(held, cheaper, -cheaper)
        steps, last = np.where(sides == -last, np.maximum(steps / 2, least), steps), sides
        if (moved := shifted(sides * steps)) in visited[-2:] and (steps == least).all():
            break
        visited.append(point := moved)
        held = _held(trials, point, len(axes)) or [False] * len(axes)
    for _ in range(_MOST_ROUNDS):  # the elements end by swinging round their limits, so those that fall short go back
        if (moved := shifted(np.where(held, 0, -cheaper * steps))) == point:
            break
        visited.append(point := moved)
        held = _held(trials, point, len(axes)) or [False] * len(axes)
    return trials.best_of(visited)


def _cheaper_side(trials: Trials, point: Point, number: int) -> float:
    """1 if the cost falls as this axis rises, and otherwise -1."""
    width = trials.space.axes[number].width
    below, above = (trials.foreseen(trials.space.moved(point, {number: step})) for step in (-width, width))
    return 1.0 if above.cost[VALUE] < below.cost[VALUE] < math.inf else -1.0


def _held(trials: Trials, point: Point, count: int) -> list[bool]:
    """For each of so many equal parts of the families that are required, whether it holds. Empty if there is none."""
    parts = [[(each >= 0).all() for each in np.array_split(slack, count)] for slack in _families(trials, point, count)]
    return np.all(parts, axis=0).tolist() if parts else []


def _families(trials: Trials, point: Point, count: int) -> Iterator[Floats]:
    """Yield the least slacks of each requirement whose members are a multiple of this many."""
    problem, (trial,) = trials.problem, trials.measure([point], 0)
    for requirement in problem.requirements if trial.result else ():
        slack = requirement.slack(problem.constants(point), trial.result)[LOW]
        if requirement.is_measured and len(slack) % count == 0:
            yield slack
