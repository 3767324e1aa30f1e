"""The states of C at which the chain may come back from far away.

The bounds need a row for every state of C that the chain can reach, by however long a way. So a state is left out only
where the rules show that it is out of reach.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.ir.interpret import Fault, transitions
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.jumps import jumps
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.methods.proved import NoBounds
from cosimla_dsl.proofs import Proof
from cosimla_dsl.simulation.space import has_tails
from cosimla_dsl.work import charge

_MOST_TESTED = 30_000_000  # states of the box around C: about a second
_TESTING_WORK = 30.0  # for one of them
_BATCH = 1 << 17
_MOST_CANDIDATES = 5_000  # for the predecessors of a stray state: some tenths of a second in the interpreter
_CANDIDATE_WORK = 5e4


def core_states(model: ir.Model, proof: Proof, is_outside: Callable[[Ints], Flags], most: int) -> Ints:
    """The states of C that keep the start's conserved sums and remainders. There may be at most `most`."""
    ends = [(max(a, c), min(b, d)) for (a, b), (c, d) in zip(proof.core, proof.box, strict=True)]
    lows, shape = np.array([low for low, _ in ends], np.int64), [max(int(high - low) + 1, 0) for low, high in ends]
    too_many = NoBounds("the states in which its drift may be positive are too many to solve")
    if (volume := math.prod(shape)) > _MOST_TESTED:
        raise too_many
    basis, found = _lattice(model, proof.box), [np.zeros((0, len(shape)), np.int64)]
    for first in range(0, volume, _BATCH):
        places = np.arange(first, min(first + _BATCH, volume))
        charge(_TESTING_WORK * len(places))
        states = lows + np.column_stack(np.unravel_index(places, shape))
        states = states[~is_outside(states)]
        found.append(states[_is_spanned(states - model.initial, basis)])
        if sum(map(len, found)) > most:
            raise too_many
    return np.concatenate(found)


def unreachable_with(model: ir.Model, box: Box, state: ir.State) -> Ints | None:
    """The state and all that lead to it, if the start is not among them; or None if that cannot be shown."""
    if has_tails(model):  # the interpreter would leave out the rarest ways in
        return None
    found, tried = [state], 0
    for target in found:
        if target == model.initial:
            return None
        for source in _candidates(model, box, target):
            charge(_CANDIDATE_WORK)
            if (tried := tried + 1) > _MOST_CANDIDATES or source is None:
                return None
            if source not in found and _leads_to(model, source, target):
                found.append(source)
    return np.array(found, np.int64)


def _leads_to(model: ir.Model, source: ir.State, target: ir.State) -> bool:
    try:
        return any(successor == target for _, successor, _ in transitions(model, source))
    except Fault:  # the chain does not go on from there
        return False


def _candidates(model: ir.Model, box: Box, target: ir.State) -> Iterator[ir.State | None]:
    """The states of the box from which one rule might lead to the target. None stands for too many."""
    for rule in model.rules:
        sides = zip(target, _jumps(rule, box), box, strict=True)
        ends = [(max(value - most, low), min(value - least, high)) for value, (least, most), (low, high) in sides]
        if any(high - low > _MOST_CANDIDATES for low, high in ends):
            yield None
        else:
            yield from itertools.product(*(range(math.floor(low), math.ceil(high) + 1) for low, high in ends))


def _jumps(rule: ir.Rule, box: Box) -> list[Interval]:
    """Bounds on what the rule adds to each variable."""
    changes = jumps(rule, box)
    return [changes.get(place, (0, 0)) for place in range(len(box))]


def _lattice(model: ir.Model, box: Box) -> list[list[int]]:
    """Vectors in echelon form, of which every jump of the chain is a whole combination."""
    vectors = []
    for rule in model.rules:
        changes = _jumps(rule, box)
        vectors.append([int(low) if low == high else 0 for low, high in changes])
        varying = (place for place, (low, high) in enumerate(changes) if low != high)
        vectors += [[int(other == place) for other in range(len(box))] for place in varying]
    basis = []
    for place in range(len(box)):
        # Euclid's algorithm on whole vectors, until only one has an entry in this place.
        while len(leading := sorted((each for each in vectors if each[place]), key=lambda each: abs(each[place]))) > 1:
            for vector in leading[1:]:
                multiple = vector[place] // leading[0][place]
                vector[:] = [own - multiple * other for own, other in zip(vector, leading[0], strict=True)]
        basis += leading
        vectors = [each for each in vectors if not each[place]]
    return basis


def _is_spanned(offsets: Ints, basis: list[list[int]]) -> Flags:
    """Which rows are whole combinations of the basis."""
    for vector in map(np.array, basis):
        place = np.flatnonzero(vector)[0]
        offsets = offsets - np.outer(offsets[:, place] // vector[place], vector)
    return np.asarray(~offsets.any(axis=1))
