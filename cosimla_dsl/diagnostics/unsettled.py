"""Whether a variable never settles. That is worth a pilot run once the batches have looked wrong."""

from cosimla_dsl.diagnostics import batches
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.methods.evidence import Evidence


def check(evidence: Evidence) -> Doubt | None:
    if not (evidence.final and batches.look_unsettled(evidence.estimate)):
        return None
    pilot = evidence.context.structure.settled
    variable = None if pilot.growing is None else evidence.context.model.variables[pilot.growing]
    # A bounded variable is only slow, and so is one whose drift has been followed to its end.
    if not variable or pilot.leapt or None not in (variable.low, variable.high):
        return None
    return Doubt(
        f"{variable.name} was still growing after {pilot.length:,} steps of a "
        "pilot run, so the chain may have no stationary law; check that the model is stable"
    )
