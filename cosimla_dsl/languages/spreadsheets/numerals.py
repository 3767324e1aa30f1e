"""Numbers as people write them: with a decimal point or a decimal comma, and with marks between thousands."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

MARKS = {".": "point", ",": "comma"}
_INTEGER_DIGITS = 18  # so many always fit in 64 bits
_NUMERAL = re.compile(
    r"""(?P<sign>[-+]?) (?=[.,]?\d)
    (?P<whole> \d* | [1-9]\d{0,2} (?P<thousands>[.,' ]) \d{3} (?:(?P=thousands)\d{3})* )
    (?: (?!(?P=thousands)) (?P<decimal>[.,]) (?P<fraction>\d+) )?
    (?P<exponent>[eE][-+]?\d+)?""",
    re.VERBOSE,
)
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


class Marks(NamedTuple):
    """The marks that some numerals show to be decimal, and those that they show to stand between thousands."""

    decimal: set[str]
    thousands: set[str]


def is_number(text: str) -> bool:
    return _NUMERAL.fullmatch(text) is not None


def ambiguous_mark(text: str) -> str | None:
    """The mark of a numeral such as `1,234` or `1.234`, which could be decimal or stand between thousands."""
    match = _AMBIGUOUS.fullmatch(text)
    return match[1] if match else None


def marks_in(texts: Iterable[str]) -> Marks:
    """Collect the marks of those texts that are numerals with only one reading."""
    numerals = [match for text in set(texts) if (match := _NUMERAL.fullmatch(text)) and not ambiguous_mark(text)]
    decimal, thousands = ({each[part] for each in numerals} & MARKS.keys() for part in ("decimal", "thousands"))
    return Marks(decimal, thousands)


def number(text: str) -> int | float | None:
    """The finite number that the text spells, or None. An ambiguous mark is read as decimal.

    As in a model, it is an integer if it has no decimals and no exponent.
    """
    if not (match := _NUMERAL.fullmatch(text)):
        return None
    whole = match["whole"].replace(match["thousands"], "") if match["thousands"] else match["whole"]
    real = float(f"{match['sign']}{whole}.{match['fraction'] or 0}{match['exponent'] or ''}")
    if not math.isfinite(real):
        return None
    is_integer = not (match["fraction"] or match["exponent"]) and len(whole) <= _INTEGER_DIGITS
    return int(match["sign"] + whole) if is_integer else real
