"""Whether the paths of a time average settle in different places, which it cannot weigh."""

from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm, serious
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Evidence


def separate_regions(evidence: Evidence[Method, Batches]) -> ErrorTerm | None:
    """Whether the pilot run's paths kept apart or were absorbed, so that there may be several closed classes."""
    if not evidence.final:
        return None
    pilot = evidence.context.structure.settled
    separate = len(pilot.regions) > 1 and pilot.growing is None
    absorbed = not evidence.context.new_space().can_leave(pilot.ends).all()
    return serious(Cause.SEPARATE_REGIONS) if separate or absorbed else None
