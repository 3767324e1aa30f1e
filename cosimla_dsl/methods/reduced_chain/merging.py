"""Where paths are long and exits many, the exits that the chain hardly ever takes borrow the paths of others."""

from dataclasses import replace

import numpy as np

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.methods.reduced_chain.design import Design, Merger
from cosimla_dsl.simulation.space import ExactRows

_NEGLIGIBLE = 1e-6  # of all exits from A; a check bounds what merging such an exit can change
_WORTH_MERGING = 16  # exits


def with_merged_exits(design: Design, exact: ExactRows, sources: Ints, kept: Ints) -> Design:
    """An exit that paths from the sources seldom take leads at once to the nearest other exit, or to a source."""
    from scipy.spatial import KDTree  # a slow import, and rarely needed

    law, exits = _exit_law(exact, sources), design.strata
    negligible = (law < _NEGLIGIBLE * law.sum()) & ~np.isin(exits, kept)
    if negligible.sum() < _WORTH_MERGING:
        return design
    merged, stand_ins = exits[negligible], np.append(exits[~negligible], sources)
    scale = np.ptp(design.states[stand_ins], axis=0) + 1.0
    distances, nearest = KDTree(design.states[stand_ins] / scale).query(design.states[merged] / scale, p=np.inf)
    exact = exact.passing_on(merged, stand_ins[nearest], design.start)
    return replace(design, exact=exact, strata=exits[~negligible], merger=Merger(merged, distances))


def _exit_law(exact: ExactRows, sources: Ints) -> Floats:
    """For each state outside the set, how many of one path from each source leave the set there."""
    known = exact.known
    rows, starts = exact.moves[known], np.isin(np.flatnonzero(known), sources)
    chain = ReducedChain(rows[:, known], exact.sums[known, KILLED_COLUMN] + rows[:, ~known].sum(axis=1))
    return np.abs(chain.left(starts.astype(float), saturate=True).values) @ rows[:, ~known]
