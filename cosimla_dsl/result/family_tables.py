"""Families as tables: a row for each index, and families of numbers over the same range side by side."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cosimla_dsl.options import Options, spelled
from cosimla_dsl.result.answers import Answer, ByStart, Distribution, Estimate
from cosimla_dsl.result.families import Member, by_family
from cosimla_dsl.result.table import MOST_ROWS, FamilyTable, cells

_SAMPLED_ROWS = 40  # of a family that is too long to print: about one screen
_WIDTH = 110  # characters: wide enough for three families, and narrow enough for most terminals


class Answered(NamedTuple):
    """The answers of one run, with the values of the swept parameters if it is a point of a sweep."""

    swept: Mapping[str, Any]
    answers: Mapping[str, Answer]
    members: Mapping[str, Member]
    options: Options | None  # their tolerance sets the digits


def sampled(names: list[str]) -> list[str]:
    """The members that are printed: all of a short family, and of a long one evenly spaced ones and the last."""
    if len(names) <= MOST_ROWS:
        return names
    return [*names[: -1 : math.ceil(len(names) / _SAMPLED_ROWS)], names[-1]]


def own_rows(run: Answered) -> list[str]:
    """The queries that have rows in the main table: the plain ones, and the members that have several starts."""
    shown = {name for names in by_family(run.members).values() for name in sampled(names)}
    return [
        name
        for name, answer in run.answers.items()
        if name not in run.members or (name in shown and isinstance(answer, ByStart))
    ]


def omissions(runs: Sequence[Answered]) -> list[str]:
    """A remark if some family is too long to be printed in full."""
    long = {family: None for run in runs for family, names in by_family(run.members).items() if names != sampled(names)}
    return [f"only evenly spaced members of {', '.join(long)} are shown: --json and --csv give all"] if long else []


def family_tables(runs: Sequence[Answered], interval_heading: str) -> list[FamilyTable]:
    """Return the tables of the families. One of numbers joins the first table that has its rows and room."""
    tables: list[FamilyTable] = []
    for table in _single_tables(runs, interval_heading):
        for place, earlier in enumerate(tables):
            if joined := _side_by_side(earlier, table):
                tables[place] = joined
                break
        else:
            tables.append(table)
    return tables + _law_tables(runs)


def _law_tables(runs: Sequence[Answered]) -> list[FamilyTable]:
    """One table for each family of distributions, with the summary of a member in each row."""
    found: dict[str, list[tuple[Answered, Member, Distribution]]] = {}
    for run in runs:
        for family, names in by_family(run.members).items():
            for name in sampled(names):
                if isinstance(law := run.answers[name], Distribution):
                    found.setdefault(family, []).append((run, run.members[name], law))
    return list(map(_law_table, found.values()))


def _law_table(entries: Sequence[tuple[Answered, Member, Distribution]]) -> FamilyTable:
    from cosimla_dsl.result.law_cells import remark, shared_names, summaries  # only printing needs its `decimal`

    laws = [law for _, _, law in entries]
    summed_up, names = summaries(laws), shared_names(laws)
    rows = [
        [*map(spelled, [*run.swept.values(), *member.indices.values()]), *summary.values(), remark(law)]
        for (run, member, law), summary in zip(entries, summed_up, strict=True)
    ]
    run, member, _ = entries[0]
    labels = [*run.swept, *member.indices]
    title = f"{member.family}: the distribution of {' and '.join(names)}" if names else member.family
    return FamilyTable([*labels, *summed_up[0], ""], rows, len(labels), title, member.family)


def _single_tables(runs: Sequence[Answered], interval_heading: str) -> list[FamilyTable]:
    """One table for each family of numbers. In a sweep, each point's rows follow one another."""
    tables: dict[str, FamilyTable] = {}
    for run in runs:
        for family, names in by_family(run.members).items():
            for name in sampled(names):
                if isinstance(answer := run.answers[name], Estimate):
                    indices = run.members[name].indices
                    labels = [*run.swept, *indices]
                    table = tables.setdefault(family, FamilyTable([*labels, family, interval_heading], [], len(labels)))
                    place = map(spelled, [*run.swept.values(), *indices.values()])
                    table.rows.append([*place, *cells(answer, run.options)])
    return list(tables.values())


def _side_by_side(left: FamilyTable, right: FamilyTable) -> FamilyTable | None:
    """The two tables as one, or None if their rows have other labels or it would be too wide."""
    labels = left.labels
    left_rows, right_rows = [left.head, *left.rows], [right.head, *right.rows]
    if [row[:labels] for row in left_rows] != [row[: right.labels] for row in right_rows]:
        return None
    head, *rows = joined = [first + second[labels:] for first, second in zip(left_rows, right_rows, strict=True)]
    width = sum(max(map(len, column)) + 2 for column in zip(*joined, strict=True))
    return FamilyTable(head, rows, labels) if width <= _WIDTH else None
