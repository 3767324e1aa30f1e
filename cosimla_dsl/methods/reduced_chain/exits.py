"""Two ways to do without paths from the exits of a set: close the chain off, or merge unlikely exits with others."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.algebra.graph import leading_to
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.tally import KILLED_COLUMN, SURVIVAL_COLUMN, TIME_COLUMN
from cosimla_dsl.methods.reduced_chain.design import Closure, Design, Leak, MergedExits
from cosimla_dsl.methods.reduced_chain.sets import counted
from cosimla_dsl.simulation.space import ExactRows, Space

_NEGLIGIBLE_SHARE = 1e-6  # an exit with a smaller share of all departures from A is merged; a check bounds the effect
_FEWEST_MERGED = 16  # merging fewer exits than this saves too little


def closed_off(space: Space, starts: Ints, anchors: Ints | None, escapes: bool, factor: float) -> Design:
    """Return the chain closed off on the set, together with that on two nested sets, each `factor` times smaller.

    With `anchors`, which are typical states, a step that would leave the set is not taken. Without them it ends the
    path, which suits a target or a discount: the result then converges from below.
    """
    exact, order, start = space.exact_rows(), space.order, int(starts[0])
    sets, designs = [], []
    for share in (1, factor, factor**2):
        inside = np.zeros(len(space), np.bool_)
        inside[order[: math.ceil(len(order) / share)]] = inside[starts] = True
        if anchors is not None:
            inside = _without_dead_ends(exact.moves, inside, np.append(space.table.find(anchors), starts))
        description = f"A: {counted(int(inside.sum()))} (chosen automatically), closed off"
        sink = None if anchors is not None else int(np.argmin(inside))
        design = restricted(exact, space.states, inside, start, description, sink)
        design = replace(design, stand_ins=design.exact_count - int(inside.sum()))
        if len(starts) > 1:
            design = replace(design, starts=design.rows_of(space.states[starts]))
        designs.append(design if sink is None else replace(design, beyond=int(inside[:sink].sum())))
        sets.append(inside)
    kept = sets[0].copy()
    if anchors is None:
        kept[np.argmin(kept)] = True  # the row of the sink
    shell, outer = ((sets[0] & ~smaller)[kept] for smaller in sets[1:])
    leak = _leak(exact, space.states, sets[0], kept)
    return replace(designs[0], closure=Closure((designs[1], designs[2]), shell, outer, leak, escapes))


def _leak(exact: ExactRows, states: Ints, inside: Flags, kept: Flags) -> Leak:
    """Collect the moves from the states `inside` to others. The design has a row for each state that is `kept`."""
    moves = sparse.csr_array(sparse.diags_array(inside.astype(float)) @ exact.moves[:, ~inside])[kept]
    arrivals = np.ones(moves.shape[0]) @ moves
    moves, exits = moves[:, arrivals > 0], np.flatnonzero(~inside)[arrivals > 0]
    sums_before = (moves.T @ exact.sums[kept]) / arrivals[arrivals > 0, None]
    return Leak(moves, states[exits], np.where(exact.known[exits, None], exact.sums[exits], sums_before))


def restricted(exact: ExactRows, states: Ints, inside: Flags, start: int, description: str, sink: int | None) -> Design:
    """Return the chain on `inside`. A step out of it goes to the sink or, if there is none, is not taken.

    A sink that is not inside is made absorbing.
    """
    kept = inside.copy()
    kept[start if sink is None else sink] = True
    numbers, size = np.cumsum(kept, dtype=np.int32) - 1, int(kept.sum())
    places = np.where(inside, numbers, numbers[sink or 0])

    def redirected(matrix: Any) -> Any:
        entries = matrix.tocoo()
        rows, columns = places[entries.row], places[entries.col]
        moved = inside[entries.row] & (rows != columns) & (inside[entries.col] | (sink is not None))
        return sparse.csr_array((entries.data[moved], (rows[moved], columns[moved])), shape=(size, size))

    sums, outside = exact.sums[kept], ~inside[kept]
    sums[outside] = 0.0
    sums[outside, SURVIVAL_COLUMN] = sums[outside, TIME_COLUMN] = 1.0
    by_state = sums, exact.labels[kept], exact.holds[kept] * ~outside, np.ones(size, np.bool_)
    rows = ExactRows(redirected(exact.moves), list(map(redirected, exact.slopes)), *by_state)
    return Design(states[kept], int(numbers[start]), description, rows)


def _without_dead_ends(moves: Any, inside: Flags, anchors: Ints) -> Flags:
    """Leave out the states whose only way back to an anchor is through the outside. Closing off would trap them."""
    within = sparse.csr_array(sparse.diags_array(inside.astype(float)) @ moves)
    anchored = np.isin(np.arange(len(inside)), anchors) | ~leading_to(within, ~inside)
    return inside & leading_to(within, anchored & inside)


def edge_masses(exact: ExactRows) -> Floats:
    """For each state outside the set, the share of visits that go to its neighbours inside, if no step could leave.

    Visits before the chain settles or is killed count in full, from its first state.
    """
    known = exact.known
    walled = ReducedChain(exact.moves[known][:, known], exact.sums[known, KILLED_COLUMN])
    visits = np.zeros(len(known))
    early = np.abs(walled.left((np.arange(known.sum()) == 0).astype(float)).values)
    visits[known] = early / (early.sum() or 1.0) + (walled.stationary().values if len(walled.anchors) else 0.0)
    return (visits @ (exact.moves > 0))[~known]


def with_merged_exits(design: Design, exact: ExactRows, sources: Ints, kept: Ints) -> Design:
    """Make each exit that paths from the sources seldom take lead at once to the nearest other exit or source.

    That saves work where paths are long and exits many. The exits in `kept` keep their own paths.
    """
    from scipy.spatial import KDTree  # a slow import, and rarely needed

    law, exits = _exit_law(exact, sources), design.strata
    negligible = (law < _NEGLIGIBLE_SHARE * law.sum()) & ~np.isin(exits, kept)
    if negligible.sum() < _FEWEST_MERGED:
        return design
    merged, stand_ins = exits[negligible], np.append(exits[~negligible], sources)
    scale = np.ptp(design.states[stand_ins], axis=0) + 1.0
    distances, nearest = KDTree(design.states[stand_ins] / scale).query(design.states[merged] / scale, p=np.inf)
    exact = exact.passing_on(merged, stand_ins[nearest], design.start)
    return replace(design, exact=exact, strata=exits[~negligible], merged=MergedExits(merged, distances))


def _exit_law(exact: ExactRows, sources: Ints) -> Floats:
    """For each exit, the expected number of paths that leave the set there, if one starts from each source."""
    known = exact.known
    rows, starts = exact.moves[known], np.isin(np.flatnonzero(known), sources)
    chain = ReducedChain(rows[:, known], exact.sums[known, KILLED_COLUMN] + rows[:, ~known].sum(axis=1))
    return np.abs(chain.left(starts.astype(float), saturate=True).values) @ rows[:, ~known]
