"""Which plots a result or a sweep gets."""

from collections.abc import Iterator, Mapping
from functools import partial

from cosimla_dsl.output.plots import convergence, courses, curves, laws, search, time_course, tornado
from cosimla_dsl.output.plots.canvas import Drawing
from cosimla_dsl.output.plots.scales import spread
from cosimla_dsl.output.plots.series import Arrangement, along_index, along_sweep, entries_by_query
from cosimla_dsl.output.subject import Subject
from cosimla_dsl.result import Answer, ByStart, Distribution, Estimate, Point, Result, Sweep
from cosimla_dsl.result.families import Curve, by_family
from cosimla_dsl.result.table import settings

_MOST_COURSES = 4  # of one family of distributions, since each setting of its other indices takes a plot of its own


def of_answers(outcome: Result | Sweep, subject: Subject | None = None) -> Iterator[Drawing]:
    """Yield the plots of the time course, and then of the answers in the order of the queries."""
    points = list(outcome) if isinstance(outcome, Sweep) else [Point({}, outcome)]
    confidence = outcome.job.options.confidence if isinstance(outcome, Sweep) else outcome.confidence
    results = {settings(point.params): point.result for point in points if point.result}
    yield from time_course.drawings({place: each.course for place, each in results.items() if each.course})
    if isinstance(outcome, Result) and outcome.search:
        yield from search.drawings(outcome.search)
    yield from tornado.drawings({place: each.sensitivity for place, each in results.items() if each.sensitivity})
    for name, entries in entries_by_query(points).items():
        first = entries[0]
        if len(points) == len(entries) == 1:
            yield from _of_one(first.name, first.answer)
            continue
        arranged = along_index(name, entries, subject) if first.indices else along_sweep(name, points, subject)
        if isinstance(first.answer, Estimate):
            yield Drawing(name, partial(curves.estimates, name, arranged, confidence))
        elif isinstance(first.answer, Distribution):
            yield from _of_laws(name, arranged, first.answer.values.ndim)


def _of_one(name: str, answer: Answer) -> Iterator[Drawing]:
    if isinstance(answer, ByStart):
        yield Drawing(name, partial(curves.by_start, name, answer))
    elif isinstance(answer, Distribution) and len(answer.values):
        yield Drawing(name, partial(laws.bars if answer.values.ndim == 1 else laws.heat_map, answer))


def _of_laws(name: str, arranged: Arrangement, expressions: int) -> Iterator[Drawing]:
    """Yield the course of each expression's distribution, in a few of the series."""
    for series in spread([series for series in arranged.series if any(series.answers)], _MOST_COURSES):
        for column in range(expressions):
            yield Drawing(name, partial(courses.course, series, column, arranged))


def of_tails(tails: Mapping[str, Curve], confidence: float) -> Iterator[Drawing]:
    return (Drawing(name, partial(curves.sojourn_tail, name, tail, confidence)) for name, tail in tails.items())


def of_convergence(result: Result) -> Iterator[Drawing]:
    """Yield a plot of the error against the work for each simulated answer that has a history."""
    plain = [name for name in result if name not in result.members]
    # The members of a family come from one run, so the one with the widest interval stands for all.
    families = by_family(result.members).values()
    widest = [max(names, key=lambda name: convergence.error_of(result[name])) for names in families]
    for name in plain + widest:
        if len(convergence.errors(result, name)) > 1:
            yield Drawing(name, partial(convergence.error_against_work, result, name))
