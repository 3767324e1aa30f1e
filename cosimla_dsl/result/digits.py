"""Round a number to the digits that its interval supports."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from cosimla_dsl.result.answers import EXACT_RTOL, Estimate

EXACT_DIGITS = 10
APPROXIMATE_DIGITS = 6
_MOST_DIGITS = 15
_WIDE_CONTEXT = Context(prec=700)  # enough digits to round any real at the decimal place of any other


def _leading_exponent(number: float) -> int:
    """The power of ten of the first digit."""
    return Decimal(repr(number)).adjusted()


def _to_place(number: float, place: int, rounding: str, scientific: bool) -> str:
    """Write the number rounded to a multiple of 10^place, in the direction that `rounding` gives."""
    if not math.isfinite(number):
        return str(number)
    rounded = Decimal(repr(number)).quantize(Decimal(1).scaleb(place), rounding, _WIDE_CONTEXT)
    if not rounded:
        return "0"
    return f"{rounded:e}".replace("e+", "e") if scientific else f"{rounded:f}"


def rounded(answer: Estimate) -> tuple[str, str]:
    """Write the value and its interval, to the second digit of the half-width. The interval is rounded outward."""
    value = float(answer.value)
    if answer.low is None or answer.high is None:
        return f"{value:.{APPROXIMATE_DIGITS}g}", ""
    low, high = float(answer.low), float(answer.high)
    if answer.kind == "exact" and (low == high or high - low <= abs(value) * EXACT_RTOL):
        return f"{value + 0.0:.{EXACT_DIGITS}g}", ""
    if low == high:
        return f"{value:.{EXACT_DIGITS}g}", f"[{low!r}, {high!r}]"
    size = max((abs(end) for end in (low, value, high) if math.isfinite(end)), default=0.0) or 1.0
    half_width = high / 2 - low / 2
    place = _leading_exponent(half_width) - 1 if 0 < half_width < math.inf else _leading_exponent(size) - 2
    place = max(place, _leading_exponent(size) - _MOST_DIGITS + 1)
    scientific = size < 1e-4 or place > 3 or size >= 1e12
    ends = _to_place(low, place, ROUND_FLOOR, scientific), _to_place(high, place, ROUND_CEILING, scientific)
    # A value far smaller than its interval keeps one digit, so that it does not pass for 0.
    tiny = value != 0 and math.isfinite(value) and _leading_exponent(value) < place
    shown = f"{value:.1g}" if tiny else _to_place(value, place, ROUND_HALF_EVEN, scientific)
    return shown, f"[{ends[0]}, {ends[1]}]"
