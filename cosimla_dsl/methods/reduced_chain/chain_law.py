"""The long-run law of a reduced chain's labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import SURVIVAL, TIME
from cosimla_dsl.inference.law import SECTIONS, Law, summed_error
from cosimla_dsl.methods.reduced_chain.rows import Rows
from cosimla_dsl.runtime.hash_table import HashTable

if TYPE_CHECKING:
    from cosimla_dsl.methods.reduced_chain.chain import Chain

_NUDGE = 1e-3  # of a section's weight: small enough to be linear, and far above rounding


def chain_law(chain: Chain, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
    rows = chain.rows
    known = np.flatnonzero(rows.exact.known)
    pairs = np.ascontiguousarray(rows.exact.labels[known, 2 * number : 2 * number + 2]).view(np.int64)
    table = HashTable(2)
    exact_places = table.add(pairs)
    visited = rows.visits(number)[1]
    # With a truncation set the other values are pooled, in a last place.
    places = table.find(visited) if rows.sample.design.exact else table.add(visited)
    places[places < 0] = len(table)

    def probabilities(rows: Rows, law: Floats, arrivals: Floats) -> Floats:
        classes, count = chain.classes + 1, chain.class_count + 1
        chances = np.bincount(classes, arrivals, count)[1:]
        scale = chances / chances.sum() / np.bincount(classes, law * rows.total(TIME).data, count)[1:]
        weights = law * np.append(0.0, scale)[classes]
        starts, _, times = rows.visits(number)
        exact = np.bincount(exact_places, weights[known] * rows.exact.holds[known], len(table) + 1)
        return exact + np.bincount(places, weights[starts] * times, len(table) + 1).astype(float)

    law, arrivals = chain.stationary.data, _arrivals(chain)
    masses = probabilities(rows, law, arrivals)
    shifts = [probabilities(*nudged) - masses for nudged in _nudges(chain, arrivals)] if chain.simulated else []
    noise = summed_error(np.array(shifts) / _NUDGE, confidence, stream) if shifts else 0.0
    error = chain.algebra.stationary().error * rows.total(TIME).data
    solver_error = float(2 * error.sum() / np.sum(law * rows.total(TIME).data))

    on_edge = np.zeros(len(table), np.bool_)
    on_edge[exact_places[(chain.moves @ rows.estimated)[known] > 0]] = True
    return Law.of(table, masses, on_edge, noise, solver_error)


def _arrivals(chain: Chain) -> Floats:
    """Weights on rows that add up, on each closed class, to the chance of ending in it."""
    if chain.class_count == 1 or chain.classes[chain.start] >= 0:
        return (np.arange(chain.rows.size) == chain.algebra.anchors[max(chain.classes[chain.start], 0)]).astype(float)
    return np.asarray((chain.visits * (chain.classes < 0)) @ chain.moves)


def _nudges(chain: Chain, arrivals: Floats) -> Any:
    """The rows, their law and the arrivals when each section of the sample in turn counts a little more.

    The linear systems are only linearised, so each section costs a solve but no factorisation.
    """
    rows, law, transient = chain.rows, chain.stationary.data, chain.classes < 0
    before = rows.estimated_matrix(SURVIVAL)
    sections = rows.sample.sections_of(SECTIONS)
    for section in range(sections.max() + 1):
        nudged = Rows(rows.sample, rows.columns, rows.importance, 1 + _NUDGE * (sections == section))
        change = nudged.estimated_matrix(SURVIVAL) - before

        def shift(weights: Floats, change: Any = change) -> Floats:
            source = weights @ change - weights * (change @ np.ones(rows.size))
            return chain.algebra.left(source, rough=True).values

        moved = arrivals
        if chain.class_count > 1 and transient[chain.start]:
            early = chain.visits * transient
            moved = arrivals + early @ change + (shift(early) * transient) @ chain.moves
        yield nudged, law + shift(law), moved
