"""The exact check of a Lyapunov function V. Nothing else makes a `Proof`.

The *size* of a state is the sum of the absolute values of its unbounded variables. The check shows two things:

- V ≥ `GROWTH` × size in every state. So V is not negative, and is below any level in finitely many states only.
- QV ≤ −(1 + |f|) in every state whose size is at least `radius`.

In the finitely many other states QV is finite, since the jumps have all their moments. So QV is bounded from above,
and with the first this shows that the chain does not explode (Meyn and Tweedie, 1993).
"""

from collections.abc import Hashable
from fractions import Fraction

from cosimla_dsl.ir.polynomials import ONE, ZERO, Polynomial
from cosimla_dsl.proofs import NoProof, Proof
from cosimla_dsl.proofs.function import Function, size_above
from cosimla_dsl.proofs.moves import Move
from cosimla_dsl.proofs.regions import Cover, Phase, Region

GROWTH = Fraction(1, 10**30)  # any positive number would do


class Conditions:
    """The polynomials that must not be negative, for a function to prove stability."""

    def __init__(self, cover: Cover, function: Function) -> None:
        self._cover, self._function = cover, function
        self._drifts: dict[Hashable, Polynomial] = {}

    def on_growth(self, orthant: Region) -> Polynomial:
        return self._function.at(orthant.phase) - orthant.size * GROWTH

    def on_drift(self, region: Region) -> list[Polynomial]:
        """Where none of these is negative, QV ≤ −(1 + |f|) for each reward f."""
        fall = -Polynomial.sum(self._drift(move, region.phase) for move in region.moves)
        slacks = [fall - region.divisor * (ONE + f) for f in region.rewards or (ZERO,)]
        if self._cover.multiplies_out:
            slacks = [region.case.without_quotients(slack) for slack in slacks]
        return [part for slack in slacks for part in region.case.extremes(slack)]

    def _drift(self, move: Move, phase: Phase) -> Polynomial:
        """What one move adds to QV."""
        if (move.key, phase) not in self._drifts:
            values = zip(self._cover.phases, phase, strict=True)
            next_phase = tuple(int(move.target[k].constant) if k in move.target else value for k, value in values)
            change = self._function.at(next_phase).substituted(move.target) - self._function.at(phase)
            self._drifts[move.key, phase] = move.averaged(move.weight * change)
        return self._drifts[move.key, phase]


def holds_beyond(radius: int, region: Region, conditions: list[Polynomial]) -> bool:
    """Whether the conditions surely hold in each state of the region whose size is at least `radius`."""
    far = region.case.cell.where(region.size - radius)
    return far is None or (region.is_read and all(map(far.is_nonnegative, conditions)))


def checked(cover: Cover, function: Function, radius: int) -> Proof:
    """The proof that this function gives, with the states of a size below `radius` as C. Raises `NoProof` if none."""
    conditions = Conditions(cover, function)
    if not all(orthant.case.is_nonnegative(conditions.on_growth(orthant)) for orthant in cover.orthants):
        raise NoProof("the function is not shown to grow in every direction")
    if not all(holds_beyond(radius, region, conditions.on_drift(region)) for region in cover.regions):
        raise NoProof("the function's drift is not shown to be negative")
    core = list(cover.box)
    for place in cover.unbounded:
        low, high = core[place]
        core[place] = min(max(low, 1 - radius), high), max(min(high, radius - 1), low)
    written, outside = function.written(cover), size_above(radius - 1, cover)
    return Proof(written.expr, outside.expr, cover.box, core, cover.rewards, written.text, outside.text)
