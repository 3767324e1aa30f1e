"""The answers to one query over a sweep or a family, arranged along one axis."""

from typing import Any, NamedTuple

from cosimla_dsl.immutable import immutable
from cosimla_dsl.output.plots.scales import are_numbers, described, spread
from cosimla_dsl.output.subject import Subject
from cosimla_dsl.result import Point, table


class Entry(NamedTuple):
    """One answer, with the point of the sweep and the indices in its family at which it holds."""

    name: str
    point: dict[str, Any]
    indices: dict[str, int]
    answer: Any


class Series(NamedTuple):
    """Answers that differ only in their place along the axis. `setting` names what else they have in common."""

    setting: str
    places: list[Any]
    answers: list[Any]  # None where a point of the sweep has no answer


@immutable
class Arrangement:
    """The series that a plot shows, out of `total`. `along` names their axis, and `label` describes it."""

    along: str
    label: str
    series: list[Series]
    total: int

    @property
    def omission(self) -> str:
        """A sentence on the series that are left out, if any are."""
        return f" These are {len(self.series)} of {self.total:,} curves." if len(self.series) < self.total else ""


def entries_by_query(points: list[Point]) -> dict[str, list[Entry]]:
    """Collect the answers to each query or family over all the points."""
    found: dict[str, list[Entry]] = {}
    for point in points:
        if result := point.result:
            for name, answer in result.results.items():
                family, indices = result.members.get(name, (name, {}))
                found.setdefault(family, []).append(Entry(name, point.params, indices, answer))
    return found


def along_index(family: str, entries: list[Entry], subject: Subject | None) -> Arrangement:
    """Arrange a family along its longest index, or along the time if each value of that index has its own."""
    along = max(entries[0].indices, key=lambda index: len({entry.indices[index] for entry in entries}))
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        others = {index: value for index, value in entry.indices.items() if index != along}
        groups.setdefault(table.settings(entry.point | others), []).append(entry)
    shown = {setting: groups[setting] for setting in spread(list(groups))}
    times = {setting: _times(group, subject) for setting, group in shown.items()}
    is_timed = all(times.values())
    series = [
        _in_order(setting, times[setting] if is_timed else [each.indices[along] for each in group], _answers(group))
        for setting, group in shown.items()
    ]
    name = "time" if is_timed else subject.index_meaning(family, along) if subject else along
    return Arrangement(name, name, series, len(groups))


def along_sweep(query: str, points: list[Point], subject: Subject | None) -> Arrangement:
    """Arrange a query along the sweep's longest axis."""
    along = max(points[0].params, key=lambda axis: len({repr(point.params[axis]) for point in points}))
    groups: dict[str, list[Point]] = {}
    for point in points:
        others = {axis: value for axis, value in point.params.items() if axis != along}
        groups.setdefault(table.settings(others), []).append(point)
    series = []
    for setting in spread(list(groups)):
        answers = [point.result.results.get(query) if point.result else None for point in groups[setting]]
        series.append(_in_order(setting, [point.params[along] for point in groups[setting]], answers))
    meaning = subject.description.params.get(along, "") if subject else ""
    return Arrangement(along, described(along, meaning), series, len(groups))


def _answers(group: list[Entry]) -> list[Any]:
    return [entry.answer for entry in group]


def _times(group: list[Entry], subject: Subject | None) -> list[float]:
    """Return the time of each entry, or nothing unless they are several and each has a time of its own."""
    known = subject.times(group[0].point) if subject else {}
    times = [known[entry.name] for entry in group if entry.name in known]
    return times if len(set(times)) == len(group) > 1 else []


def _in_order(setting: str, places: list[Any], answers: list[Any]) -> Series:
    order = sorted(range(len(places)), key=places.__getitem__) if are_numbers(places) else range(len(places))
    return Series(setting, [places[each] for each in order], [answers[each] for each in order])
