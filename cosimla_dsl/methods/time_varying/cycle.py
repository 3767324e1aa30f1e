"""The periodic law on fixed sets of states: the fixed point of the map of one period."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl import blas
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.methods.time_varying.aggregation import RESTARTING, Aggregated, Edges
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.methods.time_varying.march import Passage
from cosimla_dsl.runtime.hash_table import HashTable

_FLOOR = 1e-250  # every state gets this much mass, so that the aggregated chain knows its rates
_MOST_NODES = (
    20_000  # of the aggregated chain, unless it has one layer: it is then solved in some hundredths of a second
)
_QUICK_RATIO = 0.2  # plain iteration goes on while each period leaves at most this share of the change
_MEMORY = 8  # the iterates that Anderson's acceleration combines
_MOST_ITERATIONS = 80
_LEAST_STEP = 0.01  # an accelerated entry is at least this share of the smaller of the two that it comes from
_ERROR_MARGIN = 4.0  # times the last change, for the changes that would follow
_ROUGH_CHANGE = 0.05  # in total variation. A law that changes less already shows whether the sets are too small


class Restart(NamedTuple):
    """The law from which mass starts again, once it has stopped.

    With a target, so does mass that leaks. With none, that is put back near where it left.
    """

    states: Ints
    law: Floats
    has_target: bool


class Lap(NamedTuple):
    """One period from some law. The arrays are by state of the cycle."""

    passages: list[Passage]
    end: Floats  # without the mass that has stopped or leaked
    ended: float  # the mass that starts again


class Periodic(NamedTuple):
    """A periodic law with its errors."""

    law: Floats  # at the start of the period
    lap: Lap
    share: float  # the relative error of its entries
    lost: float  # the share of the mass, or with a target of the paths, that may be somewhere else
    leaked: float  # the part of that which has left the sets
    never: float  # the share of the paths that never stop
    periods: float  # the longest mean time until the chain stops, or forgets where it was
    has_closed_class: bool
    weight_of_leaks: float  # how much is `lost` for each unit of mass that leaks in a period
    visits: Floats  # about how often each state is entered in one period
    # By state: the long run leads to it, and no way back is known. However seldom that is, the chain may stay there.
    is_in_doubt: Flags


class Cycle:
    """The stages of one period. `states` are those of all stages, and begin with those of the first.

    The `trusted` states are well inside the sets.
    """

    def __init__(self, passages: Sequence[Passage], restart: Restart, trusted: Ints, period: float) -> None:
        self._passages, self._has_target, self._period = passages, restart.has_target, period
        self._table = table = HashTable(trusted.shape[1])
        self._places = [table.add(passage.stage.end_states) for passage in passages]
        self.states, self._size = table.vectors, len(table)
        self._opening = np.arange(self._size) < len(passages[0].stage.states)
        self._restart = self.spread(restart.states, restart.law)
        self._trusted = np.isin(np.arange(self._size), table.find(trusted))
        count = min(max(_MOST_NODES // self._size, 1), len(passages))
        # A firing leads from one layer to the next. Within one layer, two firings in a row could pass for one.
        self._layers = np.arange(len(passages)) * count // len(passages)
        self._layers += np.cumsum([passage.stage.fires for passage in passages])
        self._threads = passages[0].accuracy.team.threads

    def spread(self, states: Ints, masses: Floats) -> Floats:
        """Masses on some of its states, as a vector over all of them."""
        return np.bincount(self._table.find(states), masses, self._size).astype(float)

    def visits(self, passages: Sequence[Passage]) -> Floats:
        """About how often each state is entered in one period."""
        return np.sum([self.spread(each.stage.end_states, each.stage.visits(each.moved)) for each in passages], axis=0)

    def gathered(self, vector: Any, states: Ints) -> Any:
        """The entries of a vector over all its states, for these."""
        return vector[self._table.find(states)]

    def solve(self, law: Floats, leak: float, aim: float, usual: Ints) -> Periodic:
        """Iterate from a law on the first stage's states, until the error is below the relative `aim` or the `leak`.

        If the sets leak far more than that, it stops as soon as the law shows where. A dead end leaves a doubt only
        if one of the `usual` states leads to it.
        """
        law, change_before, corrects = np.pad(law, (0, self._size - len(law))), np.inf, False
        history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
        for _ in range(_MOST_ITERATIONS):
            law = np.where(self._opening, np.maximum(law / law.sum(), _FLOOR), 0.0)
            lap = self._lap(law)
            share = max(aim, sum(passage.moved.share for passage in lap.passages))
            following = _normalised(lap.end * self._opening + lap.ended * self._restart)
            change = self._excess(np.abs(following - law), law, share, lap)
            if not corrects and leak < change < _QUICK_RATIO * change_before:
                law, change_before = following, change
                continue
            aggregated, plain, corrects = self._aggregated(lap), following, True
            following, factors = self._corrected(aggregated, lap)
            change = self._excess(np.abs(following - law), law, share, lap)
            is_rough = np.abs(following - law).sum() < _ROUGH_CHANGE
            if change <= leak or (is_rough and self._as_share(aggregated.leaks.sum(), lap) > leak):
                errors = np.abs(following - law) + np.abs(following - plain)
                excess = self._excess(errors, law, share, lap)
                return self._result(law, lap, aggregated, factors, share, excess, usual)
            history.append((law, following))
            law = _accelerated(history)
        raise Unsolvable("the law of one period does not settle")

    def _lap(self, law: Floats) -> Lap:
        passages, ended = [], 0.0
        for passage, places in zip(self._passages, self._places, strict=True):
            stage = passage.stage
            moved = stage.move(law[places[: len(stage.states)]], passage.accuracy)
            passages.append(passage._replace(moved=moved))
            law = np.bincount(places, moved.end * ~stage.stopped, self._size).astype(float)
            ended += float(moved.end[stage.stopped].sum() + moved.leaked.sum() * self._has_target)
        return Lap(passages, law, ended + RESTARTING * law.sum() + law[~self._opening].sum() * self._has_target)

    def _as_share(self, mass: float, lap: Lap) -> float:
        """An amount of mass in one period, as a share of what the measures are relative to."""
        return mass / lap.ended if self._has_target else mass

    def _excess(self, errors: Floats, law: Floats, share: float, lap: Lap) -> float:
        """The part of these errors in a law that is more than a share of its entries."""
        beyond = np.maximum(_ERROR_MARGIN * errors - share * law - _ERROR_MARGIN * _FLOOR, 0.0)
        return self._as_share(float(beyond.sum()), lap)

    def _aggregated(self, lap: Lap) -> Aggregated:
        size, count = self._size, self._layers[-1] + 1
        stops, leaks, times, noises = np.zeros((4, count * size))
        entries = self._layers - [passage.stage.fires for passage in lap.passages]
        edges = []
        for number, (passage, places) in enumerate(zip(lap.passages, self._places, strict=True)):
            stage, moved = passage.stage, passage.moved
            before, after = places[: len(stage.states)] + entries[number] * size, places + self._layers[number] * size
            sources, targets, amounts = stage.flows(moved)
            edges.append(Edges(before[sources], after[targets], amounts))
            goes_on = moved.end * ~stage.stopped
            if passage is lap.passages[-1]:
                leaks[after] += goes_on * ~self._opening[places]
                goes_on = goes_on * self._opening[places]
            edges.append(Edges(after, places + entries[(number + 1) % len(entries)] * size, goes_on))
            stops[after] += moved.end * stage.stopped
            leaks[before] += moved.leaked
            times[before] += moved.moments[0] * bool(stage.duration) / self._period
            noises[before] += moved.noise * stage.duration / self._period
        is_sound = (times >= noises) | (stops > 0)
        edges = [
            each._replace(amounts=each.amounts * is_sound[each.sources] * is_sound[each.targets]) for each in edges
        ]
        aggregated = Aggregated(edges, stops, leaks, times, self._trusted)
        if not self._has_target:
            aggregated.put_back_leaks()
        return aggregated

    def _corrected(self, aggregated: Aggregated, lap: Lap) -> tuple[Floats, Floats]:
        """The law after a lap, with each state's mass scaled to balance the flows; and the factor of each node."""
        kill, others = aggregated.stops + aggregated.leaks * self._has_target, len(aggregated.stops) - self._size
        ends, starts = np.pad(lap.end, (others, 0)), np.pad(self._restart, (0, others))
        factors, restarted = aggregated.factors(kill, ends, starts, self._threads)
        scaled = lap.end * factors[-self._size :] * self._opening + restarted * self._restart
        return _normalised(scaled), factors

    def _result(
        self, law: Floats, lap: Lap, aggregated: Aggregated, factors: Floats, share: float, excess: float, usual: Ints
    ) -> Periodic:
        """Weigh the leaks by how long their effect lasts."""
        leaks, other = aggregated.leaks, sum(passage.moved.lost for passage in lap.passages)
        outlook = aggregated.outlook(aggregated.stops + leaks * self._has_target, factors > 0, self._threads)
        # The states on the way to a closed class hold so little mass that the iteration may end before theirs is right.
        shortfalls = np.ones(len(factors))
        scaled = shortfalls if self._has_target else factors / np.sum(lap.end * factors[-self._size :])
        if self._has_target:
            leaked = float(leaks.sum()) / lap.ended
        else:  # what leaks on the way to a closed class is as good as lost for ever
            shortfalls[outlook.is_transient] = scaled[outlook.is_transient]
            leaks = leaks * shortfalls
            leaked = float(leaks[outlook.is_transient].sum() / RESTARTING + leaks.sum() * outlook.periods)
        lost, never = leaked + other * outlook.periods + excess, RESTARTING * lap.end.sum() / lap.ended
        weight = max(leaked / (float(leaks.sum()) or 1.0), outlook.periods)
        is_usual = np.resize(self.spread(usual, np.ones(len(usual))) > 0, len(factors))
        dead_ends = aggregated.dead_ends(np.where(is_usual & ~outlook.is_transient & (not self._has_target), scaled, 0))
        is_in_doubt = np.asarray(dead_ends.reshape(-1, self._size).any(axis=0))
        visits = self.visits(lap.passages) * shortfalls.reshape(-1, self._size).max(axis=0)
        return Periodic(
            law, lap, share, lost, leaked, never, outlook.periods, outlook.has_closed_class, weight, visits, is_in_doubt
        )


def _normalised(masses: Floats) -> Floats:
    if not 0 < masses.sum() < np.inf:
        raise Unsolvable("the probabilities of its states differ by more than floating point can hold")
    return np.asarray(masses / masses.sum())


def _accelerated(history: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Anderson's next iterate, from pairs of a law and its image. It lessens the change in Pearson's χ² norm."""
    laws, images = np.array(history).transpose(1, 0, 2)
    changes = (images - laws) / np.sqrt(np.maximum(laws, images).max(axis=0) + _FLOOR)
    with blas.one_thread():
        weights = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-10)[0]
        combined = images[-1] - weights @ np.diff(images, axis=0)
    return np.asarray(np.maximum(combined, _LEAST_STEP * np.minimum(laws[-1], images[-1])))
