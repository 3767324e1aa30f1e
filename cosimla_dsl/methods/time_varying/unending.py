"""Follows the law with no last time: to the periodic law, or until all of it has stopped."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.solution import StalledError
from cosimla_dsl.algebra.transient.stepping import ThreadTeam
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.time_varying.cycle import Periodic, Restart
from cosimla_dsl.methods.time_varying.earnings import NO_DIGITS, Earnings, Rewards, label_masses
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Unsolvable, as_written
from cosimla_dsl.methods.time_varying.legs import Itinerary, Leg, Place
from cosimla_dsl.methods.time_varying.limits import draw_cut, relative_aim, within
from cosimla_dsl.methods.time_varying.march import March, Passage, Plan
from cosimla_dsl.methods.time_varying.tails import Tails
from cosimla_dsl.methods.time_varying.widening import periodic_law
from cosimla_dsl.methods.transient.growth import LEAST_LEAK, pass_allowance
from cosimla_dsl.methods.transient.projection import fits
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.size import Size
from cosimla_dsl.timeline.enclosures import Enclosures
from cosimla_dsl.timeline.pieces import Ending
from cosimla_dsl.timeline.steps import SAME_TIME

_JUMPS_AT_REST = 4.0  # in the period that a model at rest is given. A short one makes the aggregated chain nearly exact
_SURE_NEVER = 1e-60  # a larger share of paths that have not stopped is not explained by a long wait
_MOST_AHEAD = 0.1  # of a sum may be left to come, when time cannot be followed any further
_MOST_BLURRED = 1e-3  # the probability that may be lost in that way
_MOST_STATES = 1e5  # that matter, as a pilot run has it; a set needs many times as many
_VISITED_STATES = 1 << 15  # over all stages are kept for the checks


class Totals(NamedTuple):
    """What the rewards add up to: over one period in the long run, or with a target, over a whole path."""

    earned: Floats
    errors: Floats
    peaks: Floats  # what lost mass could have earned, to judge by the largest rewards in the sets
    time: float  # the period; or with a target, about the longest that a path has still to go
    share: float  # the relative error of the law
    lost: float
    visited: Ints  # some states of the sets, as the context's model has them
    largest: int  # of the sets
    never: float = 0.0  # the chance that a path never stops
    laws: Sequence[tuple[Floats, Floats]] = ()  # for each distribution: its values, and the time at each
    is_whole: bool = False  # nothing can leave the sets


class Unending:
    """Adds up `rewards` with no last time, and aims to lose at most the probability `leak`."""

    def __init__(
        self, context: Context, rewards: Rewards, labels: Sequence[Sequence[Expr]], leak: float, least_size: int
    ) -> None:
        assert context.model.timeline
        self._context, self._timeline, self._rewards, self._leak = context, context.model.timeline, rewards, leak
        functions, until = Earnings.functions(rewards), context.horizon.until
        self._labels = []
        for pair in labels:
            self._labels.append(range(len(functions), len(functions) + len(pair)))
            functions += pair
        self._chain = FrozenChain(context, until and as_written(self._timeline, [until])[0], functions, draw_cut(leak))
        self._itinerary, self._has_target = Itinerary(self._timeline, rewards.rates), bool(until)
        self._least_size = least_size  # of the sets of a period
        self._before = Earnings(rewards, leak)  # in the time that does not repeat

    def run(self) -> Totals:
        pieces, options = self._timeline.pieces, self._context.options
        allowance = pass_allowance(self._context, alone=options.estimator != "auto")
        horizon = math.inf if pieces.ending is Ending.UNKNOWN else pieces.end
        # The long run is the same from the law after one period, and that lies nearer to it than the start may.
        last = Place(int(not self._has_target), 0) if pieces.ending is Ending.REPEATS else Place(0, len(pieces) - 1)
        try:
            with ThreadTeam(options.threads or 1) as team, within(allowance):
                plan = Plan(self._leak / 2, horizon, relative_aim(options), allowance, team, self._is_crowded)
                march = March(self._chain, np.array([self._timeline.source.initial], np.int64), np.ones(1), plan)
                if totals := self._lead_in(march, self._itinerary.between(Place(0, 0), last)):
                    return totals
                if pieces.ending is Ending.UNKNOWN:
                    raise Unsolvable(f"some paths have not ended by the time {pieces.end:.3g}")
                return self._repeated(march, list(self._itinerary.between(last, last._replace(piece=math.inf))), plan)
        except StalledError:
            raise Unsolvable("its linear systems are too large") from None

    def _is_crowded(self) -> bool:
        context = self._context
        if fits(self._timeline.source, context.options):
            return False
        return Size(context.model, context.structure).states > _MOST_STATES and context.options.estimator == "auto"

    def _lead_in(self, march: March, legs: Iterable[Leg]) -> Totals | None:
        """Go through the time that does not repeat. Return the totals, if they will hardly change any more."""
        before, tails, totals = self._before, Tails(len(self._rewards.rates)), None
        now, nearly_over = 0.0, math.inf  # the time by which nearly all paths have ended
        unended = 1.0  # the mass before a stage
        grows = np.array([not final for final in self._rewards.finals], np.bool_)
        march.may_end_early = self._has_target
        if self._has_target and grows.any():  # a few paths that last very long may earn as much as all the others
            march.keep_at_least(self._least_size)
        for passage in (passage for leg in legs for passage in march.through(leg)):
            before.add(passage)
            now += passage.stage.duration
            if not self._has_target:
                continue
            if not passage.moved.proved and passage.moved.share > NO_DIGITS:
                self._write_off(unended, now)
                march.law = np.zeros(len(march.law))
            unended = float(march.law.sum())
            tails.add(now, before.totals)
            is_stuck = self._stuck(march.states, now)
            if (moving := float(march.law[~is_stuck].sum())) > self._leak / 4:
                continue
            nearly_over, ahead = min(nearly_over, now), np.where(grows & bool(moving), tails.ahead, 0.0)
            visited = self._chain.with_time(passage.stage.instant, march.states)
            sums = before.totals, before.errors + 2 * ahead, before.peaks * nearly_over + before.lumps, nearly_over
            lost, never = before.lost + moving, float(march.law[is_stuck].sum())
            totals = Totals(*sums, before.share, lost, visited, march.largest, never)
            if not grows.any() or (moving <= self._leak**2 and np.all(ahead <= self._leak * tails.sizes)):
                return totals
        if self._timeline.pieces.ending is not Ending.UNKNOWN:
            return None
        if np.any(grows & (tails.ahead > _MOST_AHEAD * tails.sizes)):  # simulated paths would see even less of this
            raise CosimlaError(
                f"the total is still growing at the time {now:.3g}, which is as far as `time` can be followed, so it "
                "may be infinite",
                self._timeline.nodes[0].span,
                "give the model a `period`, or the query a deadline with `within`; or end such paths with `before`",
            )
        return totals

    def _write_off(self, mass: float, time: float) -> None:
        """Count this mass as lost, since rounding has left no digit of it by this time."""
        if mass > _MOST_BLURRED:
            raise CosimlaError(
                f"by the time {time:.3g} the rates are too large to follow in floating point, and a share of "
                f"{mass:.2g} of the paths has not ended",
                self._timeline.nodes[0].span,
                "cap a rate that grows without bound, as in `min(exp(time), 1000)`",
            )
        self._before.lost += mass

    def _stuck(self, states: Ints, time: float) -> Flags:
        """Flag the states that the chain can never leave, and that will never be a target, from this time on."""
        source, until = self._timeline.source, self._chain.until
        bounds = Enclosures(self._timeline.constants, np.array(time), np.array(np.inf), states=states)
        is_stuck = np.ones(len(states), np.bool_) & (until is None or bounds.is_zero(until))
        for rule in (rule for rule in source.rules if not rule.at or rule.at[-1] * (1 + SAME_TIME) >= time):
            is_stuck &= bounds.is_zero(rule.guard) | bounds.is_zero(rule.weight)
        return is_stuck

    def _repeated(self, march: March, legs: list[Leg], plan: Plan) -> Totals:
        """Find the periodic law over these legs, from where the march has got to."""
        if legs[0].is_at_rest:
            fastest = self._chain.projection(self._itinerary.instant(Place(0, legs[0].piece)), march.states).fastest
            legs = [legs[0]._replace(first=0.0, last=_JUMPS_AT_REST / (fastest or 1.0))]
        survivors = float(march.law.sum())
        restart = Restart(march.states, march.law / survivors, self._has_target)
        periodic = periodic_law(self._chain, legs, restart, plan, self._least_size)
        totals = self._of_one_period(periodic)
        totals = totals._replace(largest=max(totals.largest, march.largest))
        return self._of_whole_paths(totals, periodic, survivors) if self._has_target else totals

    def _of_one_period(self, periodic: Periodic) -> Totals:
        passages, earnings, before = periodic.lap.passages, Earnings(self._rewards, LEAST_LEAK), self._before
        earnings.share += periodic.share + before.share
        for passage in passages:
            earnings.add(passage)
        lasting = [passage for passage in passages if passage.stage.duration]
        period = sum(passage.stage.duration for passage in lasting)
        return Totals(
            earned=earnings.totals,
            errors=earnings.errors,
            peaks=earnings.peaks * period + earnings.lumps,
            time=sum(float(passage.moved.moments[0].sum()) for passage in lasting),
            share=earnings.share,
            lost=periodic.lost + before.lost,
            visited=np.vstack([self._visited(passage, _VISITED_STATES // len(lasting) + 1) for passage in lasting]),
            largest=max(len(passage.stage.end_states) for passage in passages),
            laws=[self._law(numbers, lasting) for numbers in self._labels],
            is_whole=not any(each.stage.can_leak or each.moved.noise for each in passages),
        )

    def _of_whole_paths(self, lap: Totals, periodic: Periodic, survivors: float) -> Totals:
        """By the renewal-reward theorem, a path earns what a period does, over the mass that ends in a period."""
        if periodic.never > _SURE_NEVER and not periodic.has_closed_class:
            raise Unsolvable("paths take more periods to end than can be counted")
        before, laps = self._before, survivors / periodic.lap.ended
        lead = 0.0 if self._timeline.pieces.ending is Ending.REPEATS else self._timeline.pieces.end
        return lap._replace(
            earned=before.totals + laps * lap.earned,
            errors=before.errors + laps * (lap.errors + lap.share * np.abs(lap.earned)),
            peaks=before.peaks * lead + before.lumps + lap.peaks * periodic.periods,
            time=lead + sum(passage.stage.duration for passage in periodic.lap.passages) * periodic.periods,
            never=survivors * periodic.never * periodic.has_closed_class,
        )

    def _visited(self, passage: Passage, most: int) -> Ints:
        """Some states of a stage. Those whose mass is only noise do not count as reached."""
        stage, moved = passage.stage, passage.moved
        return self._chain.with_time(stage.instant, spaced(stage.states[moved.end >= moved.noise], most))

    def _law(self, numbers: Sequence[int], passages: Sequence[Passage]) -> tuple[Floats, Floats]:
        values = np.hstack([self._chain.values(numbers, each.stage.instant, each.stage.states) for each in passages])
        return label_masses(list(values), np.concatenate([each.moved.moments[0] for each in passages]))
