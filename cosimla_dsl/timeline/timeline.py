"""What a rewritten model remembers of time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.arithmetic import show
from cosimla_dsl.ir.interpret import Fault, diagnose, diagnose_clock
from cosimla_dsl.timeline.enclosures import Constants, Enclosures
from cosimla_dsl.timeline.pieces import NO_RULE, Ending, Pieces
from cosimla_dsl.timeline.steps import SAME_TIME

_TRIED_SHARES = np.append(0.5, np.linspace(0, 1, 65))  # of a piece, at which a kernel's fault is looked for


@immutable(eq=False)
class Timeline:
    """The last variable of a rewritten model tells the time: it counts the pieces, or in a dtmc the steps."""

    source: ir.Model  # as it was before the rewriting
    nodes: tuple[ir.Measure, ...]  # the measures in its terms
    pieces: Pieces
    constants: Constants
    numbers: tuple[int, ...]  # of each rule of the source, in the rewritten model
    stand_ins: Mapping[Expr, Expr]  # what has taken the place of each switch; in a dtmc, of `time` and of each schedule
    origins: Mapping[Expr, Expr]  # for each node that the rewriting has put into a measure, what it stands for
    at_firing: Mapping[Expr, Expr]  # the node for `time` in a reward that is paid at a firing, by the usual one

    @property
    def is_markov(self) -> bool:
        """Whether the source has no clocks, so that it has a generator at each time."""
        return not self.source.has_clocks

    def enclosures(self, piece: int, first: Floats, last: Floats, states: Ints | None = None) -> Enclosures:
        """Bounds on the source's expressions, over stretches of time within one piece."""
        steps = {switch: values[piece] for switch, values in self.pieces.steps.items()}
        return Enclosures(self.constants, first, last, steps, states)

    def times_in(self, count: int) -> Floats:
        """Some of the times at which the last variable has this value."""
        if not self.source.continuous:
            return np.array([count])
        start, span = self.pieces.starts[count], self.pieces.spans[count]
        if self.pieces.lengths[count] == np.inf:
            return np.array([start, start * (1 + 4 * SAME_TIME)])
        return np.asarray(start + span * _TRIED_SHARES[: None if span else 1])

    def explain(self, state: ir.State, times: Floats, count: int) -> CosimlaError | None:
        """The first fault of the source in this state, at one of these times. The last variable was at `count`."""
        source, pieces = self.source, self.pieces
        if source.continuous and pieces.ending is Ending.UNKNOWN and count == len(pieces) - 1:
            return CosimlaError(
                f"a path has not ended by the time {pieces.end:.3g}, which is as far as `time` can be followed; it was "
                f"in the state {source.describe(state)}",
                self.nodes[0].span if self.nodes else None,
                "give the model a `period`, or the query a deadline with `within`; or end such paths with `before`",
            )
        firing = int(pieces.fires[count]) if source.continuous else NO_RULE
        rewards = [arg for node in self.nodes for arg in node.args if arg not in self.constants]
        for time in times.tolist():
            if firing != NO_RULE and (fault := diagnose(source, state, rule=firing, time=time)):
                return fault
            clocks = (diagnose_clock(source, state, rule, time=time) for rule in source.rules if rule.clock)
            if fault := next(filter(None, clocks), None) or diagnose(source, state, rewards, time=time):
                return fault
        return None

    def unbounded(self, state: ir.State, count: int) -> Fault:
        """The fault for a state in which a kernel gave up, though every value that was tried is valid."""
        start = self.times_in(count).min()
        return Fault(
            f"just after the time {show(start)}, in the state {self.source.describe(state)}, a rate has no finite "
            "bound, or a rate or a reward has no valid value",
            self.nodes[0].span if self.nodes else None,
            "look there for a division by something that reaches 0, or for a rate that turns negative",
        )


class PieceNames(Mapping[int, str]):
    """Shows the variable that counts the pieces as the time at which a piece starts."""

    def __init__(self, pieces: Pieces) -> None:
        self._starts = pieces.starts

    def __getitem__(self, piece: int) -> str:
        if not 0 <= piece < len(self._starts):
            raise KeyError(piece)
        return f"{self._starts[piece]:.6g}"

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self._starts)))

    def __len__(self) -> int:
        return len(self._starts)
