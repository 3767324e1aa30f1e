"""What a run returns, and how it shows itself as a table."""

from cosimla_dsl.result.answers import Answer, ByStart, Distribution, Estimate, Kind
from cosimla_dsl.result.families import Curve, Member
from cosimla_dsl.result.run import FORMAT, Checkpoint, Result, Work
from cosimla_dsl.result.sweep import Point, Sweep, job_of

__all__ = [
    "FORMAT",
    "Answer",
    "ByStart",
    "Checkpoint",
    "Curve",
    "Distribution",
    "Estimate",
    "Kind",
    "Member",
    "Point",
    "Result",
    "Sweep",
    "Work",
    "job_of",
]
