"""What --fit names: the numbers to fit, their starting values, and their ranges."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cosimla_dsl.errors import UsageError, suggestion
from cosimla_dsl.fitting.observations import Fitted
from cosimla_dsl.languages.text import canonical, plain, split_at_commas

_REQUEST = re.compile(
    r"(?P<name>[^[=]+?) \s* (?P<indices>(?:\[\ *\d{1,9}\ *(?:,\ *\d{1,9}\ *)*\])*) \s* (?:=(?P<range>.*))?", re.VERBOSE
)
_FORM = "write names, elements or ranges, as in --fit a,rate[2],p=0..1"


class Unknown(NamedTuple):
    """A number to fit. It stays between `low` and `high`, which may be infinite."""

    fitted: Fitted
    start: float
    low: float
    high: float

    @property
    def label(self) -> str:
        return self.fitted.label


def read_unknowns(requests: Sequence[str], params: Mapping[str, Any]) -> list[Unknown]:
    """Read texts such as `a,rate[2],p=0..1`. `params` are the model's values, from which the fit starts."""
    parts = [part.strip() for request in requests for part in split_at_commas(plain(request)) if part.strip()]
    unknowns: dict[Fitted, Unknown] = {}
    for unknown in (each for part in parts for each in _named_by(part, params)):
        if unknowns.setdefault(unknown.fitted, unknown) is not unknown:
            raise UsageError(f"--fit names `{unknown.label}` twice")
    if not unknowns:
        raise UsageError("--fit names no parameter", hint=_FORM)
    return list(unknowns.values())


def elements(name: str, value: Any, indices: tuple[int, ...] = ()) -> Iterator[tuple[Fitted, Any]]:
    """Yield each number of a parameter with its value."""
    if not isinstance(value, list):
        yield Fitted(name, indices), value
        return
    for index, item in enumerate(value, 1):
        yield from elements(name, item, (*indices, index))


def _named_by(part: str, params: Mapping[str, Any]) -> Iterator[Unknown]:
    if not (match := _REQUEST.fullmatch(part)):
        raise UsageError(f"cannot read --fit {part}", hint=_FORM)
    name, indices = canonical(match["name"]), tuple(map(int, re.findall(r"\d+", match["indices"])))
    if name not in params:
        listed = f"the parameters are {', '.join(params)}" if params else "the model has no parameters"
        raise UsageError(f"cannot fit `{name}`, which is no parameter", hint=suggestion(name, params) or listed)
    chosen = [pair for pair in elements(name, params[name]) if pair[0].indices[: len(indices)] == indices]
    if not chosen:
        raise UsageError(f"there is no `{Fitted(name, indices).label}` to fit")
    for fitted, start in chosen:
        if isinstance(start, bool) or not math.isfinite(start):
            raise UsageError(f"cannot fit `{fitted.label}`, whose value {str(start).lower()} is no finite number")
        default = (0.0 if start > 0 else -math.inf), math.inf
        yield Unknown(fitted, float(start), *(default if match["range"] is None else _range(part, match["range"])))


def _range(part: str, text: str) -> tuple[float, float]:
    """Read `A..B`. An end that is left out is infinite."""
    try:
        first, last = (end.strip() for end in text.split(".."))
        low, high = float(first or "-inf"), float(last or "inf")
    except ValueError:
        hint = "a range is written p=0..1, p=0.. or p=..1; --set gives the value to start from"
        raise UsageError(f"cannot read the range in --fit {part}", hint=hint) from None
    if not low < high:
        raise UsageError(f"the range in --fit {part} must rise", hint="--set fixes a parameter")
    return low, high
