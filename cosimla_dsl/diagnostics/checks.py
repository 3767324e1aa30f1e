"""Which check looks for each cause of error."""

from dataclasses import replace
from typing import Any

from cosimla_dsl.diagnostics import clock_tails, modes, sample, tails, unseen
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm
from cosimla_dsl.measures.base import Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.remedies import Force

_OF_ANY_HORIZON: dict[Cause, Check] = {
    Cause.RARE_MOVE: unseen.rare_move,
    Cause.UNSEEN_PATH: sample.unseen_path,
    Cause.CORRELATION: sample.correlation,
    Cause.FEW_PATHS: sample.few_paths,
    Cause.SKEW: sample.skew,
    Cause.SAMPLE_BIAS: sample.bias,
    Cause.ROUNDING: sample.rounding,
}
WITHOUT_DEADLINE: dict[Cause, Check] = _OF_ANY_HORIZON | {
    Cause.TICK_TABLE: clock_tails.end_of_tick_table,
    Cause.CLOCK_TAIL: clock_tails.in_the_long_run,
    Cause.ABSORPTION: modes.possible_absorption,
    Cause.ESCAPE: modes.escape,
    Cause.MISSED_MODE: modes.missed_mode,
    Cause.POWER_TAIL: tails.power_tail,
    Cause.STEEP_REWARD: tails.steep_reward,
    Cause.UNSEEN_REWARD: unseen.in_the_long_run,
    Cause.SYNCHRONY: sample.synchrony,
    Cause.UNSETTLED: sample.unsettled,
}
WITH_DEADLINE: dict[Cause, Check] = _OF_ANY_HORIZON | {
    Cause.RARE_EVENT: unseen.rare_event,
    Cause.CLOCK_TAIL: clock_tails.before_deadline,
    Cause.UNSEEN_REWARD: unseen.before_deadline,
}
# The other checks read a measure's reward as a function of the state, which a function of a sojourn is not.
_OF_SOJOURNS = frozenset(
    {Cause.ABSORPTION, Cause.ESCAPE, Cause.MISSED_MODE, Cause.UNSETTLED, Cause.ROUNDING}
    | {Cause.UNSEEN_PATH, Cause.CORRELATION, Cause.FEW_PATHS, Cause.SKEW, Cause.SAMPLE_BIAS, Cause.SYNCHRONY}
)
_OF_SIMULATED_SOJOURNS = _OF_SOJOURNS | {Cause.RARE_MOVE, Cause.POWER_TAIL}
# Errors that forced firings may remove: the sample has missed something; or clones are poor, perhaps for that reason.
_OF_MISSED_FIRINGS = frozenset({Cause.RARE_MOVE, Cause.RARE_LEAP})
_OF_MISSED_EVENTS = frozenset({Cause.UNSEEN_REWARD, Cause.UNSEEN_PATH})
_OF_POOR_CLONES = frozenset({Cause.FEW_ANCESTORS, Cause.SECOND_ROUTE, Cause.SKEW})


def checks_for(method: Method, cause: Cause) -> list[Check]:
    """The method's own check for this cause, and then the general one. The first to find a term decides."""
    if method.is_proved:
        return [table[cause] for table in (method.checks, {Cause.ROUNDING: sample.rounding}) if cause in table]
    timed = method.context.horizon.timed
    general = WITH_DEADLINE if timed else WITHOUT_DEADLINE
    if method.measures[0].needs is Need.SOJOURNS:
        suited = _OF_SIMULATED_SOJOURNS | (set() if timed else {Cause.CLOCK_TAIL}) if method.steps else _OF_SOJOURNS
        general = general if cause in suited else {}
    return [table[cause] for table in (method.checks, general) if cause in table]


def with_last_resort(term: ErrorTerm, evidence: Evidence[Any, Any]) -> ErrorTerm:
    """The term with forced firings as its remedy, if it is serious, has none of its own, and they could help."""
    has_poor_clones = term.cause in _OF_POOR_CLONES and Need.CLONES in evidence.method.serves
    could_help = has_poor_clones or term.cause in _OF_MISSED_FIRINGS | _OF_MISSED_EVENTS
    if evidence.final and term.serious and not term.remedy and could_help:
        return replace(term, remedy=Force(evidence.measures, if_unlikely=term.cause not in _OF_MISSED_FIRINGS))
    return term
