"""How the estimators that have a window start on measures with a deadline."""

from collections.abc import Sequence
from functools import partial

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.backward import Backward
from cosimla_dsl.methods.transient.paths import TimedPaths
from cosimla_dsl.methods.transient.stepped import Policy, Stepped
from cosimla_dsl.methods.transient.window import Window
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.workspace import USUAL_CUT, KernelFault


def with_window(
    context: Context, measures: Sequence[Measure], name: str, member: str | None = None, follows: bool = True
) -> list[Analysis]:
    """With a `member`, the window is that set: `all` or `truncation`. Else it grows as it needs."""
    fixed = partial(_filled, context, member) if member else None
    shown, clones = ("cosimla", True) if name == "auto" else (name, False)
    if context.starts is not None:
        return [Backward(context, measures, shown, fixed(USUAL_CUT) if fixed else None)]
    try:
        return [Stepped(context, measures, Policy(shown, fixed, follows, clones))]
    except KernelFault as fault:
        if fault.status != lanes.WIDE or name != "auto":
            raise
    context.log.reasons.append("simulation, because a draw has too many outcomes for an exact row")
    return [TimedPaths(context, measures, None, clones)]


def _filled(context: Context, member: str, cut: float) -> Window:
    window, limit = Window(context.compiled, cut, context.seeds, member), context.options.max_states
    context.log.progress("enumerating", None)
    if window.fill(limit):
        return window
    if member == "all":
        raise too_many_for_exact(limit)
    assert context.model.truncation
    raise CosimlaError(
        f"the truncation set has more than {limit:,} states; it must be finite, and fit",
        context.model.truncation.span,
        "bound every variable, raise --max-states, or leave the set out",
    )


def too_many_for_exact(limit: int) -> CosimlaError:
    return CosimlaError(
        f"the chain has more than {limit:,} states, and --estimator exact needs them all",
        hint="--estimator cosimla needs only a finite part; or raise --max-states",
    )
