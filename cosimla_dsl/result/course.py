"""A time course: the mean and the standard deviation of each variable, at each of some times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from cosimla_dsl.errors import UsageError
from cosimla_dsl.options import suggest
from cosimla_dsl.result.answers import Kind, strict_json
from cosimla_dsl.result.equality import ComparedByValue
from cosimla_dsl.result.families import Curve

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

PARTS = "value", "low", "high", "stderr"


class UnknownVariableError(UsageError, KeyError):
    """A time course was asked for a variable that it does not hold."""


@dataclass(frozen=True, eq=False)
class TimeCourse(ComparedByValue):
    """What `--times` gives. The arrays of `mean` and `sd` have a row for each time and a column for each variable.

    `course["n"]` is the course of one variable, whose arrays are by time alone.
    """

    NAME: ClassVar = "the time course"  # where a sentence lists it among queries

    kind: Kind
    times: tuple[float, ...]
    variables: tuple[str, ...]
    mean: Curve
    sd: Curve
    remarks: tuple[str, ...] = field(default=(), repr=False, compare=False)  # on its accuracy, for the table

    @classmethod
    def of(
        cls,
        kind: Kind,
        times: tuple[float, ...],
        variables: tuple[str, ...],
        numbers: NDArray[np.float64],
        remarks: tuple[str, ...] = (),
    ) -> TimeCourse:
        """`numbers` is by measure (the mean, then the standard deviation), by one of `PARTS`, by time and variable."""
        axes = {"time": times, "variable": variables}
        mean, sd = (Curve(value, low, high, stderr, axes) for value, low, high, stderr in numbers)
        return cls(kind, times, variables, mean, sd, remarks)

    @property
    def measures(self) -> dict[str, Curve]:
        return {"mean": self.mean, "sd": self.sd}

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __getitem__(self, variable: str) -> TimeCourse:
        if variable not in self.variables:
            hint = suggest(variable, self.variables)
            raise UnknownVariableError(f"the time course has no variable named {variable!r}", hint=hint)
        column, axes = self.variables.index(variable), {"time": self.times}
        mean, sd = (
            Curve(each.value[:, column], each.low[:, column], each.high[:, column], each.stderr[:, column], axes)
            for each in (self.mean, self.sd)
        )
        return TimeCourse(self.kind, self.times, (variable,), mean, sd)

    def to_dict(self) -> dict[str, Any]:
        def by_time(numbers: NDArray[np.float64], column: int) -> Any:
            return strict_json(numbers.reshape(len(self.times), -1)[:, column])

        variables = {
            name: {
                measure: {part: by_time(getattr(curve, part), column) for part in PARTS}
                for measure, curve in self.measures.items()
            }
            for column, name in enumerate(self.variables)
        }
        return {"kind": self.kind, "times": list(self.times), "variables": variables}
