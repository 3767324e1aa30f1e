"""A regime: a closed class of the calm chain, in which paths settle."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.ranges import Box, box_where, reachable_box, reward_range
from cosimla_dsl.methods.regimes.slow_rules import SlowRules

_FLAT = 1e-9  # of the widest direction's extent; in a narrower one the states differ only by rounding
_OFF_PLANE = 1e-4  # a state that is further from the plane of a regime has another value of a conserved sum


@immutable(eq=False)
class Regime:
    """What a pilot run has seen of a regime, and what the rules prove."""

    states: Ints  # from settled paths
    relaxation: int  # the steps in which a path forgets where it was
    box: Box  # no calm path leaves it

    def holds(self, states: Ints) -> Flags:
        """Which states are within the range of the regime's own, and have the same conserved sums."""
        low, high, normals = self._extent
        inside = np.all((low <= states) & (states <= high), axis=1)
        offsets = np.einsum("sv,nv->sn", states[inside] - self.states[0], normals)
        inside[inside] = np.all(np.abs(offsets) < _OFF_PLANE, axis=1)
        return np.asarray(inside)

    def is_apart_from(self, box: Box) -> bool:
        """Whether no state of this box is in the regime's own."""
        return any(a[1] < b[0] or b[1] < a[0] for a, b in zip(self.box, box, strict=True))

    @cached_property
    def _extent(self) -> tuple[Ints, Ints, Floats]:
        """The least and the largest value of each variable, and the directions in which the states do not differ."""
        offsets = (self.states - self.states[0]).astype(float)
        _, extents, directions = np.linalg.svd(np.linalg.qr(offsets, mode="r"))
        rank = int(np.sum(extents > _FLAT * extents.max()))
        return self.states.min(axis=0), self.states.max(axis=0), directions[rank:]


def calm_box(model: ir.Model, slow: SlowRules, states: Ints, kept: frozenset[int] = frozenset()) -> Box:
    """Return a box that calm paths from these states cannot leave.

    A slow rule is left out if its weight is tiny throughout the box, unless it is among those `kept`.
    """
    corners = [states.min(axis=0).tolist(), states.max(axis=0).tolist()]
    left_out = set(slow.numbers) - kept
    while True:
        rules = tuple(rule for number, rule in enumerate(model.rules) if number not in left_out)
        box = reachable_box(replace(model, rules=rules), corners)
        quick = {number for number in left_out if largest_weight(model, number, box) >= slow.limit}
        if not quick:
            return box
        left_out -= quick


def largest_weight(model: ir.Model, number: int, box: Box) -> float:
    """Return a bound on a rule's weight in the box. It is 0 if the rule is nowhere enabled."""
    rule = model.rules[number]
    enabled = box_where(rule.guard, box)
    return 0.0 if enabled is None else reward_range(model, rule.weight, enabled)[1]
