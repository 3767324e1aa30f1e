"""The few numbers that stand for a distribution in a table, and the remark on how well it is known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cosimla_dsl.advice import rounded_up
from cosimla_dsl.result.answers import EXACT_RTOL, Distribution
from cosimla_dsl.result.digits import to_error
from cosimla_dsl.result.law_summary import deviation, is_numeric, mean, quantiles

_LEVELS = {"5% quantile": 0.05, "median": 0.5, "95% quantile": 0.95}
_MOST_NAMES = 6  # each takes a column
_NOTICEABLE = 1e-4  # a smaller probability or error hardly changes the four digits of a summary
_TYPICAL_REACH = 3  # standard deviations from the mean, at which misplaced probability is taken to lie
_FAR_MASS, _FAR_SHARE = 1e-3, 0.2  # a tail is heavy if so little probability gives so much of the variance
_OUTSIDE_SHARE = 0.01  # of the variance; values that are not listed matter if they would add this much


def summaries(laws: Sequence[Distribution]) -> list[dict[str, str]]:
    """The summary of each law, by heading. The laws belong to one family, and all get the same headings."""
    if all(map(is_numeric, laws)):
        return [_moments(law) | _quantiles(law) for law in laws]
    if all(law.values.ndim == 2 and law.values.dtype.kind in "iuf" for law in laws):
        names = shared_names(laws)
        return [_of_pair(law, names if len(set(names)) == 2 else ("first", "second")) for law in laws]
    by_name = [dict(zip(map(_label, law.values.tolist()), law.probabilities.tolist(), strict=True)) for law in laws]
    labels = dict.fromkeys(name for masses in by_name for name in masses)
    if len(labels) > _MOST_NAMES:
        return [_likeliest(masses, law) for masses, law in zip(by_name, laws, strict=True)]
    return [
        {f"P({name})": _probability(masses.get(name, 0.0), law) for name in labels}
        for masses, law in zip(by_name, laws, strict=True)
    ]


def shared_names(laws: Sequence[Distribution]) -> tuple[str, ...]:
    """The expressions that the laws are of; or none if they differ, as with `distribution(n[i])`."""
    return laws[0].names if all(law.names == laws[0].names for law in laws) else ()


def remark(law: Distribution) -> str:
    """Say that a law is exact, or what a reader must know of its error. An error too small to show gets no remark."""
    remarks = []
    if law.tv_error is None:
        remarks.append("approximation: error unknown")
    elif law.tv_error > _NOTICEABLE:
        remarks.append(f"probabilities within {rounded_up(min(law.tv_error, 1.0))}")
    if law.outside > _NOTICEABLE:
        remarks.append(f"leaves out values with a probability of {law.outside:.2g}")
    elif any(map(_rests_on_tail, _numeric_parts(law))):
        remarks.append("the tail is heavy, so the true mean and sd may be far off")
    is_exact = law.kind == "exact" and _misplaced(law) <= EXACT_RTOL
    return "; ".join(remarks) or ("exact" if is_exact else "")


def in_one_line(law: Distribution) -> str:
    """Such as "mean 4, sd 4.472, 5% quantile 0, median 3, 95% quantile 13; exact"."""
    (summary,) = summaries([law])
    return "; ".join(filter(None, [", ".join(map(" ".join, summary.items())), remark(law)]))


def _misplaced(law: Distribution) -> float:
    """The probability that may belong to other values than the law says."""
    return min((law.tv_error or 0.0) + abs(law.outside), 1.0)


def _moments(law: Distribution) -> dict[str, str]:
    centre, spread = mean(law), deviation(law)
    error = _TYPICAL_REACH * spread * max(_misplaced(law), EXACT_RTOL)
    if _rests_on_tail(law):  # its error is unknown, so the deviation gets two digits
        error = max(error, spread / 10)
    may_cancel = law.values.min(initial=0) < 0 < law.values.max(initial=0)
    shown_mean = "0" if may_cancel and abs(centre) < error else to_error(centre, error, scale=spread)
    return {"mean": shown_mean, "sd": to_error(spread, error)}


def _quantiles(law: Distribution) -> dict[str, str]:
    found = quantiles(law, list(_LEVELS.values()))
    return {head: f"{x:.0f}" if x.is_integer() else f"{x:g}" for head, x in zip(_LEVELS, found, strict=True)}


def _numeric_parts(law: Distribution) -> list[Distribution]:
    """The law itself, or that of each number in a pair. In those, a value may be listed several times."""
    if law.values.dtype.kind not in "iuf":
        return []
    return [law] if law.values.ndim == 1 else [replace(law, values=column) for column in law.values.T]


def _of_pair(law: Distribution, names: Sequence[str]) -> dict[str, str]:
    first, second = parts = _numeric_parts(law)
    cells = {
        f"{head}({name})": cell
        for name, part in zip(names, parts, strict=True)
        for head, cell in _moments(part).items()
    }
    if not (scale := deviation(first) * deviation(second)) > 0:
        return cells | {"correlation": "none"}
    products = (first.values - mean(first)) * (second.values - mean(second))
    correlation = mean(replace(law, values=products)) / scale
    return cells | {"correlation": f"{round(correlation, 2) + 0.0:.2f}"}


def _label(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_label, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _probability(mass: float, law: Distribution) -> str:
    """Write a probability. One near 1 keeps the digits that show its distance from 1."""
    error = max(law.tv_error or 0.0, EXACT_RTOL * mass)
    return to_error(mass, error, scale=1 - mass if error < 1 - mass < _NOTICEABLE else math.inf)


def _likeliest(masses: dict[str, float], law: Distribution) -> dict[str, str]:
    name = max(masses, key=masses.__getitem__, default="none")
    return {
        "most likely": f"({name})" if "," in name else name,
        "probability": _probability(masses.get(name, 0.0), law),
    }


def _rests_on_tail(law: Distribution) -> bool:
    """Whether the variance hangs on the farthest values, so that those beyond the list could change it much."""
    spread = deviation(law)
    if not spread > 0 or (law.kind == "exact" and not law.outside):
        return False
    possible = law.probabilities > 0
    masses, distances = law.probabilities[possible], abs(law.values[possible] - mean(law)) / spread
    farthest = float(distances.max())
    far = distances > farthest / 2
    is_heavy = masses[far].sum() < _FAR_MASS and masses[far] @ distances[far] ** 2 > _FAR_SHARE
    is_open = law.outside > 0 or law.on_edge.any() or len(masses) > _MOST_NAMES
    return bool(is_heavy and is_open) or law.outside * farthest * farthest > _OUTSIDE_SHARE
