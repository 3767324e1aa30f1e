"""Whether the chain settles in each basin long before it leaves, as a run with clones assumes."""

from functools import partial

from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.restart.kernel import TALLY
from cosimla_dsl.methods.restart.method import Cloning
from cosimla_dsl.methods.restart.solution import Basins

_NEGLIGIBLE = 1e-6  # a chance of leaving within a memory; cloning is never so precise


def check(evidence: Evidence) -> Doubt | None:
    analysis = evidence.analysis
    if not isinstance(analysis, Cloning):
        return None
    if analysis.layout.has_target and not analysis.layout.mixes:  # else the batches would show it
        return Doubt(
            "paths did not forget where they had started within a pilot run, so the warm-up may be too short, or the "
            "chain may have several closed classes; simulate more steps, or use --estimator cosimla"
        )
    if not analysis.layout.has_target and analysis.tallies[:, :, TALLY.absorbed].any():
        return Doubt(
            "some paths were absorbed, and were started again, so the value is that of the chain while it survives; "
            "use --estimator cosimla or semi-regen"
        )
    error = sum(_restart_error(evidence, analysis, number) for number in range(len(analysis.groves)))
    return Doubt(error=error) if evidence.matters(error) else None


def _restart_error(evidence: Evidence, analysis: Cloning, number: int) -> float:
    """A path that enters a basin is taken to be settled at once. That may change its stay by about a memory."""
    basin, tallies = analysis.layout.basins[number], analysis.tallies[:, number]
    killed = TALLY.length + analysis.joining.events + KILLED_COLUMN
    exits = [*range(TALLY.length, TALLY.length + basin.exits), killed]
    leak = basin.memory * tallies[:, exits].sum() / tallies[:, TALLY.steps].sum()
    if basin.lifespan or not leak > _NEGLIGIBLE:
        return 0.0
    value = evidence.value_with(("leak", number), partial(_leaking, analysis, number, exits, 1 + leak))
    return abs(value - evidence.estimate.raw_value)


def _leaking(analysis: Cloning, number: int, exits: list[int], factor: float) -> Basins:
    tallies = analysis.tallies.copy()
    tallies[:, number, exits] *= factor
    return analysis.solved(tallies)
