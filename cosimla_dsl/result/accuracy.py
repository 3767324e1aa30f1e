"""The remark that says how accurate the answers are, for a run whose own budget has ended it."""

import math
from collections.abc import Iterable, Mapping

from cosimla_dsl.advice import rounded_up
from cosimla_dsl.result.answers import Answer, ByStart, Distribution, Estimate
from cosimla_dsl.result.families import Member, short_list

_ROUGH = 0.5  # a relative error above this is no use as a percentage, as for a value near 0


def accuracy_note(
    answers: Iterable[tuple[str, Answer]], members: Mapping[str, Member], has_warnings: bool, advice: str
) -> str:
    """Such as "each value is within about 0.2%; for more digits, allow more work with --max-steps 2e10"."""
    answers = list(answers)
    errors = [(name, _relative_error(answer)) for name, answer in answers if not isinstance(answer, Distribution)]
    law_errors = [answer.tv_error or 0.0 for _, answer in answers if isinstance(answer, Distribution)]
    rough = short_list((name for name, error in errors if error > _ROUGH), members)
    claims = [f"{rough}: known only roughly"] if rough else []
    if worst := max((error for _, error in errors if error <= _ROUGH), default=0.0):
        claims.append(f"each {'other ' if rough else ''}value is within about {_percent(worst)}")
    if 0 < (worst := max(law_errors, default=0.0)) < math.inf:
        claims.append(f"each probability of a distribution is within about {rounded_up(worst)}")
    if claims and has_warnings:
        claims[-1] += ", unless a warning says otherwise"
    return "; ".join([*claims, f"for more digits, {advice}"] if advice else claims)


def _percent(share: float) -> str:
    return f"{rounded_up(100 * share)}%"


def _relative_error(answer: Estimate | ByStart) -> float:
    """The longer half of the interval, as a share of the value. It is infinite if there is no interval."""
    if isinstance(answer, ByStart):
        return max((_relative_error(each) for _, each in answer), default=0.0)
    if answer.low is None or answer.high is None:
        return math.inf
    if answer.low == answer.high:
        return 0.0
    reach = max(answer.value - answer.low, answer.high - answer.value)
    return reach / abs(answer.value) if 0 < abs(answer.value) < math.inf else math.inf
