"""The words and numbers of a table, whether it goes to a terminal or a page."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from cosimla_dsl.options import Options, spelled
from cosimla_dsl.result.answers import Answer, ByStart, Distribution, Estimate

MOST_ROWS = 200  # that a table shows for the starts of one query, or for one family
_VERDICTS = {True: "holds", False: "does not hold", None: "is undecided"}


@dataclass(frozen=True)
class FamilyTable:
    """The text of one or more families. After the columns that label a row, each has its value and its interval.

    A family of distributions has a table to itself, with a title, the columns of its summary and one for a remark.
    """

    head: list[str]
    rows: list[list[str]]
    labels: int  # the number of columns that label a row: the swept parameters and the indices
    title: str = ""
    name: str = ""  # of the family that has the title

    @property
    def numbers(self) -> list[int]:
        """The columns that are aligned to the right."""
        return [*range(self.labels), *range(self.labels, len(self.head) - 1, 1 if self.title else 2)]


@dataclass(frozen=True)
class ResultTable:
    """The text of a result's table, before it is laid out."""

    head: list[str]
    rows: list[list[str]]  # a row that is short ends in a remark, which spans the other columns
    footer: list[str]  # what was solved and simulated, and then whatever has gone wrong
    warnings: list[str]
    laws: dict[str, Distribution] = field(default_factory=dict)  # a terminal shows each as a bar chart
    families: list[FamilyTable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # remarks that are no cause for concern
    fitted: "ResultTable | None" = None  # the table of the fitted parameters, which comes first
    proof: list[str] = field(default_factory=list)  # the lines that state what --prove has proved

    @property
    def length(self) -> int:
        """The number of rows, with those of the families."""
        return len(self.rows) + sum(len(family.rows) for family in self.families)


def settings(params: Mapping[str, Any]) -> str:
    """Write parameters as `a = 1, b = 2`."""
    return ", ".join(f"{name} = {spelled(value)}" for name, value in params.items())


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, such as "1 path" or "2,000 paths"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def some_of(names: Collection[str], most: int = 3) -> str:
    """Write the first few names and count the others, as in "a, b, c and 7 more"."""
    others = len(names) - most
    return ", ".join(islice(names, most)) + (f" and {others:,} more" if others > 0 else "")


def interval_heading(confidence: float) -> str:
    return f"{100 * confidence:.12g}% interval"


def law_summary(law: Distribution) -> str:
    """Sum a distribution up in one line."""
    from cosimla_dsl.result.law_cells import in_one_line  # it imports `decimal`, which only printing needs

    return in_one_line(law)


def cells(answer: Estimate | Distribution, options: Options | None) -> list[str]:
    """Return the cells of an answer's row: its value and the remarks on it. A distribution has one, its summary."""
    from cosimla_dsl.result.digits import rounded  # it imports `decimal`, which only printing needs

    if isinstance(answer, Distribution):
        return [law_summary(answer)]
    value, interval = rounded(answer, options)
    remarks = [interval] if interval else []
    if answer.kind == "approximation":
        remarks.append("approximation: error unknown")
    elif answer.kind == "exact" and not interval:
        remarks.append("exact")
    if answer.bound:
        remarks.append(f"({answer.bound} {_VERDICTS[answer.holds]})")
    return [value, " ".join(remarks)]


def start_of(answer: ByStart, start: Iterable[Any]) -> str:
    """Write a start as `n = 3, busy = true`."""
    pairs = zip(answer.variables, start, strict=True)
    return ", ".join(f"{name} = {str(value).lower() if isinstance(value, bool) else value}" for name, value in pairs)


def rows_of(name: str, answer: Answer, options: Options | None) -> list[tuple[str, list[str]]]:
    """The label and the cells of each row that a query takes."""
    if not isinstance(answer, ByStart):
        return [(name, cells(answer, options))]
    shown = islice(answer, MOST_ROWS)
    rows = [(f"{name} from {start_of(answer, start)}", cells(each, options)) for start, each in shown]
    if more := len(answer) - len(rows):
        rows.append((f"{name} from others", [f"{counted(more, 'more start')}: see --json or --csv"]))
    return rows


def duration(seconds: float) -> str:
    """Write a time as "0.25 s", "2.1 s" or "130 s"."""
    return f"{seconds:.{2 if seconds < 1 else 1 if seconds < 10 else 0}f} s"
