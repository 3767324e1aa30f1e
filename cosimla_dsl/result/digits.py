"""Round a number to the digits that a reader can use, and that its interval supports."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from cosimla_dsl.options import Options
from cosimla_dsl.result.answers import EXACT_RTOL, Estimate

_USUAL_DIGITS = 6
_SUMMARY_DIGITS = 4  # of a number that sums up a distribution
_DIGITS_AT_BOUND = 10  # of a value that would otherwise look equal to the bound that it is compared with
_WHOLE_BELOW = 1e9  # a smaller number keeps all the digits before its point
_ROUNDING_NEAR_ONE = 1e-14  # a smaller distance from 1 is only rounding
_MOST_DIGITS = 15
_WIDE_CONTEXT = Context(prec=700)  # enough digits to round any real at the decimal place of any other


def _leading_exponent(number: float) -> int:
    """The power of ten of the first digit."""
    return Decimal(repr(float(number))).adjusted()


def _to_place(number: float, place: int, rounding: str, scientific: bool) -> str:
    """Write the number rounded to a multiple of 10^place, in the direction that `rounding` gives."""
    if not math.isfinite(number):
        return str(number)
    rounded = Decimal(repr(number)).quantize(Decimal(1).scaleb(place), rounding, _WIDE_CONTEXT)
    if not rounded:
        return "0"
    return f"{rounded:e}".replace("e+", "e") if scientific else f"{rounded:f}"


def _down_to(number: float, place: int) -> str:
    """Write the number's digits down to 10^place, but at least one, and no zeros at the end of a fraction."""
    digits = _leading_exponent(number) - place + 1 if math.isfinite(number) else 1
    return f"{number + 0.0:.{min(max(digits, 1), _MOST_DIGITS)}g}"


def _finest_useful_place(answer: Estimate, size: float, options: Options | None) -> int:
    """The power of ten of the last digit that a reader can use, however well the answer is known."""
    is_at_bound = answer.bound and answer.bound.endswith(f" {answer.value:g}")
    places = [_leading_exponent(size) + 1 - (_DIGITS_AT_BOUND if is_at_bound else _USUAL_DIGITS)]
    if size < _WHOLE_BELOW:
        places.append(0)
    if options and 0 < (tolerance := max((options.rtol or 0.0) * size, options.atol or 0.0)) < math.inf:
        places.append(_leading_exponent(tolerance) - 1)
    places += _place_near_one(answer)
    return max(min(places), _leading_exponent(size) - _MOST_DIGITS + 1)


def _place_near_one(answer: Estimate) -> list[int]:
    """The place that shows three digits of the distance from 1, if the answer may be a probability below 1."""
    value = float(answer.value)
    low, high = (value if end is None else float(end) for end in (answer.low, answer.high))
    if not (0 < value < 1 - _ROUNDING_NEAR_ONE and high <= 1):
        return []
    first = _leading_exponent(1 - value)
    if answer.kind != "exact" or not 0 < high - low < math.inf:
        return [first - 2]
    last_known = _leading_exponent(high - low) + 1  # an exact answer shows no digit that its error could change
    return [max(first - 2, last_known)] if last_known <= first else []


def rounded(answer: Estimate, options: Options | None = None) -> tuple[str, str]:
    """Write the value and its interval, which is rounded outward. An exact value has none.

    They end at the second digit of the half-width, or sooner if a reader has no use for so many digits. A tolerance
    among the run's `options` asks for more.
    """
    value = float(answer.value)
    low, high = (value if end is None else float(end) for end in (answer.low, answer.high))
    size = max((abs(end) for end in (low, value, high) if math.isfinite(end)), default=0.0) or 1.0
    finest = _finest_useful_place(answer, size, options)
    plain = _down_to(value, finest)
    if answer.low is None or answer.high is None:
        return plain, ""
    if answer.kind == "exact" and (low == high or high - low <= min(abs(value) * EXACT_RTOL, 10.0**finest)):
        return plain, ""
    if low == high == float(plain):
        return plain, f"[{plain}, {plain}]"
    half_width = high / 2 - low / 2
    if 0 < half_width < math.inf:
        place = max(_leading_exponent(half_width) - 1, finest)
    else:
        place = _leading_exponent(size) - 2 if half_width else finest
    scientific = size < 1e-4 or place > 3 or size >= 1e12
    ends = _to_place(low, place, ROUND_FLOOR, scientific), _to_place(high, place, ROUND_CEILING, scientific)
    # A value far smaller than its interval keeps one digit, so that it does not pass for 0.
    tiny = value != 0 and math.isfinite(value) and _leading_exponent(value) < place
    shown = f"{value:.1g}" if tiny else _to_place(value, place, ROUND_HALF_EVEN, scientific)
    return shown, f"[{ends[0]}, {ends[1]}]"


def rounded_parameter(estimate: Estimate) -> tuple[str, str]:
    """The texts of a fitted number and of its interval. Whether that holds 0 matters, so no end is rounded to 0."""
    value, interval = rounded(estimate)
    if estimate.low is None or estimate.high is None or not interval:
        return value, interval
    low, high = interval[1:-1].split(", ")

    def apart(shown: str, end: float, rounding: str) -> str:
        return _to_place(end, _leading_exponent(end) - 1, rounding, abs(end) < 1e-4) if end and shown == "0" else shown

    return value, f"[{apart(low, estimate.low, ROUND_FLOOR)}, {apart(high, estimate.high, ROUND_CEILING)}]"


def to_error(number: float, error: float, scale: float = math.inf) -> str:
    """Write a number of a summary to four digits, but not beyond the first digit of its error.

    It also gets the two digits that tell apart differences of the size `scale`.
    """
    if not (number and math.isfinite(number)):
        return _down_to(number, 0)
    place = _leading_exponent(number) + 1 - _SUMMARY_DIGITS
    if 0 < scale < math.inf:
        place = min(place, _leading_exponent(scale) - 1)
    if 0 < error < math.inf:
        place = max(place, _leading_exponent(error))
    shown = _down_to(number, place)
    return f"{float(shown):.0f}" if place >= 0 and 1 <= abs(number) < _WHOLE_BELOW else shown
