"""Finds what the future of a tagged job does not depend on, in each of its places, and merges states that differ so.

Under `first`, for example, the jobs behind it often cannot matter, and in the second of two stations neither can the
first. The rules do not show that, so it is read off the steps: states may be merged if they have the same rate to each
other group of merged states, and to each ending. That is ordinary lumpability. At first a job knows only its place.
It is told more wherever the test fails, until it fails nowhere.

A queue of n jobs has n positions, and the test needs only those near its ends. A step that takes at most c jobs gives
a job that is at least c from both ends rates that are polynomials of degree at most c in its position. So what holds
for c + 1 such positions holds for all.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.methods.tagged.counts import CountSet, repeated
from cosimla_dsl.methods.tagged.following import OUTSIDE, Fates, Follower, Jobs
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.work import charge

_LOST = -1  # the ending of a sojourn that is followed no further
_SAME_RATES = 1e-11  # digests of rates that differ by less than this are alike up to rounding
_KEY_WORK = 60.0

# What a job may know of its own queue, from the least to all: the number ahead, the number behind, and the length.
_Position = tuple[bool, bool, bool]
_NOTHING, _ALL = (False, False, False), (True, True, True)
_POSITIONS = _NOTHING, (True, False, False), (False, True, False), (False, False, True), _ALL


class _View(NamedTuple):
    """What a job knows in one place."""

    position: _Position
    others: frozenset[int]  # the other variables that it sees


class Lumping:
    """The classes of the tagged chain's states. If `is_strict`, a job is lost once the counts leave their set.

    Otherwise it is followed on for as long as it looks like a job within the set.
    """

    def __init__(self, counts: CountSet, followers: Sequence[Follower], is_strict: bool) -> None:
        self._counts, self._followers, self._is_strict = counts, followers, is_strict
        self._inside = counts.schedule.inside
        self._changing = np.flatnonzero(np.ptp(counts.points, axis=0))
        self._points = counts.points[:, self._changing]
        self._views = [_View(_NOTHING, frozenset())] * len(self._inside)
        self._width = 2 * max(follower.most_taken for follower in followers) + 1  # the positions tested at each end
        sample = self._near_the_ends()
        self._refine(sample)
        # The jobs that stand for the classes must pass the test too, since their rates are the ones that are used.
        while self._refine(Jobs._make(map(np.concatenate, zip(sample, self._unsampled(), strict=True)))):
            pass
        self.representatives = self._representatives()
        self._table = HashTable(len(self._changing) + 4)
        self._table.add(self._keys(self.representatives))

    def classes(self, fates: Fates) -> Ints:
        """The class of each job after its step, or -1 if it has none: it has left the set, or it is lost."""
        return np.where(self._has_ended(fates), -1, self._table.find(self._keys(fates.jobs)))

    def _has_ended(self, fates: Fates) -> Flags:
        return np.asarray((fates.places == OUTSIDE) | (self._is_strict & (fates.steps >= self._counts.size)))

    def _near_the_ends(self) -> Jobs:
        width = self._width
        lengths = self._counts.points[: self._counts.size, self._inside].ravel()
        queues, ranks = repeated(np.minimum(lengths, 2 * width))
        skipped = np.maximum(lengths - 2 * width, 0)[queues]
        return Jobs(*np.divmod(queues, len(self._inside)), ranks + skipped * (ranks >= width))

    def _unsampled(self) -> Jobs:
        """The representatives that are far from both ends, and share their class with jobs in other queues."""
        jobs = self._representatives()
        behind = self._counts.points[jobs.points, self._inside[jobs.places]] - 1 - jobs.ahead
        is_partial = np.array([view.position != _ALL for view in self._views])
        chosen = (np.minimum(jobs.ahead, behind) >= self._width) & is_partial[jobs.places]
        return Jobs._make(column[chosen] for column in jobs)

    def _representatives(self) -> Jobs:
        """One job of each class, from the longest queue that has one."""
        parts = []
        for place, view in enumerate(self._views):
            lengths = self._counts.points[: self._counts.size, self._inside[place]]
            points = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
            of_queue = view._replace(position=(False, False, view.position[2]))
            fronts = Jobs(points, np.full(len(points), place), np.zeros_like(points))
            points = points[np.unique(_firsts(self._features(fronts) * self._mask(of_queue)))]
            rows, ahead = repeated(lengths[points] if any(view.position[:2]) else np.ones_like(points))
            parts.append((points[rows], np.full(len(rows), place), ahead))
        return Jobs._make(map(np.concatenate, zip(*parts, strict=True)))

    def _refine(self, jobs: Jobs) -> bool:
        """Widen the views until these jobs pass the test. Return whether that took any change."""
        fates, features, first = [each.fates(jobs) for each in self._followers], self._features(jobs), self._views
        rows = [np.flatnonzero(jobs.places == place) for place in range(len(self._inside))]
        while True:
            digests = self._digests(jobs, fates)
            views = [self._enough(place, features[own], digests[own]) for place, own in enumerate(rows)]
            if views == self._views:
                return views != first
            self._views = views

    def _enough(self, place: int, features: Ints, digests: Floats) -> _View:
        """A small view that holds the present one, and tells apart all jobs whose digests differ."""

        def suffices(view: _View) -> bool:
            firsts = _firsts(features * self._mask(view))
            return bool((np.abs(digests - digests[firsts]) <= _SAME_RATES).all())

        if suffices(present := self._views[place]):
            return present
        everything = frozenset(np.flatnonzero(self._changing != self._inside[place]).tolist())
        view = next(filter(suffices, (_View(each, everything) for each in _wider(present.position))), None)
        view = view or _View(_ALL, everything)
        for variable in sorted(everything - present.others):
            smaller = view._replace(others=view.others - {variable})
            view = smaller if suffices(smaller) else view
        return view

    def _digests(self, jobs: Jobs, by_regime: Sequence[Fates]) -> Floats:
        """For each job, two random linear forms: of the classes that it can move to, and of the logs of those rates."""
        table, random = HashTable(len(self._changing) + 4), np.random.default_rng(0)
        own, digests = table.add(self._keys(jobs)), np.zeros((len(jobs.points), 2))
        for fates in by_regime:
            keys, ended = self._keys(fates.jobs), np.flatnonzero(self._has_ended(fates))
            keys[ended] = 0
            keys[ended, 0], keys[ended, 1] = OUTSIDE, np.where(fates.places == OUTSIDE, fates.ahead, _LOST)[ended]
            classes = table.add(keys)
            moved = (classes != own[fates.owners]) & (fates.rates > 0)
            shape = len(own), len(table)
            rates = sparse.csr_array((fates.rates[moved], (fates.owners[moved], classes[moved])), shape)
            rates.data, weights = np.log(rates.data), random.random(len(table))
            digests[:, 0] += rates @ weights
            rates.data[:] = 1.0
            digests[:, 1] += rates @ weights
        return digests

    def _features(self, jobs: Jobs) -> Ints:
        """All that each job could know, as one row of a table.

        The columns are its place, the number of jobs ahead of it, the number behind it, the length of its queue, and
        then the value of each variable that differs between the states of the counts.
        """
        charge(_KEY_WORK * len(jobs.points))
        lengths = self._counts.points[jobs.points, self._inside[jobs.places]]
        return np.column_stack([jobs.places, jobs.ahead, lengths - 1 - jobs.ahead, lengths, self._points[jobs.points]])

    def _mask(self, view: _View) -> Ints:
        return np.array([True, *view.position, *(each in view.others for each in range(len(self._changing)))], np.int64)

    def _keys(self, jobs: Jobs) -> Ints:
        keys = self._features(jobs)
        keys *= np.array(list(map(self._mask, self._views)))[jobs.places]
        return keys


def _wider(position: _Position) -> Iterator[_Position]:
    return (each for each in _POSITIONS if all(new >= old for new, old in zip(each, position, strict=True)))


def _firsts(keys: Ints) -> Ints:
    """For each row, the number of the first row that equals it."""
    table = HashTable(keys.shape[1])
    kinds = table.add(keys)
    firsts = np.full(len(table), len(keys))
    np.minimum.at(firsts, kinds, np.arange(len(keys)))
    return firsts[kinds]
