"""The mean change of some functions in one step, (P − I)φ, from the exact list of a state's successors.

Each function is a product of two coordinates, φ = zᵢ zⱼ. If a step changes them by δᵢ and δⱼ, then
(P − I)φ = zᵢ E δⱼ + zⱼ E δᵢ + E δᵢδⱼ. A step changes few coordinates, so this costs little more than φ itself.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Indices, Ints
from cosimla_dsl.jit.intrinsics import call, from_bits, offset
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.runtime.lanes import DONE, FAULT, SIGNAL, STRIDE, SURVIVAL, clear_sums
from cosimla_dsl.runtime.rules import Code, evaluate
from cosimla_dsl.runtime.sampler import Engine

# A product outside the basis is added to one of this many spare columns, so that no addition waits for the last.
SPARE = 8


class ProductTable(NamedTuple):
    """A basis as the kernel reads it. After the last coordinate comes one more, which is always 1."""

    code: Code
    formulas: Ints  # by coordinate
    centres: Floats  # z = (the formula's value − centre) × scale
    scales: Floats
    coordinates: int
    reader_starts: Indices  # by variable
    readers: Indices  # the coordinates that read it
    factors: Ints  # the two coordinates of each function
    size: int
    places: Indices  # by two coordinates: the number of their product, or a spare column if the basis lacks it


class ObserverMemory(NamedTuple):
    """The kernel's working memory. All arrays but the last are by coordinate."""

    raw: Floats  # the formulas' values in the state
    z: Floats
    drift: Floats  # E δ
    listed: Ints  # 1 while the coordinate is in `touched`
    touched: Ints  # the coordinates that read a variable which the step changes
    formulas: Ints  # of the touched coordinates
    changes: Floats  # their δ
    effort: Ints  # the successors and the touched coordinates so far


class Observation(NamedTuple):
    """What is seen in some states, added up by row. In the kernel, the last two arrays end in SPARE columns."""

    done: Ints  # how many states have been added
    sums: Floats  # what one step adds to a path's sums
    wants_values: int
    values: Floats  # φ
    drifts: Floats  # (P − I)φ


@subroutine
def _evaluate(code: Code, formulas: Ints, count: int, lane: Ints, values: Floats) -> None:
    """Evaluate coordinates, as 0 where they have no finite value. Any function of the state makes a valid control."""
    sound = evaluate(code, formulas, count, lane, values)
    for k in range(count):
        found = sound or evaluate(code, offset(formulas, k), 1, lane, offset(values, k))
        if not (found and abs(values[k]) < math.inf):
            values[k] = 0.0


@inline
def _find_changes(
    products: ProductTable, room: ObserverMemory, lane: Ints, rows: Ints, state: Ints, to: Ints, width: int
) -> int:
    """Put the coordinates that differ in the state `to` first in `room.touched`, and return how many they are."""
    count = 0
    for variable in range(width):
        if to[variable] != state[variable]:
            rows[variable * STRIDE] = to[variable]
            for reader in range(products.reader_starts[variable], products.reader_starts[variable + 1]):
                coordinate = products.readers[reader]
                if not room.listed[coordinate]:
                    room.listed[coordinate] = 1
                    room.touched[count], room.formulas[count] = coordinate, products.formulas[coordinate]
                    count += 1
    _evaluate(products.code, room.formulas, count, lane, room.changes)
    for variable in range(width):
        rows[variable * STRIDE] = state[variable]
    room.effort[1] += count

    changed = 0
    for k in range(count):
        coordinate = room.touched[k]
        room.listed[coordinate] = 0
        change = (room.changes[k] - room.raw[coordinate]) * products.scales[coordinate]
        room.touched[changed], room.changes[changed] = coordinate, change
        changed += change != 0
    return changed


@kernel
def observe(
    engine: Engine,
    products: ProductTable,
    room: ObserverMemory,
    states: Ints,
    places: Ints,
    count: int,
    to: Observation,
) -> int:
    """Add what is seen in `states[k]` to row `places[k]` of the totals. A state with a fault is left in the lane."""
    rules, lane, found = engine.rules, engine.lanes, engine.successors
    rows = offset(lane, rules.layout.state)
    width = (rules.layout.origin - rules.layout.state) // STRIDE
    columns = (rules.layout.labels - SURVIVAL) // STRIDE
    for number in range(to.done[0], count):
        state, place = offset(states, number * width), places[number]
        for variable in range(width):
            rows[variable * STRIDE] = state[variable]
        status = call(engine.lister, rules, engine.scratch, lane, engine.scratch.trees, found)
        if status != DONE and products.size:  # with no functions, only the total rate is needed
            return status
        clear_sums(lane, rules.layout)
        call(rules.tally.address, rules.tally.operands, lane, 1)
        if lane[SIGNAL] != DONE:
            return FAULT
        for column in range(columns):
            to.sums[place * columns + column] += from_bits(lane[SURVIVAL + column * STRIDE])

        _evaluate(products.code, products.formulas, products.coordinates, lane, room.raw)
        for k in range(products.coordinates):
            room.z[k] = (room.raw[k] - products.centres[k]) * products.scales[k]
            room.drift[k] = 0.0
        value = offset(to.values, place * (products.size + SPARE))
        drift = offset(to.drifts, place * (products.size + SPARE))

        for successor in range(found.used[0]):
            changed = _find_changes(products, room, lane, rows, state, offset(found.states, successor * width), width)
            for k in range(changed):
                mean_change = found.masses[successor * rules.channels] * room.changes[k]
                room.drift[room.touched[k]] += mean_change
                partners = offset(products.places, room.touched[k] * (products.coordinates + 1))
                for other in range(k + 1):
                    drift[partners[room.touched[other]]] += mean_change * room.changes[other]
        room.effort[0] += found.used[0]

        for k in range(products.size):
            i, j = products.factors[2 * k], products.factors[2 * k + 1]
            if to.wants_values:
                value[k] += room.z[i] * room.z[j]
            drift[k] += room.z[i] * room.drift[j] + room.z[j] * room.drift[i]
        to.done[0] += 1
    return DONE
