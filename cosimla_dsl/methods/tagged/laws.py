"""The law of the counts while jobs enter: in the long run, or from the start until a deadline."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.methods.tagged.counts import CountSet
from cosimla_dsl.methods.tagged.schedule import Stretch
from cosimla_dsl.methods.tagged.stepping import Effort, Stepper, relative_error
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.timeline.pieces import NO_RULE

_SETTLED = 1e-11  # the relative error of each entry at which the law at the start of a period counts as repeating
_MOST_PERIODS = 2000
# Under rules that change, a stretch in which jobs enter takes the work of about so many passes, for a function with one
# threshold. That is priced before the first of them, which may itself be long if some rates are high.
PASSES = 6


class CountLaw(NamedTuple):
    """The lists have an entry for each stretch in which sojourns count."""

    stretches: list[Stretch]
    starts: list[Floats]  # the law at its start
    stays: list[Floats]  # the time in each state; or if a rule fires `at` it, the law again
    exits: Floats  # by state of the border, about how much of the law is wrong because the chain goes there
    lost: float  # the sum of those, and of what the draws and the passes leave out
    rounding: float


def count_law(counts: CountSet, effort: Effort) -> CountLaw:
    schedule = counts.schedule
    stretches = [stretch for stretch in schedule.stretches() if stretch.entry]
    if schedule.is_long_run and not schedule.varies:
        return _stationary(counts, stretches)
    steppers = count_steppers(counts, effort)
    if schedule.varies:
        effort.require(PASSES * sum(steppers[each.regime].work_for(each.length) for each in stretches))
    start = np.eye(1, counts.size).ravel()
    if schedule.is_long_run:
        return _periodic(counts, stretches, steppers, start, effort)
    return _through(counts, stretches, steppers, start, effort)[0]


def count_steppers(counts: CountSet, effort: Effort) -> list[Stepper]:
    """For each regime, what moves the law forward."""
    schedule = counts.schedule
    return [
        Stepper(matrix.moves, matrix.leaks, schedule.model.continuous and regime.fires == NO_RULE, effort, forward=True)
        for matrix, regime in zip(counts.matrices, schedule.regimes, strict=True)
    ]


def _stationary(counts: CountSet, stretches: list[Stretch]) -> CountLaw:
    """The long-run law of the chain that is put back into the set whenever it leaves it."""
    afresh, nearby = np.zeros(counts.size, np.int64), _ways_in(counts.matrices[0].moves)
    # To start afresh would mix closed classes. To stay near can make a false one at the edge. Either shows as a loss.
    laws = [_restarted(counts, stretches, targets) for targets in ([afresh, nearby] if nearby.any() else [afresh])]
    return min(laws, key=lambda law: law.lost)


def _ways_in(moves: Any) -> Ints:
    """For each state, the first state of its communicating class; or of an earlier one, if it is alone in its own."""
    classes = csgraph.connected_components(moves, connection="strong")[1]
    _, firsts, sizes = np.unique(classes, return_index=True, return_counts=True)
    parents = csgraph.breadth_first_order(moves, 0)[1].clip(min=0)
    targets = np.where(sizes[classes] > 1, firsts[classes], parents)
    while (targets != targets[targets]).any():
        targets = targets[targets]
    return np.asarray(targets, np.int64)


def _restarted(counts: CountSet, stretches: list[Stretch], targets: Ints) -> CountLaw:
    """The long-run law of the chain that goes to a state's target whenever it leaves the set from that state."""
    (matrix,) = counts.matrices
    leaks, size = matrix.leaks, counts.size
    leaving = np.flatnonzero((leaks > 0) & (targets != np.arange(size)))
    restarts = sparse.csr_array((leaks[leaving], (leaving, targets[leaving])), (size, size))
    moves: Any = matrix.moves + restarts
    chain = ReducedChain(moves.copy(), np.zeros(size), careful=True)
    stationary, is_transient = chain.stationary(), chain.classes < 0
    law, rounding = stationary.values, relative_error(stationary)
    # A way out of the set misplaces the chain until it has forgotten that, for about as long as it needs to get home.
    memory = float(chain.right(np.ones(size), rough=True).values[~is_transient].max())
    times = chain.left(np.eye(1, size).ravel(), rough=not is_transient[0], saturate=True)  # from the start until home
    if is_transient[0]:
        before = times.values * is_transient
        chances = np.bincount(chain.classes[~is_transient], (before @ moves)[~is_transient])
        law, rounding = law * chances[chain.classes], rounding + relative_error(times)
    exposure = law * memory + times.values  # a way out before it first gets home may lead to another closed class
    exits = exposure @ matrix.exits
    cut_off = counts.cuts_draws * counts.tail * (1 + exposure @ moves.sum(axis=1))
    stays = [law * stretch.length / counts.schedule.last_entry for stretch in stretches]
    return CountLaw(stretches, [law] * len(stays), stays, exits, float(exits.sum() + cut_off), rounding)


def _through(
    counts: CountSet, stretches: list[Stretch], steppers: list[Stepper], law: Floats, effort: Effort
) -> tuple[CountLaw, Floats]:
    """Move a law through some stretches. Also return what is left of it at their end."""
    starts, stays, exits, cut_off = [], [], np.zeros(len(counts.border)), 0.0
    for stretch in stretches:
        stepper = steppers[stretch.regime]
        starts.append(law)
        law, stay = stepper.end_and_integral(law, stretch.length) if stretch.length else (stepper.step(law), law)
        stays.append(stay)
        exits += stay @ counts.matrices[stretch.regime].exits
        cut_off += effort.cut + counts.cuts_draws * counts.tail * (1 + stepper.rate * stretch.length)
    rounding = len(stretches) * effort.rounding
    return CountLaw(stretches, starts, stays, exits, float(exits.sum() + cut_off), rounding), law


def _periodic(
    counts: CountSet, stretches: list[Stretch], steppers: list[Stepper], start: Floats, effort: Effort
) -> CountLaw:
    """Go through period after period, until the law repeats. All that leaves the set on the way counts as lost."""
    exits, lost, last_change = np.zeros(len(counts.border)), 0.0, np.inf
    for _ in range(_MOST_PERIODS):
        law, end = _through(counts, stretches, steppers, start, effort)
        exits, lost = exits + law.exits, lost + law.lost
        law = law._replace(exits=exits, lost=lost)
        if exits.sum() > effort.tolerated:  # the set has to grow, so the law itself is of no use
            return law
        end /= end.sum()
        change = float(np.max(np.abs(end - start) / (np.maximum(end, start) + effort.cut)))
        # The changes fall geometrically, so those to come add up to this.
        to_come = change / (1 - change / last_change) if change < last_change else np.inf
        if (error := change if change <= effort.rounding else to_come) <= max(_SETTLED, effort.rounding):
            return law._replace(rounding=law.rounding + error)
        start, last_change = end, change
    raise Unsolvable("the law takes too many periods to settle")
