"""Joint moves of many numbers, from the assumption that the effects of their single moves add up.

An integer program picks at most one move for each axis, so that the cost is least and each requirement is expected to
hold. That trades one element against another under a budget, and lowers many at once that do not interact.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from cosimla_dsl.arrays import Floats
from cosimla_dsl.choosing.quantities import LOW, VALUE
from cosimla_dsl.choosing.space import Point
from cosimla_dsl.choosing.trial import Standing, Trial
from cosimla_dsl.choosing.trials import Trials

Move = tuple[int, float]  # the number of an axis, and a step along it

_TRIES = 5  # joint moves that are run before the assumption is given up
_MOST_NODES = 500  # of the branch and bound, which then gives the best that it has found
_HIGHEST_LEVEL = 1  # at which single moves are run for their effects, since there are many
_IDLING = 1e-6  # the price of any move, so that none is made for nothing


def joint_move(trials: Trials, point: Point, moves: Sequence[Move]) -> Point:
    """A better point that combines some of the moves; or the point itself."""
    space, here = trials.space, trials[point]
    if not here.result:
        return point
    singles = [space.moved(point, dict([move])) for move in moves]
    base, *moved = trials.measure([point, *singles], min(here.level, _HIGHEST_LEVEL))
    usable = {move: trial for move, trial in zip(moves, moved, strict=True) if _is_usable(trial, here)}
    if not usable or not _is_usable(base, here):
        return point
    costs = np.array([trial.cost[VALUE] - base.cost[VALUE] for trial in usable.values()])
    effects = np.array([trial.slack[VALUE] - base.slack[VALUE] for trial in usable.values()]).T
    slack, tried = np.nan_to_num(here.slack[LOW]), list[Floats]()
    for _ in range(_TRIES):
        chosen = best_choice(list(usable), costs, effects, slack, tried, repairs=here.standing >= Standing.INFEASIBLE)
        if chosen is None:
            break
        candidate = space.moved(point, dict(move for move, is_made in zip(usable, chosen, strict=True) if is_made))
        if (best := trials.best_of([point, candidate])) != point:
            return best
        tried.append(chosen)
        if _is_usable(found := trials[candidate], here):  # allow for what the sum of the effects has missed
            missed = np.minimum(found.slack[LOW] - slack - effects @ chosen, 0) * (found.slack[LOW] < 0)
            effects = effects + np.outer(missed, chosen / chosen.sum())
    return point


def _is_usable(trial: Trial, like: Trial) -> bool:
    numbers = np.append(trial.slack[VALUE], trial.cost[VALUE])
    return bool(trial.result and trial.slack.shape == like.slack.shape and np.isfinite(numbers).all())


def best_choice(
    moves: Sequence[Move], costs: Floats, effects: Floats, slack: Floats, tried: Sequence[Floats], repairs: bool
) -> Floats | None:
    """For each move, 1 if it is to be made; or None if no choice is expected to help.

    `effects` has a row for each slack. If the choice `repairs` a point, it makes the sum of the shortfalls least
    instead of the cost. It differs from each choice that was `tried`.
    """
    rows, axes = len(slack), np.array([axis for axis, _ in moves])
    size = abs(effects).max(axis=1, initial=0)
    size[size == 0] = 1
    shortfalls = np.eye(rows) * repairs
    one_to_an_axis = (np.unique(axes)[:, None] == axes).astype(float)
    constraints = [
        LinearConstraint(
            np.hstack([effects / size[:, None], shortfalls]), lb=-np.clip(slack, -1e6 * size, 1e6 * size) / size
        ),
        LinearConstraint(np.pad(one_to_an_axis, [(0, 0), (0, rows)]), ub=1),
        *(LinearConstraint(np.pad(2 * each - 1, (0, rows)), ub=each.sum() - 1) for each in tried),
    ]
    prices = costs / (abs(costs).max() or 1)
    prices = np.append(prices * 1e-3, size / size.max()) if repairs else np.pad(prices, (0, rows))
    is_move = np.arange(len(prices)) < len(moves)
    solution = milp(
        prices + _IDLING * is_move,
        constraints=constraints,
        integrality=is_move,
        bounds=Bounds(0, np.where(is_move, 1, np.inf)),
        options={"node_limit": _MOST_NODES},
    )
    if solution.x is None or not (chosen := solution.x[is_move].round()).any():
        return None
    return chosen if repairs or costs @ chosen < 0 else None


def moves_of(trials: Trials, point: Point, steps: Mapping[int, float], multiples: int = 1) -> list[Move]:
    """The moves up and down each axis by its step, and by the first multiples of that, to different points."""
    moves = [
        (k, sign * times * step) for k, step in steps.items() for times in range(multiples, 0, -1) for sign in (-1, 1)
    ]
    by_target = {trials.space.moved(point, dict([move])): move for move in moves}
    return [move for target, move in by_target.items() if target != point]
