"""The values of a matrix's variable `s`."""

import re
from collections.abc import Sequence

import numpy as np

from cosimla_dsl.errors import UsageError, suggestion
from cosimla_dsl.ir import limits
from cosimla_dsl.languages.printer import spellings

VARIABLE = "s"


class States:
    """States are numbered from 1, or have the whole numbers that name them, or are named values.

    `codes` has the integer of each row. `names` are those of named values, and `spelled` maps each that a query cannot
    hold to its spelling there.
    """

    def __init__(self, size: int, names: Sequence[str]) -> None:
        numbers = [int(name) for name in names if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name)]
        self.names: Sequence[str] = ()
        self.spelled: dict[str, str] = {}
        if not names:
            self.codes = np.arange(1, size + 1)
        elif len(numbers) == size and max(numbers) - min(numbers) < limits.MATRIX_STATES:
            self.codes = np.array(numbers)
        else:
            self.codes = np.arange(size)
            self.names = [unused(name, names) if name == VARIABLE else name for name in names]
            self.spelled = spellings([VARIABLE, *self.names])

    def written(self, row: int) -> str:
        """A state as a query has it."""
        return self.spelled.get(self.names[row], self.names[row]) if self.names else str(self.codes[row])

    def row_of(self, value: object) -> int:
        """The row of the state that `--set start=…` names."""
        written = [self.written(row) for row in range(len(self.codes))]
        text = str(value).strip().removesuffix(".0")
        for choices in (self.names, written):
            if text in choices:
                return choices.index(text)
        hint = suggestion(text, written if self.names else ()) or f"the states go from {written[0]} to {written[-1]}"
        raise UsageError(f"there is no state `{text}` to start in", hint=hint)


def unused(name: str, taken: Sequence[str]) -> str:
    """The name, with underscores after it until it is none of those that are taken."""
    while name in taken:
        name += "_"
    return name
