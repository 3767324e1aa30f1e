"""The answer to one query: a number, a distribution, or a number from each of several starts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from cosimla_dsl.errors import UsageError
from cosimla_dsl.result.equality import ComparedByValue

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Kind = Literal["estimate", "exact", "approximation"]
EXACT_RTOL = 1e-9  # the accuracy that the word `exact` in a table promises


def strict_json(value: Any) -> Any:
    """Convert a value to plain lists and dictionaries. JSON lacks inf, -inf and nan, so those become strings."""
    if isinstance(value, ErrorPart):
        value = vars(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict_json(element) for key, element in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(element) for element in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False)
class ErrorPart(ComparedByValue):
    """One part of an answer's interval. Its basis is `proved`, `statistical` or `heuristic`."""

    cause: str
    size: float
    basis: str

    def __hash__(self) -> int:
        return hash((self.cause, self.basis))


@dataclass(frozen=True, eq=False)
class Estimate(ComparedByValue):
    """The answer to one query. An approximation has no interval."""

    kind: Kind
    value: float
    low: float | None
    high: float | None
    stderr: float | None
    bound: str | None = None  # a PRISM bound, such as ">= 1"
    holds: bool | None = None  # None if the interval does not decide the bound
    errors: tuple[ErrorPart, ...] = field(default=(), repr=False, compare=False)

    def __hash__(self) -> int:
        return hash((self.kind, None if math.isnan(self.value) else self.value))

    def __float__(self) -> float:
        return float(self.value)

    def to_dict(self) -> dict[str, Any]:
        unused = () if self.bound else ("bound", "holds")
        return {name: strict_json(value) for name, value in vars(self).items() if name not in unused}


@dataclass(frozen=True, eq=False)
class Distribution(ComparedByValue):
    """A law, in the long run or at a time. `values` has one column for each of two expressions, and may hold names."""

    kind: Kind
    values: NDArray[Any]
    probabilities: NDArray[np.float64]
    outside: float
    tv_error: float | None
    on_edge: NDArray[np.bool_]  # the values taken where one step can leave the truncation set
    names: tuple[str, ...] = ()  # the expressions, as the model writes them
    errors: tuple[ErrorPart, ...] = field(default=(), repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {name: strict_json(value) for name, value in vars(self).items() if name not in ("on_edge", "names")}


@dataclass(frozen=True, eq=False)
class ByStart(ComparedByValue):
    """The answer from each of several starts. Arrays are by start; `starts` has a column for each variable."""

    kind: Kind
    variables: tuple[str, ...]
    starts: NDArray[Any]
    value: NDArray[np.float64]
    low: NDArray[np.float64] | None
    high: NDArray[np.float64] | None
    stderr: NDArray[np.float64] | None
    errors: tuple[ErrorPart, ...] = field(default=(), repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, start: Any) -> Estimate:
        """`answer[3]`, or with two variables, `answer[3, 0]`."""
        wanted, starts = list(start) if isinstance(start, tuple | list) else [start], self.starts.tolist()
        if wanted not in starts:
            variables = ", ".join(self.variables)
            raise UnknownStartError(f"{start!r} is not one of the starts, which are values of {variables}")
        return self._row(starts.index(wanted))

    def __iter__(self) -> Iterator[tuple[tuple[Any, ...], Estimate]]:
        """Each start, with its answer."""
        return ((tuple(start), self._row(row)) for row, start in enumerate(self.starts.tolist()))

    def to_dict(self) -> dict[str, Any]:
        unknown = [None] * len(self)
        return {name: unknown if value is None else strict_json(value) for name, value in vars(self).items()}

    def _row(self, row: int) -> Estimate:
        low, high, stderr = (None if part is None else float(part[row]) for part in (self.low, self.high, self.stderr))
        return Estimate(self.kind, float(self.value[row]), low, high, stderr)


class UnknownStartError(UsageError, KeyError):
    """An answer was asked for a start that it does not hold."""


Answer = Estimate | Distribution | ByStart
