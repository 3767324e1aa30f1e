"""The one place that chooses a method: by the estimator's name, automatically, or as a fallback.

Each choice is a list of candidates in order of preference. The first that has no objection to a measure gets it.
`fallbacks` imports most methods, so it is imported only when one has failed.
"""

from cosimla_dsl.methods.selection.closed import by_moments, may_use_moments
from cosimla_dsl.methods.selection.estimators import ESTIMATORS, FOLLOWING_JOBS, named, offers
from cosimla_dsl.methods.selection.foresight import can_serve, shares_starts
from cosimla_dsl.methods.selection.lowering import for_the_kernels
from cosimla_dsl.methods.selection.starting import start

__all__ = [
    "ESTIMATORS",
    "FOLLOWING_JOBS",
    "by_moments",
    "can_serve",
    "for_the_kernels",
    "may_use_moments",
    "named",
    "offers",
    "shares_starts",
    "start",
]
