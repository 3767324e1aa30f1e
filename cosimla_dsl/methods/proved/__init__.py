"""The reduced chain with bounds where COSIMLA has estimates. Nothing is simulated.

A proof gives V ≥ 0 with QV ≤ −(1 + |f|) outside a finite set C. So from any state d, the sum of 1 + |f| until C is at
most V(d). Take a finite set A that holds C. From y in A, let κ(y) be the sum of a reward until the path ends or leaves
A, ν(y, d) the chance that it leaves by the exit d, and h(y) the chance that it ends first. From C, the whole sum is at
most

    G = max over y in C of (κ(y) + Σ ν(y, d) V(d)) / h(y),

and from any y in A it lies between κ(y) and κ(y) + Σ ν(y, d) (V(d) + G). A path ends at the target of a `total`, by a
discount, or for a `mean` on its return to a state z; the mean is then a ratio of two such sums from z. See Infanger,
Glynn and Liu (arXiv 2208.14406), and docs/how-it-works/proved-bounds.md.

`core` lists C, `region` grows A, `sums` bounds the sums, `brackets` turns them into measures, and `growth` decides how
far to go.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import times
from cosimla_dsl.measures.base import Measure

if TYPE_CHECKING:
    from cosimla_dsl.methods.base import Method
    from cosimla_dsl.methods.context import Context
    from cosimla_dsl.proofs import Proof


class NoBounds(Exception):
    """The proof gives no useful bounds. The message says why, in the user's words."""


def rewards_of(measure: Measure) -> list[ir.Expr] | None:
    """The rewards that a proof must cover to bound this measure; or None if the measure is not served."""
    is_for_ever = measure.kind == "total within" and measure.horizon.for_ever
    if not (is_for_ever or measure.kind in ("mean", "variance", "total", "discounted")):
        return None
    if measure.start is not None or measure.horizon.by_jumps:
        return None
    f = measure.node.args[0]
    return [times(f, f) if measure.kind == "variance" else f]


def bounded(context: Context, measures: Sequence[Measure], proof: Proof) -> Method | None:
    """The method that bounds these measures, which share a horizon; or None, with the reason in the context's log.

    The proof must cover their `rewards_of`. The context needs no kernels.
    """
    from cosimla_dsl.methods.proved.method import Bounded  # late, since it brings in the solvers

    try:
        return Bounded(context, measures, proof)
    except NoBounds as reason:
        context.log.reasons.append(f"the proof gives no bounds, because {reason}")
        return None
