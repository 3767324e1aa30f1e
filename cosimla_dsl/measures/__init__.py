"""The measures. Each class registers itself under its kind."""

from cosimla_dsl.measures import (  # noqa: F401
    at,
    bias,
    derivative,
    discounted,
    distribution,
    hitting,
    mean,
    reach,
    slopes,
    sojourn,
    tavc,
    timed_derivative,
    total,
    variance,
    within,
)
from cosimla_dsl.measures.base import KINDS as KINDS
