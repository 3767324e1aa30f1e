"""What the rewards add up to over the stages of a march."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF
from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir import Expr
from cosimla_dsl.methods.time_varying.march import Passage
from cosimla_dsl.methods.time_varying.stages import Jump
from cosimla_dsl.runtime.hash_table import HashTable

READING_ROUNDING = 64 * UNIT_ROUNDOFF  # the relative rounding of a function, and of a pairwise sum over the states
NO_DIGITS = 0.1  # a larger relative error bounds nothing, since the law that it is relative to may have dwindled away
_REACHED_SHARE = 1e-6  # of the leak. Lost mass is taken to go at least as far as any state that is this likely


class Rewards(NamedTuple):
    """Some rewards, in the terms of the source. Each has three parts."""

    rates: Sequence[Expr]  # earned in each unit of time
    impulses: Sequence[Expr | None]  # paid when an `at` rule fires
    finals: Sequence[Expr | None]  # paid when the chain stops


def reached(visits: Floats, leak: float) -> Floats:
    """How far each state counts as one that lost mass would reach: 1, or less if it is hardly ever visited."""
    return np.minimum(visits / (_REACHED_SHARE * leak), 1.0)


def label_masses(labels: Sequence[Floats], masses: Floats) -> tuple[Floats, Floats]:
    """The distinct pairs of values of one or two labels, and the mass of each pair. All are given by state."""
    pairs, table = np.zeros((len(masses), 2)), HashTable(2)
    pairs[:, : len(labels)] += np.transpose(labels)  # the sum makes one value of -0.0 and 0.0
    places = table.add(pairs.view(np.int64))
    return table.vectors.view(np.float64), np.bincount(places, masses, len(table)).astype(float)


class Earnings:
    """Adds up rewards. The frozen chain's functions must begin with `functions`. Arrays are by reward."""

    def __init__(self, rewards: Rewards, leak: float) -> None:
        count, self._leak = len(rewards.rates), leak
        self._paying = [[k for k, part in enumerate(parts) if part] for parts in (rewards.impulses, rewards.finals)]
        self.totals, self.errors = np.zeros(count), np.zeros(count)
        self.peaks = np.zeros(count)  # the largest rate where the mass has been
        self.lumps = np.zeros(count)  # the largest impulse there, added over the firings
        self.stopped, self.has_leaked = 0.0, False  # the mass that has stopped; whether any set had a way out
        self.time = 0.0  # the mean time so far, apart from any that was infinite
        self.lost, self.share, self.proved = 0.0, READING_ROUNDING, True  # the errors of the law

    @staticmethod
    def functions(rewards: Rewards) -> list[Expr]:
        return [*rewards.rates, *filter(None, rewards.impulses), *filter(None, rewards.finals)]

    def add(self, passage: Passage, pays_finals: bool = True) -> None:
        stage, moved, (impulses, finals) = passage.stage, passage.moved, self._paying
        self.lost += float(moved.leaked.sum()) + moved.lost + passage.dropped
        self.has_leaked |= stage.can_leak or passage.dropped > 0
        self.share, self.proved = self.share + moved.share, self.proved and moved.proved
        times, first = moved.moments[0], len(self.totals)
        self.time += float(np.sum(times, where=times < np.inf)) * bool(stage.duration)
        nearness = reached(stage.visits(moved)[: len(times)] + (times if isinstance(stage, Jump) else 0), self._leak)
        if stage.duration and (earning := list(passage.leg.earning)):
            series, errors = stage.series(earning)
            self._pay(earning, series, moved.moments, errors)
            self.peaks[earning] = np.maximum(self.peaks[earning], np.max(np.abs(series).sum(axis=1) * nearness, axis=1))
        if stage.fires and impulses:
            series, errors = stage.series(range(first, first + len(impulses)))
            self._pay(impulses, series, moved.moments, errors)
            self.lumps[impulses] += np.max(np.abs(series[:, 0]) * nearness, axis=1)
        if (ended := stage.stopped & (moved.end > 0)).any():
            self.stopped += float(moved.end[ended].sum())
            if finals and pays_finals:
                numbers = range(first + len(impulses), first + len(impulses) + len(finals))
                values = stage.chain.values(numbers, stage.instant, stage.end_states[ended])
                self._pay(finals, values[:, None], moved.end[None, ended], 0 * values)

    def _pay(self, places: Sequence[int], series: Floats, moments: Floats, errors: Floats) -> None:
        terms = np.where(
            series != 0, series * moments, 0.0
        )  # an infinite time in a state that pays nothing adds nothing
        self.totals[places] += terms.sum(axis=(1, 2))
        sizes = np.abs(np.where(np.isfinite(terms), terms, 0.0)).sum(axis=(1, 2))
        misfits = np.where(errors != 0, errors * moments[0], 0.0).sum(axis=1)
        self.errors[places] += (
            self.share * sizes + misfits + UNIT_ROUNDOFF * np.nan_to_num(np.abs(self.totals[places]), posinf=0)
        )
