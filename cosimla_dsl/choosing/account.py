"""What a search tells its user: the points that it tried, how sure its winner is, or why it has none."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from cosimla_dsl.choosing.quantities import HIGH, LOW, VALUE
from cosimla_dsl.choosing.space import Point
from cosimla_dsl.choosing.trial import Standing, Trial
from cosimla_dsl.choosing.trials import Trials
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.result import Estimate
from cosimla_dsl.result.search import Search, Tried
from cosimla_dsl.result.table import counted, settings

_MOST_NAMED = 3  # points or axes in one sentence
_SAME_PLACE = 0.01  # of a real axis: points that are nearer to each other are no alternatives
_FAILURES = {Standing.UNSTABLE: "no steady state", Standing.INVALID: "an error", Standing.UNANSWERED: "no answer"}


def account(trials: Trials, best: Point, final: Trial, is_exhaustive: bool) -> Search:
    """The search that has chosen this point. `final` is the run that is reported."""
    goal, space = trials.problem.goal, trials.space
    rivals = _rivals(trials, best)
    notes = [*_ends(trials, best), *_ties(trials, best, rivals), *_failures(trials)]
    tried = tuple(
        Tried(space.settings(point), trials[point].standing.name.lower(), _objective(trials, trials.latest[point]))
        for point in trials.latest
    )
    objective = _objective(trials, final)
    assert objective
    undecided = tuple(map(space.settings, rivals))
    return Search(goal, space.settings(best), objective, is_exhaustive, tried, undecided, tuple(notes))


def _objective(trials: Trials, trial: Trial) -> Estimate | None:
    if not np.isfinite(trial.cost[VALUE]) and not trial.result:
        return None
    value, low, high = (-trial.cost[[VALUE, HIGH, LOW]] if trials.problem.goal.maximises else trial.cost).tolist()
    if trial.result and trials.problem.objective.is_measured:
        answer: Estimate = trial.result[trials.problem.objective.name]
        return answer
    return Estimate("exact", value, low, high, 0.0)


def _place(trials: Trials, point: Point) -> str:
    return settings(trials.space.settings(point))


def _some(names: list[str], separator: str = "; ") -> str:
    others = [f"and {len(names) - _MOST_NAMED:,} more"] if names[_MOST_NAMED:] else []
    return separator.join(names[:_MOST_NAMED] + others)


def _ends(trials: Trials, best: Point) -> Iterator[str]:
    ends = [
        axis.name for axis, value in trials.space.along(best) if axis.low < axis.high and value in (axis.low, axis.high)
    ]
    if ends:
        yield f"at the end of the range, so a wider one may hold a better point: {_some(ends, ', ')}"


def _is_apart(trials: Trials, point: Point, best: Point) -> bool:
    space = trials.space
    distances = abs(space.shares(point) - space.shares(best))
    return bool(distances[space.wholes].any() or (distances[space.reals] > _SAME_PLACE).any())


def _rivals(trials: Trials, best: Point) -> list[Point]:
    """The points that the runs have not shown to be worse than the best, from the most promising on."""
    rivals = (point for point in trials.latest if trials.might_beat(point, best) and _is_apart(trials, point, best))
    return sorted(rivals, key=lambda point: trials[point].cost[VALUE])


def _ties(trials: Trials, best: Point, rivals: list[Point]) -> Iterator[str]:
    sound = [point for point in rivals if not trials[point].trouble]
    if tied := [_place(trials, point) for point in sound if trials[point].standing is Standing.FEASIBLE]:
        yield f"the runs cannot tell the best point from {_some(tied)}"
    if close := [_place(trials, point) for point in sound if trials[point].standing is Standing.INFEASIBLE]:
        yield f"may be better, but too near the limit of a requirement to confirm: {_some(close)}"


def _failures(trials: Trials) -> Iterator[str]:
    standings = Counter(trial.standing for trial in trials.latest.values())
    for standing, words in _FAILURES.items():
        if standings[standing]:
            point, trial = next(each for each in trials.latest.items() if each[1].standing is standing)
            example = "" if standing is Standing.UNSTABLE else f", such as {_place(trials, point)}: {trial.reason}"
            yield f"{counted(standings[standing], 'point')} had {words}{example}"
    unproved = (point for point, trial in trials.latest.items() if trial.standing is Standing.UNSTABLE and trial.result)
    if places := [_place(trials, point) for point in unproved]:
        yield f"taken to have no steady state, since long runs did not settle: {_some(places)}"


def passed_over(trials: Trials, best: Point) -> Iterator[str]:
    """Yield a warning if a point that may be better was not taken, because its answers cannot be trusted."""
    if untrusted := [point for point in _rivals(trials, best) if trials[point].trouble]:
        places, reason = _some([_place(trials, point) for point in untrusted]), trials[untrusted[0]].reason
        yield f"a point that may be better was passed over, since its run cannot be trusted ({places}): {reason}"


def nothing_feasible(trials: Trials, nearest: Point, is_exhaustive: bool, hint: str | None) -> CosimlaError:
    """The error of a search that has found no feasible point."""
    problem, trial, place = trials.problem, trials[nearest], _place(trials, nearest)
    claim = "no point is feasible"
    if not is_exhaustive:
        claim = f"a local search of {counted(len(trials.latest), 'point')} found no feasible one"
    if trial.standing in _FAILURES:
        if trial.standing is Standing.UNSTABLE:
            claim += ": there is no steady state"
            hint = hint or "widen the ranges of --over, or ask about a given time"
        return CosimlaError(f"{claim}; for example at {place}: {trial.reason}", hint=hint)
    constants, result = problem.constants(nearest), trial.result
    slacks = {each: each.slack(constants, result) for each in problem.requirements if result or not each.is_measured}
    missed = [each for each, slack in slacks.items() if (slack[LOW] < 0).any()] or list(slacks)
    shortfalls = [f"{each.at_its_worst(constants, result)}, but `{each}` is required" for each in missed]
    if result and not trial.violation(HIGH):
        claim = "no point could be confirmed as feasible"
        hint = hint or "the whole interval must meet a requirement; allow more work, or relax it a little"
    hint = hint or "widen the ranges of --over, or relax a requirement"
    return CosimlaError(f"{claim}; the nearest is {place}, where {_some(shortfalls)}", hint=hint)
