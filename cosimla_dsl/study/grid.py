"""The values that a sweep takes, and the times of a time course."""

import math
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from cosimla_dsl.errors import UsageError
from cosimla_dsl.languages.text import split_at_commas
from cosimla_dsl.options import count, plain, spelled

MOST_POINTS = 100_000
_FORMS = "write a list, p=1,2,4, or a range, p=FIRST:LAST:COUNT, or p=FIRST:LAST:COUNT:log"
_DECIMAL = r"\s*[-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,3})?\s*"


def axes(given: Mapping[str, str | Iterable[Any]], fixed: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    """Return each swept parameter's values. `fixed` holds the parameters that are set, and so cannot be swept."""
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
        raise UsageError(f"a sweep maps names to values, such as {{'p': [0.1, 0.2]}}, not {given!r}")
    if both := [name for name in given if name in fixed]:
        raise UsageError(f"{both[0]} is both set and swept")
    grid = {name: _of_one_type(_values(name, values)) for name, values in given.items()}
    if math.prod(map(len, grid.values())) > MOST_POINTS:
        raise UsageError(f"a sweep may have at most {MOST_POINTS:,} points")
    return grid


def times(text: str) -> tuple[float, ...]:
    """Read the value of --times, which has the forms of a sweep's values. Return them in rising order, each once."""
    try:
        values = _values("times", text)
    except UsageError:
        values = ()
    if not values or not all(type(value) in (int, float) and 0 <= value < math.inf for value in values):
        hint = f"write FIRST:LAST:COUNT, such as 0:10:101, with a count from 2 to {MOST_POINTS:,}; or a list, 1,2,5"
        raise UsageError(f"cannot read --times {text}: it takes numbers that are not negative", hint=hint)
    return tuple(sorted(set(values)))


def times_as_text(given: str | Iterable[float]) -> str:
    """Write the times that Python was given as --times takes them, and refuse what it would."""
    text = given if isinstance(given, str) else spelled(plain("times", given)).removeprefix("[").removesuffix("]")
    times(text)
    return text


def _values(name: str, given: str | Iterable[Any]) -> tuple[Any, ...]:
    if isinstance(given, str):
        return _range(name, given) if ":" in given else _list(name, given)
    try:
        values = tuple(plain(name, value) for _, value in zip(range(MOST_POINTS + 1), given, strict=False))
    except TypeError:
        raise UsageError(f"the sweep of {name} needs a list of values, not {given!r}") from None
    if not values:
        raise UsageError(f"the sweep of {name} has no values")
    return values


def _of_one_type(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Make all the numbers real if one is, as in 0.5, 1, 1.5, so that the points share one compiled model."""
    if any(type(value) is float and math.isfinite(value) for value in values):
        return tuple(float(value) if type(value) is int else value for value in values)
    return values


def _fraction(text: str) -> Fraction | None:
    """Read a decimal or a ratio of two exactly, or return None. So 0.1:0.5:5 holds 0.3, not 0.30000000000000004."""
    match = re.fullmatch(f"({_DECIMAL})(?:/({_DECIMAL}))?", text.replace("−", "-"))
    if not match or not (divisor := Fraction(match[2] or 1)):
        return None
    number = Fraction(match[1]) / divisor
    return number if abs(number) < 1e308 else None


def _number(name: str, value: Fraction) -> Any:
    return plain(name, int(value) if value.denominator == 1 else value)


def _range(name: str, text: str) -> tuple[Any, ...]:
    """Expand FIRST:LAST:COUNT into evenly spaced values, or with `:log` into a geometric sequence."""
    parts = [part.strip() for part in text.split(":")]
    first, last = _fraction(parts[0]), _fraction(parts[1])
    if first is None or last is None or len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise UsageError(f"cannot read the sweep {name}={text}", hint=_FORMS)
    steps = count(f"the count in {name}={text} (FIRST:LAST:COUNT)", parts[2], 2, MOST_POINTS) - 1
    if not parts[3:]:
        return tuple(_number(name, first + (last - first) * step / steps) for step in range(steps + 1))
    if min(float(first), float(last)) <= 0:
        raise UsageError(f"both ends of the logarithmic sweep {name}={text} must be above 0")
    low, high = math.log(first), math.log(last)
    inner = (Fraction(f"{math.exp(low + (high - low) * step / steps):.12g}") for step in range(1, steps))
    return tuple(_number(name, value) for value in (first, *inner, last))


def _list(name: str, text: str) -> tuple[Any, ...]:
    """Read a list of values with commas between them. What is not a plain number stays an expression."""
    items = split_at_commas(text)
    is_balanced = sum(map(text.count, "([")) == sum(map(text.count, ")]"))
    if not is_balanced or not all(item.strip() for item in items):
        raise UsageError(f"cannot read the sweep {name}={text}", hint=_FORMS)
    return tuple(
        plain(name, item.strip()) if (exact := _fraction(item)) is None else _number(name, exact) for item in items
    )
