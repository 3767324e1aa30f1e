"""What the steps of the counts do to single jobs: to one that is in the set of places, and to those that enter it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.methods.tagged.counts import MOST_ROWS, CountSet, Steps, repeated
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.work import charge

OUTSIDE = -1  # in the place of a job that is in none of the set's places
_ROW_WORK = 100.0  # to follow one job through one move


class Jobs(NamedTuple):
    """Some states of the tagged chain. A place is its position in the set."""

    points: Ints  # the numbers of the counts
    places: Ints
    ahead: Ints


class Fates(NamedTuple):
    """The ways in which a step can turn out for some jobs."""

    owners: Ints  # the number of the job; or for one that enters, that of the counts before the step
    rates: Floats
    steps: Ints  # the row among the rule's steps; once the step is over, the number of the counts after it
    places: Ints
    ahead: Ints  # for a job that is OUTSIDE, the ending of its sojourn

    def where(self, chosen: Flags | Ints) -> "Fates":
        return Fates._make(column[chosen] for column in self)

    @property
    def jobs(self) -> Jobs:
        return Jobs(self.steps, self.places, self.ahead)


def _together(parts: list[Fates]) -> Fates:
    nothing = np.zeros(0, np.int64)
    columns = zip(Fates(nothing, np.zeros(0), nothing, nothing, nothing), *parts, strict=True)
    fates = Fates._make(map(np.concatenate, columns))
    if len(fates.rates) > MOST_ROWS:
        raise Unsolvable("the chain of a tagged job has too many moves")
    return fates


class _Move(NamedTuple):
    """One move, in each step of its rule."""

    job: str
    ending: int
    counts: Ints
    sources: Ints
    targets: Ints
    old: Ints  # the jobs in the source that it may take. They are at the front
    staying: Ints  # the jobs in the target that will be ahead of those that it brings


class Follower:
    """Follows jobs through the steps of one regime. `endings` numbers the ways to end a sojourn, by the rule's name."""

    def __init__(self, counts: CountSet, regime: int, endings: Mapping[str, int]) -> None:
        self._counts, self._endings, self._inside = counts, endings, counts.schedule.inside
        self._places = np.full(counts.points.shape[1], OUTSIDE)
        self._places[self._inside] = np.arange(len(self._inside))
        self._can_leave = ~counts.dead_ends[regime]
        self._rules = [(steps, targets, self._moves(steps)) for steps, targets in counts.steps[regime]]

    @property
    def most_taken(self) -> int:
        """The most jobs that one step takes from the set's places."""
        taken = (sum(move.counts * (move.sources != OUTSIDE) for move in moves) for *_, moves in self._rules)
        return max((int(np.max(each)) for each in taken), default=0)

    def fates(self, jobs: Jobs) -> Fates:
        """All that the next step may do to each of these jobs. One in a dead end is left as it is."""
        parts = []
        for steps, targets, moves in self._rules:
            firsts = np.searchsorted(steps.origins, np.arange(self._counts.size + 1))
            owners, ranks = repeated(np.diff(firsts)[jobs.points] * self._can_leave[jobs.places])
            rows = firsts[jobs.points[owners]] + ranks
            fates = Fates(owners, steps.rates[rows], rows, jobs.places[owners], jobs.ahead[owners])
            for move in moves:
                fates = _moved(fates, move)
            parts.append(fates._replace(steps=targets[fates.steps]))
        return _together(parts)

    def entries(self) -> Fates:
        """Each job that a step lets into the set, and where it is once that step is over."""
        parts = []
        for steps, targets, moves in self._rules:
            fates = _together([])
            for move in moves:
                rows, ranks = repeated(move.counts * ((move.sources == OUTSIDE) & (move.targets != OUTSIDE)))
                new = Fates(
                    steps.origins[rows], steps.rates[rows], rows, move.targets[rows], move.staying[rows] + ranks
                )
                fates = _together([_moved(fates, move), new])
            parts.append(fates._replace(steps=targets[fates.steps]))
        return _together(parts)

    def _moves(self, steps: Steps) -> list[_Move]:
        rows, found = np.arange(len(steps.origins)), []
        present = np.pad(steps.values.states[:, self._inside], ((0, 0), (0, 1)))  # the last column is for OUTSIDE
        old, firing = present.copy(), None
        for move in steps.rule.moves:
            if move.firing != firing:
                old, firing = present.copy(), move.firing
            if not (counts := self._counts.whole(move.count, steps.values)).any():
                continue
            sources, targets = (self._place(end, steps, counts > 0) for end in (move.source, move.target))
            available = old[rows, sources]
            self._counts.require((counts >= 0) & ((counts <= available) | (sources == OUTSIDE)), steps.values.states)
            old[rows, sources] -= counts
            present[rows, sources] -= counts
            ending = self._endings.get(move.rule, 0)
            found.append(_Move(move.job, ending, counts, sources, targets, available, present[rows, targets]))
            present[rows, targets] += counts
        if not np.array_equal(present[:, :-1], steps.after[:, self._inside]):
            raise Unsolvable(f"rule `{steps.rule.name}` changes a place without saying which jobs move")
        return found

    def _place(self, place: ir.Place | None, steps: Steps, is_used: Flags) -> Ints:
        if not place:
            return np.full(len(is_used), OUTSIDE)
        return self._places[self._counts.variables_of(place, steps.values, is_used)]


def _moved(fates: Fates, move: _Move) -> Fates:
    """The fates after one more move."""
    charge(_ROW_WORK * len(fates.rates))
    is_exposed = (fates.places == move.sources[fates.steps]) & (fates.places != OUTSIDE)
    is_exposed &= move.counts[fates.steps] > 0
    if not is_exposed.any():
        return fates
    exposed = fates.where(is_exposed)
    outcomes = _at_random(exposed, move) if move.job in ("any", "own") else _in_order(exposed, move)
    return _together([fates.where(~is_exposed), *outcomes])


def _in_order(fates: Fates, move: _Move) -> list[Fates]:
    counts, old = move.counts[fates.steps], move.old[fates.steps]
    turns = fates.ahead if move.job == "first" else old - 1 - fates.ahead
    is_taken = (turns >= 0) & (turns < counts)
    moves_up = (move.job == "first") | (fates.ahead >= old)
    spared = fates._replace(ahead=fates.ahead - counts * moves_up)
    return [spared.where(~is_taken), _taken(fates.where(is_taken), move, turns[is_taken])]


def _at_random(fates: Fates, move: _Move) -> list[Fates]:
    """The job that is drawn at each turn is the tagged one, or is ahead of it, or is behind it."""
    done, turn = [], 0
    while len(fates.rates):
        old = move.old[fates.steps] - turn
        share, ahead, is_old = fates.rates / old, np.minimum(fates.ahead, old), fates.ahead < old
        behind = old - ahead - is_old
        done.append(_taken(fates._replace(rates=share).where(is_old), move, turn))
        moved_up = fates._replace(rates=share * ahead, ahead=fates.ahead - 1).where(ahead > 0)
        fates = _together([moved_up, fates._replace(rates=share * behind).where(behind > 0)])
        turn += 1
        goes_on = move.counts[fates.steps] > turn
        done.append(fates.where(~goes_on))
        fates = _merged(fates.where(goes_on))
    return done


def _merged(fates: Fates) -> Fates:
    """Add up the fates that are alike, which would otherwise double in number at each turn."""
    keys = np.column_stack([fates.owners, fates.steps, fates.ahead])
    _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return fates.where(firsts)._replace(rates=np.bincount(kinds.ravel(), fates.rates).astype(float))


def _taken(fates: Fates, move: _Move, turns: Ints | int) -> Fates:
    targets = move.targets[fates.steps]
    ahead = np.where(targets == OUTSIDE, move.ending, move.staying[fates.steps] + turns)
    return fates._replace(places=targets, ahead=ahead)
