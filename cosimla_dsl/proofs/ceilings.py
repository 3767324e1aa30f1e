"""Guesses the variables that never pass some value, although the range analysis cannot show it.

The servers that a `now` rule keeps busy are the usual case. A guess proves nothing: `search` keeps it only if no rule
is found to leave the smaller box.
"""

import math
from itertools import islice

from cosimla_dsl import ir
from cosimla_dsl.ir.interpret import Fault, each_transition
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.work import charge

_MOST_MOVES = 4000  # that are followed from the start
_MOVE_WORK = 2e4  # in the interpreter
_TAIL = 1e-3  # of a draw is left out


def with_guessed_ceilings(model: ir.Model, box: Box) -> Box:
    """The box, in which an unbounded variable ends at its highest value so far if it has long stopped rising."""
    states = _nearest_states(model)
    early, late = states[: len(states) // 3 + 1], states
    highest = [[max(column) for column in zip(*part, strict=True)] for part in (early, late)]
    return [
        (low, last if high == math.inf and first == last else high)
        for (low, high), first, last in zip(box, *highest, strict=True)
    ]


def _nearest_states(model: ir.Model) -> list[ir.State]:
    """The states that the fewest steps lead to from the starts, in that order."""
    states = list(dict.fromkeys([model.initial, *model.other_starts]))
    seen, moves_left = set(states), _MOST_MOVES
    for state in states:
        try:
            targets = [target for _, target, _ in islice(each_transition(model, state, _TAIL), moves_left)]
        except Fault:
            break
        charge(_MOVE_WORK * (work := max(len(targets), len(model.rules))))
        states += [target for target in dict.fromkeys(targets) if target not in seen]
        seen.update(targets)
        if (moves_left := moves_left - work) <= 0:
            break
    return states
