"""Carry the uncertainty of a fit over to the answers, from their values at the points of its `Region`.

Along the principal axes the fitted parameters are independent, so an answer's rises at their ends add in squares, and
so do its falls. That is the delta method with long steps, which follows a skew, and does not magnify the noise of a
simulated answer. It works on the logarithm or the logit of an answer whose range has bounds. The interval then grows
to hold the answer at each outlier, and has no end where the answer does not settle along an opening.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.control.answers import verdict
from cosimla_dsl.control.bounds import QueryBounds
from cosimla_dsl.fitting.scales import Scales
from cosimla_dsl.ir.intervals import ANY, Interval, domain
from cosimla_dsl.measures import KINDS
from cosimla_dsl.measures.base import NOT_NEGATIVE
from cosimla_dsl.result import Answer, Curve, Distribution, Estimate, Result
from cosimla_dsl.result.answers import EXACT_RTOL, ErrorPart
from cosimla_dsl.result.course import TimeCourse

_SLIGHT = 0.1  # a change along an opening below this share of the half-width is taken for the noise of the climbs
_ROUNDING = 1e-6  # and so is one below this share of the value
_SETTLING = 0.5  # an answer settles if the second half of the way changes it by less than this share of the first

Read = Callable[[Result], Floats]


class Surroundings(NamedTuple):
    """The results at the points of a `Region`. None stands where the queries could not be answered."""

    axes: list[tuple[Result | None, Result | None]]
    outliers: list[Result | None]
    openings: list[tuple[Result | None, Result | None]]


class _Spread(NamedTuple):
    """For each number of an answer: how far the fit lets it fall and rise, and the standard error that it adds."""

    below: Floats
    above: Floats
    stderr: Floats


class Propagation:
    """Widens the answers of the run at the fitted values."""

    def __init__(self, around: Surroundings, models: Sequence[ir.Model], z: float) -> None:
        """The first of the `models` has the fitted values. Any other shows which ranges depend on them."""
        self._around, self._z = around, z
        self._queries = [{query.name: query for query in model.queries} for model in models]
        self._models = models
        self.open: list[str] = []  # the answers that the data do not bound

    def widened(self, result: Result) -> Result:
        answers = {name: self._answer(name, answer) for name, answer in result.results.items()}
        return replace(result, results=answers, course=result.course and self._course(result.course), history=())

    def _answer(self, name: str, answer: Answer) -> Answer:
        if isinstance(answer, Distribution):
            return self._law(name, answer)
        if answer.low is None:
            return answer
        centre, limits = np.atleast_1d(answer.value), self._range(name)
        lows, highs, stderrs = (np.array(part, float, ndmin=1) for part in (answer.low, answer.high, answer.stderr))
        own = Curve(centre, lows, highs, stderrs, {})
        spread = self._spread(name, own, lambda result: np.atleast_1d(result[name].value), limits)
        if not (size := float(np.max(spread.below + spread.above, initial=0.0)) / 2):
            return answer
        wide, errors = _wider(own, spread, limits), _with_fit(answer.errors, size)
        if not isinstance(answer, Estimate):
            return replace(answer, kind="estimate", low=wide.low, high=wide.high, stderr=wide.stderr, errors=errors)
        low, high, stderr = wide.low.item(), wide.high.item(), wide.stderr.item()
        holds = verdict(self._queries[0][name], low, high)[1] if answer.bound else None
        return replace(answer, kind="estimate", low=low, high=high, stderr=stderr, holds=holds, errors=errors)

    def _law(self, name: str, law: Distribution) -> Distribution:
        """Add to the total error the half-width of each probability, and of that of all other values together."""
        if law.tv_error is None:
            return law
        values = list(map(repr, law.values.tolist()))

        def read(result: Result) -> Floats:
            other = dict(zip(map(repr, result[name].values.tolist()), result[name].probabilities, strict=True))
            shared = np.array([other.get(value, 0.0) for value in values])
            return np.append(shared, 1 - shared.sum())

        centre = np.append(law.probabilities, 1 - law.probabilities.sum())
        own = Curve(centre, centre - law.tv_error, centre + law.tv_error, np.zeros_like(centre), {})
        spread = self._spread(name, own, read, ANY)
        if not (size := min(float(np.maximum(spread.below, spread.above).sum()), 2.0)):
            return law
        return replace(law, kind="estimate", tv_error=min(law.tv_error + size, 2.0), errors=_with_fit(law.errors, size))

    def _course(self, course: TimeCourse) -> TimeCourse:
        if course.kind == "approximation":
            return course

        def widened(measure: str, limits: Interval) -> Curve:
            def read(result: Result) -> Floats:
                return result.course.measures[measure].value if result.course else np.array(np.nan)

            own = course.measures[measure]
            return _wider(own, self._spread(course.NAME, own, read, limits), limits)

        never_negative = all(each.low is not None and each.low >= 0 for each in self._models[0].variables)
        mean = widened("mean", NOT_NEGATIVE if never_negative else ANY)
        return replace(course, kind="estimate", mean=mean, sd=widened("sd", NOT_NEGATIVE), remarks=())

    def _range(self, name: str) -> Interval:
        """The range that a query has whatever the fitted values are."""
        pairs = zip(self._models, self._queries, strict=True)
        lows, highs = zip(*(_range_of(model, queries.get(name)) for model, queries in pairs), strict=True)
        low = lows[0] if len(set(lows)) == 1 else -np.inf
        high = highs[0] if len(set(highs)) == 1 else np.inf
        return (low, high) if low < high else ANY

    @np.errstate(all="ignore")
    def _spread(self, name: str, own: Curve, read: Read, limits: Interval) -> _Spread:
        centre = own.value

        def at(result: Result | None) -> Floats:
            found = read(result) if result and (name in result.results or name == TimeCourse.NAME) else None
            return found if found is not None and found.shape == centre.shape else np.full(centre.shape, np.nan)

        axes = np.array([[at(end) for end in pair] for pair in self._around.axes]).reshape(-1, 2, *centre.shape)
        low, high, stderr = _in_quadrature(centre, axes, limits, self._z)
        noise = 2 * (own.high - own.low) + _ROUNDING * np.abs(centre) + _SLIGHT * (high - low) / 2
        for value in map(at, self._around.outliers):
            low, high = np.fmin(low, value), np.fmax(high, value)
        for halfway, far in ((at(one), at(other)) for one, other in self._around.openings):
            change = far - halfway
            goes_on = (np.abs(change) > noise) & (np.abs(change) > _SETTLING * np.abs(halfway - centre))
            goes_on |= np.isnan(change) & np.isfinite(centre)
            limit = far + change
            low = np.where(goes_on & ~(change > 0), -np.inf, np.fmin(low, np.fmin(halfway, limit)))
            high = np.where(goes_on & ~(change < 0), np.inf, np.fmax(high, np.fmax(halfway, limit)))
        below, above = (np.nan_to_num(gap, nan=0.0, posinf=np.inf) for gap in (centre - low, high - centre))
        is_fixed = below + above <= EXACT_RTOL * np.abs(np.where(np.isfinite(centre), centre, 0.0))
        below, above = np.where(is_fixed, 0.0, below), np.where(is_fixed, 0.0, above)
        is_open = np.isinf(below + above)
        if is_open.any():
            self.open.append(name)
        return _Spread(below, above, np.where(is_open, np.inf, stderr))


def _in_quadrature(centre: Floats, axes: Floats, limits: Interval, z: float) -> tuple[Floats, Floats, Floats]:
    """The ends of the interval, and the standard error, from the values at both ends of each axis."""
    numbers = np.concatenate([centre[None], *axes])
    is_inside = ((limits[0] < numbers) & (numbers < limits[1])).all(axis=0)
    bounded = Scales(np.array(limits[0]), np.array(limits[1]), np.array(1.0))
    is_mapped = is_inside & np.isfinite(limits).any()
    middle = np.where(is_mapped, bounded.coordinates(centre), centre)
    shifts = np.where(axes == centre, 0.0, np.where(is_mapped, bounded.coordinates(axes), axes) - middle)
    # Where an end has no answer, as for a system that is unstable there, the answer may be anything on that side.
    opposite = np.nan_to_num(shifts[:, ::-1], nan=0.0)
    rises = np.where(np.isnan(shifts), np.where(opposite <= 0, np.inf, 0.0), np.maximum(shifts, 0.0))
    falls = np.where(np.isnan(shifts), np.where(opposite >= 0, np.inf, 0.0), np.maximum(-shifts, 0.0))
    rise, fall = (np.linalg.norm(each.max(axis=1), axis=0) for each in (rises, falls))
    low, high = (np.where(is_mapped & (gap != 0), bounded.values(middle + gap), centre + gap) for gap in (-fall, rise))
    stderr = np.linalg.norm(shifts[:, 1] - shifts[:, 0], axis=0) / (2 * z)
    return low, high, np.where(is_mapped, bounded.slopes(middle), 1.0) * stderr


def _wider(own: Curve, spread: _Spread, limits: Interval) -> Curve:
    with np.errstate(invalid="ignore"):  # an infinite answer may be finite at other values
        low = np.fmax(np.where(np.isinf(spread.below), -np.inf, own.low - spread.below), limits[0])
        high = np.fmin(np.where(np.isinf(spread.above), np.inf, own.high + spread.above), limits[1])
    return replace(own, low=low, high=high, stderr=np.hypot(own.stderr, spread.stderr))


def _with_fit(errors: tuple[ErrorPart, ...], size: float) -> tuple[ErrorPart, ...]:
    return tuple(sorted([*errors, ErrorPart("fit", size, "statistical")], key=lambda part: -part.size))


def _range_of(model: ir.Model, query: ir.Query | None) -> Interval:
    if query is None:
        return ANY
    return QueryBounds(model, dict(_ranges_of_measures(model, query))).of(query.value)


def _ranges_of_measures(model: ir.Model, query: ir.Query) -> Iterator[tuple[ir.Measure, Interval]]:
    domains = list(map(domain, model.variables))
    for node in ir.measures_in(query.value):
        yield node, KINDS[node.kind](node, model).bounds(model, domains) if node.kind in KINDS else ANY


def without_intervals(result: Result) -> Result:
    """Mark the answers as approximations, for a fit whose uncertainty is not known."""

    def bare(answer: Answer) -> Answer:
        if isinstance(answer, Distribution):
            return replace(answer, kind="approximation", tv_error=None, errors=())
        answer = replace(answer, kind="approximation", low=None, high=None, stderr=None, errors=())
        return replace(answer, holds=None) if isinstance(answer, Estimate) else answer

    def bare_curve(curve: Curve) -> Curve:
        unknown = np.full_like(curve.value, np.nan)
        return replace(curve, low=unknown, high=unknown, stderr=unknown)

    if course := result.course:
        course = replace(course, kind="approximation", mean=bare_curve(course.mean), sd=bare_curve(course.sd))
    answers = {name: bare(answer) for name, answer in result.results.items()}
    return replace(result, results=answers, course=course, history=(), missed_aim=False)
