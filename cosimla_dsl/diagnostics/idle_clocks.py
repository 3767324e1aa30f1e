"""The moves of clocks that were set and hardly ever ended. By the rates of the twin they need not look rare."""

from contextlib import suppress

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.ir.interpret import Fault, transitions
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Evidence
from cosimla_dsl.methods.time_average.batch_means import BatchMeans
from cosimla_dsl.runtime.agenda import USAGE

_TAIL = 1e-6  # of a draw
_STATES = 16  # in which the interpreter looks for each such move
_OUTLASTING = 0.25  # of a rule's clocks; if so many have neither ended nor been thrown away, the paths were too short


def idle_moves(evidence: Evidence, states: Ints, steps: float, seen: float) -> list[tuple[ir.State, ir.State, float]]:
    """A move of each rule that ended fewer than `seen` times: its origin, its target, and how often it may happen."""
    context, analysis = evidence.context, evidence.analysis
    model, leaves = context.model, ir.measures_in(evidence.estimate.query.value)
    # In a chance, or up to a deadline, a move counts for no more than its path, and the rule of three allows for that.
    bounded = all(leaf.kind == "reach" or leaf.is_timed for leaf in leaves)
    if bounded or not model.has_clocks:
        return []
    usage = context.structure.settled.usage if analysis.usage is None else analysis.usage
    numbers = [number for number, rule in enumerate(model.rules) if rule.clock]
    rows = zip(numbers, () if usage is None else usage, strict=False)
    idle = {number: row for number, row in rows if row[USAGE.sets] and row[USAGE.firings] < seen}
    found: dict[int, tuple[ir.State, ir.State, float]] = {}
    for state in map(tuple, states[:: len(states) // _STATES + 1].tolist()) if idle else ():
        with suppress(Fault):
            moves = transitions(model, state, _TAIL)
            for number, target, rate in sorted(moves, key=lambda move: -move[2]):
                if number in idle and number not in found and target != state:
                    row, chance = idle[number], rate / sum(move[2] for move in moves)
                    outlasts = 1 - (row[USAGE.firings] + row[USAGE.thrown]) / row[USAGE.sets] >= _OUTLASTING
                    found[number] = (
                        state,
                        target,
                        RULE_OF_THREE / steps + chance * (outlasts and isinstance(analysis, BatchMeans)),
                    )
    return list(found.values())
