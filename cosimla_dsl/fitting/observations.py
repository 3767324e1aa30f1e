"""What was observed and what is to be fitted, in the terms of the model."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.immutable import immutable


class Design(Enum):
    """How the rows of the data came about."""

    LONG_RUN = "long-run"  # independent draws from the long-run law
    AT_TIMES = "at-times"  # independent draws from the law at each row's time
    PANEL = "panel"  # looks at the path of each subject


@immutable(eq=False)
class Observations:
    """The rows of the data. Those of a panel are sorted by subject, and then by time."""

    design: Design
    source: str  # the file's name, for messages
    lines: Ints  # by row: its line in the file
    observed: tuple[str, ...]  # variables, elements such as n[2], or `let`s, as the model spells them
    values: Floats  # by row and observed name; NaN if not observed; named values and booleans as their codes
    covariates: tuple[str, ...]  # parameters that are not fitted
    settings: Floats  # by row and covariate; never NaN
    times: Floats | None
    subjects: Ints | None  # numbered from 0

    def place(self, row: int) -> str:
        """Where a row stands in the file, such as "cells.csv:12"."""
        return f"{self.source}:{self.lines[row]}"


class Fitted(NamedTuple):
    """One number that is fitted: a parameter, or an element of one."""

    name: str
    indices: tuple[int, ...] = ()  # from 1, for an element of a list or a matrix

    @property
    def label(self) -> str:
        """The number as a model spells it, such as "rate[2]"."""
        return f"{self.name}{list(self.indices)}" if self.indices else self.name
