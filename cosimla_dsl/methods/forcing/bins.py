"""Sorts a state into its bin, and in pilot trials notes the exposures between bins."""

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, offset, shift_right, truncate, wrapping_add, wrapping_mul
from cosimla_dsl.jit.native import inline, subroutine
from cosimla_dsl.methods.forcing.records import BIN_BITS, COUNT, EDGE_BITS, FILLED, PATH, Bins, Machine, Plan
from cosimla_dsl.runtime.lanes import STRIDE, count_variables
from cosimla_dsl.runtime.rules import evaluate

_ODD = 0x2545F4914F6CDD1D  # a multiplier that spreads every bit over the higher ones


@inline
def _mixed(key: int, word: int) -> int:
    product = wrapping_mul(wrapping_add(key, word), _ODD)
    return wrapping_mul(product ^ shift_right(product, 32), _ODD)


@inline
def _slot(keys: Ints, bits: int, key: int) -> int:
    """The slot that holds this key, or the empty one where it belongs."""
    slot = shift_right(wrapping_mul(key, _ODD), 64 - bits)
    while keys[slot] != 0 and keys[slot] != key:
        slot = (slot + 1) & ((1 << bits) - 1)
    return slot


@inline
def is_full(bins: Bins) -> bool:
    """Whether either table is half full, and takes no more."""
    return bool(2 * bins.filled[FILLED.bins] >= 1 << BIN_BITS or 2 * bins.filled[FILLED.edges] >= 1 << EDGE_BITS)


@subroutine
def bin_of(machine: Machine, plan: Plan, bins: Bins, state: Ints, spacing: int, stretch: int) -> int:
    """The bin of a state whose variables lie `spacing` apart; or -1 if it is unknown and cannot be added."""
    lane, layout, key = offset(machine.lanes, 1), machine.rules.layout, 0
    machine.counts[COUNT.looks] += 1
    for variable in range(count_variables(layout)):
        value = lane[layout.state + variable * STRIDE] = state[variable * spacing]
        key = wrapping_add(key, wrapping_mul(value, plan.multipliers[variable]))
    if plan.feature_count:
        evaluate(machine.functions, plan.features, plan.feature_count, lane, machine.values)  # they only steer
    for feature in range(plan.feature_count):
        key = _mixed(key, bits_of(machine.values[feature] + 0.0))
    key = _mixed(_mixed(key, 1), stretch * plan.timed) | 1
    slot = _slot(bins.keys, BIN_BITS, key)
    if bins.keys[slot] == 0:
        if not bins.learns or is_full(bins):
            return -1
        bins.keys[slot], bins.stretches[slot] = key, stretch * plan.timed
        bins.filled[FILLED.bins] += 1
    return slot


@inline
def importance_in(bins: Bins, slot: int, path: Floats) -> float:
    """The importance that a path has once it has entered this bin."""
    is_known = slot >= 0 and bins.importances[slot] > 0
    return float(bins.importances[slot] if is_known else path[PATH.importance] / path[PATH.boost])


@inline
def is_closed(bins: Bins, slot: int) -> bool:
    """Whether a bin has had all the visits that pilot trials may make."""
    return bool(bins.learns != 0 and slot >= 0 and bins.visits[slot] >= bins.quotas[slot])


@inline
def note_edge(bins: Bins, path: Floats, target: int, exposure: float) -> None:
    """Add to the exposure of the way from the path's bin to another, or to none."""
    source = truncate(path[PATH.bin])
    if bins.learns and source >= 0:
        exposure /= path[PATH.boost]
        bins.exposures[source] += exposure
        if target >= 0 and not is_full(bins):
            key = 1 + (source << BIN_BITS) + target
            slot = _slot(bins.edge_keys, EDGE_BITS, key)
            bins.filled[FILLED.edges] += bins.edge_keys[slot] == 0
            bins.edge_keys[slot] = key
            bins.edge_exposures[slot] += exposure
