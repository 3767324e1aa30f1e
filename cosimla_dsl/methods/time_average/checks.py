"""Whether the paths of a time average settle in different places, which it cannot weigh."""

from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.time_average.batch_means import BatchMeans


def check(evidence: Evidence) -> Doubt | None:
    if not (evidence.final and isinstance(evidence.analysis, BatchMeans)):
        return None
    pilot = evidence.context.structure.settled
    separate = len(pilot.regions) > 1 and pilot.growing is None
    if not separate and evidence.context.new_space().can_leave(pilot.ends).all():
        return None
    return Doubt(
        "paths settled in separate regions or were absorbed, so the chain may have several closed classes, "
        "which a time average does not weigh correctly; use --estimator cosimla or semi-regen"
    )
