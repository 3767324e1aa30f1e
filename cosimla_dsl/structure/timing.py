"""What the pilot runs and the checks have to know of a model that depends on time.

Its last variable tells the time, as `timeline` explains. Two states can be compared only if time acts alike on both. So
paths are observed at *marks*: the start of each period; or any step after time has stopped having an effect.
"""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.timeline.pieces import NO_RULE, Ending

_PIECES_AT_ONCE = 1 << 12  # in which the moves of one state are listed together
_MOST_COUNTS = 1 << 16  # of a dtmc's steps are tried for a move, evenly spaced; each costs a listing


def mark_of(model: ir.Model) -> int | None:
    """The value of the last variable at a mark. It is None if the model does not depend on time, or has no marks."""
    if not model.timeline or not (last := model.variables[-1].high):
        return None
    return {Ending.REPEATS: 0, Ending.RESTS: last}.get(model.timeline.pieces.ending)


def is_periodic(model: ir.Model) -> bool:
    return mark_of(model) == 0


def never_repeats(model: ir.Model) -> bool:
    """Whether time has an effect for ever, and with no period. What a path has done then says nothing of the rest."""
    return bool(model.timeline and model.timeline.pieces.ending is Ending.UNKNOWN)


def has_own_clocks(model: ir.Model) -> bool:
    """Whether the model has clocks besides those that keep the time."""
    return (model.timeline.source if model.timeline else model).has_clocks


def keeps_time(model: ir.Model, rule: ir.Rule) -> bool:
    """Whether this rule ends a piece of continuous time, as an `at` rule does too. Every path makes such moves."""
    last = len(model.variables) - 1
    return bool(model.timeline and model.continuous) and any(last in update.written for update in rule.updates)


def reads_only_time(model: ir.Model, expr: ir.Expr) -> bool:
    """Whether the expression reads the time, and nothing else of the state."""
    nodes = list(ir.walk(expr))
    read = {node.index for node in nodes if isinstance(node, ir.Var)}
    has_flow = any(isinstance(node, ir.Flow) for node in nodes)
    return bool(model.timeline) and read == {len(model.variables) - 1} and not has_flow


def firing_pieces(model: ir.Model) -> Ints:
    """The pieces that end with an `at` rule."""
    return np.flatnonzero(model.timeline.pieces.fires != NO_RULE) if model.timeline else np.zeros(0, np.int64)


def spread_over_period(model: ir.Model, states: Ints) -> Ints:
    """Move states, which are by time, path and variable, to evenly spaced times of the period."""
    assert model.timeline
    pieces, spread = model.timeline.pieces, states.copy()
    times = pieces.end * (np.arange(len(states)) + 0.5) / len(states)
    counts = np.searchsorted(pieces.starts, times, "right") - 1 if model.continuous else times.astype(np.int64)
    spread[:, :, -1] = counts[:, None]
    return spread


def are_stuck(program: Program, model: ir.Model, states: Ints) -> Flags:
    """Flag the states in which nothing but the time can change, now or later. Time must have a last piece."""
    stuck, last = ~_can_change(program, states), model.variables[-1].high or 0
    verdicts: dict[tuple[int, ...], bool] = {}
    for number in np.flatnonzero(stuck):
        *own, first = states[number].tolist()
        first = 0 if is_periodic(model) else first
        if (key := (*own, first)) not in verdicts:
            counts = np.arange(last, first - 1, -((last - first) // _MOST_COUNTS + 1))
            parts = np.array_split(counts, len(counts) // _PIECES_AT_ONCE + 1)
            later = (np.column_stack([np.tile(own, (len(part), 1)), part]) for part in parts)
            verdicts[key] = not any(_can_change(program, each).any() for each in later)
        stuck[number] = verdicts[key]
    return stuck


def _can_change(program: Program, states: Ints) -> Flags:
    """Flag the states with a move that changes more than the time, and those whose moves cannot be listed."""
    if not len(states):
        return np.zeros(0, np.bool_)
    moves = list_moves(program, states)
    changes = moves.steps[:, :-1].any(axis=1).astype(float)
    return np.asarray(~moves.listed | (moves.expected(changes) > 0))
