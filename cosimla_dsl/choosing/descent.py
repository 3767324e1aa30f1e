"""From a point to a local optimum.

A pattern search tries a step up and down each axis, and joint moves of several. It halves its steps when nothing helps,
so with one axis and a requirement it is a bisection. Where several reals are solved accurately, SciPy's COBYQA follows
the curved valleys and boundaries that such steps cannot.
"""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from cosimla_dsl import blas
from cosimla_dsl.arrays import Floats
from cosimla_dsl.choosing.additive import joint_move, moves_of
from cosimla_dsl.choosing.quantities import LOW, VALUE
from cosimla_dsl.choosing.space import Point
from cosimla_dsl.choosing.starts import repaired
from cosimla_dsl.choosing.trial import Trial
from cosimla_dsl.choosing.trials import Trials

# Steps along a real axis, as shares of it: where the rough search ends, where COBYQA ends, and the least of all.
_ROUGH, _SMOOTH, _LEAST = 1 / 64, 1e-5, 1e-14
_RELATIVE_STEP = 2e-5  # a real is found to about this share of its value
_BLURRED = 2  # steps of so many sizes that noise leaves undecided end the search along a real axis
_MOST_PAIRED = 8  # axes, up to which every move of two is tried. Their number grows as its square
_LONGER_MOVES = 12  # about so many single moves in each direction make up the last joint ones
_ACCURATE = 1e-5  # the relative error below which COBYQA's differences are not noise
_RUNS_PER_REAL = 60
_INSIDE = 2e-6  # the slack that COBYQA aims at, since it may end just outside a boundary


def descend(trials: Trials, point: Point, share: float) -> Point:
    """A point that no nearby one improves on. The first steps are this share of each axis."""
    space = trials.space
    point = _pattern_search(trials, point, space.wholes + space.reals, share, _ROUGH)
    if not space.reals:
        return point
    point = _tuned(trials, point)
    while space.wholes:  # a step in a whole number may pay only once the reals have followed it
        beside = [space.moved(point, dict([move])) for move in moves_of(trials, point, dict.fromkeys(space.wholes, 1))]
        beside = [repaired(trials, each, space.reals) for each in beside]
        followed = [_tuned(trials, _pattern_search(trials, each, space.reals, 1 / 4, _ROUGH)) for each in beside]
        if (best := trials.best_of([point, *followed])) == point:
            break
        point = best
    return point


def _tuned(trials: Trials, point: Point) -> Point:
    """The point with its reals as good as the accuracy of the runs allows."""
    reals, trial = trials.space.reals, trials[point]
    if reals[1:] and _is_accurate(trial):
        return _pattern_search(trials, _by_cobyqa(trials, point), reals, _SMOOTH, _LEAST)
    return _pattern_search(trials, point, reals, _ROUGH / 2, _LEAST)


def _is_accurate(trial: Trial) -> bool:
    if not (trial.result and np.isfinite(trial.cost).all() and np.isfinite(trial.slack).all()):
        return False
    errors = [trial.error / (abs(trial.cost[VALUE]) or 1), *(trial.slack[VALUE] - trial.slack[LOW])]
    return bool(np.max(errors) < _ACCURATE)


def _pattern_search(trials: Trials, point: Point, axes: Sequence[int], share: float, least_share: float) -> Point:
    space, blurred = trials.space, Counter[int]()

    def halved(number: int, step: float) -> float:
        axis = space.axes[number]
        if axis.is_whole:
            return max(step // 2, 1)
        scale = 1 if axis.is_logarithmic else min(abs(point[number]), axis.width)
        is_last = step < 2 * max(least_share * axis.width, _RELATIVE_STEP * scale) or blurred[number] >= _BLURRED
        return step if is_last else step / 2

    steps = {k: share * space.axes[k].width for k in axes}
    steps |= {k: max(round(steps[k]), 1) for k in axes if space.axes[k].is_whole}
    point = trials.best_of([point])
    while steps:
        if (better := _improved(trials, point, steps)) == point:
            blurred.update(number for number, step in steps.items() if _is_blurred(trials, point, number, step))
            if (smaller := {number: halved(number, step) for number, step in steps.items()}) != steps:
                steps = smaller
                continue
            if (better := _improved_with_effort(trials, point, steps)) == point:
                break
        point = _extended(trials, point, better)
    return point


def _improved(trials: Trials, point: Point, steps: Mapping[int, float]) -> Point:
    """The best of the point, its single moves and a joint move."""
    moves = moves_of(trials, point, steps)
    joint = joint_move(trials, point, moves) if len(steps) > 1 else point
    return trials.best_of([point, joint, *(trials.space.moved(point, dict([move])) for move in moves)])


def _improved_with_effort(trials: Trials, point: Point, steps: Mapping[int, float]) -> Point:
    """The best of the point and of moves that cost many runs: along every two axes, or one step traded for several."""
    if len(steps) < 2 or not any(trials.space.axes[number].is_whole for number in steps):
        return point
    pairs = itertools.combinations(moves_of(trials, point, steps) if len(steps) <= _MOST_PAIRED else [], 2)
    better = trials.best_of([point, *(trials.space.moved(point, dict(pair)) for pair in pairs)])
    if better != point or (multiples := _LONGER_MOVES // len(steps)) < 2:
        return better
    moves = moves_of(trials, point, steps, multiples)
    singles = (trials.space.moved(point, dict([move])) for move in moves)
    return trials.best_of([point, joint_move(trials, point, moves), *singles])


def _extended(trials: Trials, origin: Point, point: Point) -> Point:
    """Go on in the direction of a move that has helped, doubling it for as long as that helps too."""
    space = trials.space
    while True:
        move = {k: axis.position(point[k]) - axis.position(origin[k]) for k, axis in enumerate(space.axes)}
        if (further := trials.best_of([point, space.moved(point, move)])) == point:
            return point
        point = further


def _is_blurred(trials: Trials, point: Point, number: int, step: float) -> bool:
    """Whether the errors of the runs hide what a step along an axis does."""
    beside = (trials.space.moved(point, {number: sign * step}) for sign in (-1, 1))
    return any(trials.might_beat(each, point) for each in beside)


def _by_cobyqa(trials: Trials, start: Point) -> Point:
    """The best point that COBYQA finds by changing the reals, which it sees as shares of their axes."""
    space, first, visited = trials.space, trials[start], [start]

    def numbers(shares: Floats) -> Floats:
        """The cost and then the slacks, which are NaN at a point that has none."""
        changed = {k: space.axes[k].at(share) for k, share in zip(space.reals, shares, strict=True)}
        visited.append(point := tuple(changed.get(k, value) for k, value in enumerate(start)))
        trials.measure([point], first.level)
        if not (trial := trials[point]).result or trial.slack.shape != first.slack.shape:
            return np.full(1 + first.slack.shape[1], np.nan)
        return np.append(trial.cost[VALUE] / (abs(first.cost[VALUE]) or 1), trial.slack[LOW] - _INSIDE)

    with blas.one_thread(), np.errstate(all="ignore"):
        minimize(
            lambda shares: numbers(shares)[0],
            space.shares(start)[space.reals],
            method="COBYQA",
            bounds=Bounds(0, 1),
            constraints=[NonlinearConstraint(lambda shares: numbers(shares)[1:], 0, np.inf)] * bool(first.slack.size),
            options={
                "initial_tr_radius": _ROUGH,
                "final_tr_radius": _SMOOTH,
                "maxfev": _RUNS_PER_REAL * len(space.reals),
            },
        )
    return trials.best_of(visited)
