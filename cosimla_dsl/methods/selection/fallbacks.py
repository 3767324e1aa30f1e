"""Other methods for the measures of one that could not remove an error itself."""

from collections.abc import Sequence
from dataclasses import replace

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.ir.interpret import Fault
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.remedies import Clone, CutDeeper, Force, ForceSlowRules, StopForcing
from cosimla_dsl.methods.replications.method import Replications
from cosimla_dsl.methods.selection.automatic import forcing_slow_rules
from cosimla_dsl.methods.selection.estimators import offers
from cosimla_dsl.methods.selection.starting import start


def fallback(method: Method, remedy: Remedy) -> list[Method]:
    """Other methods for the same measures, for a remedy that the method could not carry out itself; or none."""
    context = method.context
    if context.model.job_clock:  # no other method can run it
        return []
    if context.horizon.with_slopes and not isinstance(remedy, CutDeeper):  # clones and forced firings have no scores
        return []
    if isinstance(method, Replications):  # the others cannot weigh its closed classes, or give its measures
        return []
    if method.has_long_paths:  # the budget would not finish their clones, or their forced branches
        return []
    match remedy:
        case Clone(wanted) if offers(context.options, Need.CLONES):
            with context.compiled.explaining():
                return _cloned_in_place_of(method, wanted)
        case Force(wanted, if_unlikely) if offers(context.options, Need.CLONES) and not context.is_tilted:
            with context.compiled.explaining():
                return _slow_rules_forced_in_place_of(method) or _forced_in_place_of(method, wanted, if_unlikely)
        case StopForcing():
            return start(context, method.measures)
        case ForceSlowRules(rather):
            return (method.refine(rather) if rather else []) or _slow_rules_forced_in_place_of(method)
        case CutDeeper(cut):
            try:
                return start(replace(context, cut=cut), method.measures)
            except Fault as fault:
                if not fault.overflow:
                    raise
            except CosimlaError:
                pass  # numbers overflow out there, or the states are too many, so the error term stands
    return []


def _forced_in_place_of(method: Method, wanted: Sequence[Measure], if_unlikely: bool) -> list[Method]:
    """Forced firings for the wanted measures of a method, as far as they can serve; and a method for the rest."""
    from cosimla_dsl.methods.forcing.takeover import forcing, may_have_unlikely_firing, with_like_rewards

    context = method.context
    if if_unlikely and context.horizon.timed and not may_have_unlikely_firing(method):
        return []
    visited = method.visited if context.horizon.timed else context.structure.typical
    if not (forced := forcing(context, with_like_rewards(wanted, method.measures), visited, if_unlikely)):
        return []
    if not (others := [measure for measure in method.measures if measure not in forced.measures]):
        return [forced]
    return [forced, method.restricted_to(others)] if context.horizon.timed else [forced, *start(context, others)]


def _cloned_in_place_of(method: Method, wanted: Sequence[Measure]) -> list[Method]:
    """Ensembles; or forced firings, if an unlikely one is in their way, or if they have no level to climb."""
    from cosimla_dsl.methods.transient.ensembles import WeightedEnsembles

    if forced := _forced_in_place_of(method, wanted, True):
        return forced
    if Need.CLONES in method.serves:
        return []
    return WeightedEnsembles.taking_over(method, wanted) or _forced_in_place_of(method, wanted, False)


def _slow_rules_forced_in_place_of(method: Method) -> list[Method]:
    """Regimes and excursions for the measures that they can give, and the method for the rest. One try is enough."""
    may_force, method.may_force = method.may_force, False
    if not (may_force and (forced := forcing_slow_rules(method.context, method.measures))):
        return []
    others = [measure for measure in method.measures if measure not in forced[0].measures]
    return [*forced, method.restricted_to(others)] if others else forced
