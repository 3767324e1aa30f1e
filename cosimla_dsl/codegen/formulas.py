"""Turns expressions into formulas: a few shapes of code, and an array of operands.

The thousand instances of a `for` rule are one shape, so compile time follows what the model's
author wrote and not what it expands to.
"""

from collections.abc import Mapping

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.kept import Kept
from cosimla_dsl.codegen.printer import Printer, with_tables
from cosimla_dsl.codegen.step_work import formula_work
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr
from cosimla_dsl.runtime.lanes import Layout

# Stands for a shape's own prefix until it has a number; names shared by two shapes would slow Numba down.
_PREFIX = "@"


@immutable
class Shape:
    """The code that is shared by formulas which differ only in their variables and constants."""

    number: int
    lines: tuple[str, ...]


class Formulas:
    """Collects the formulas of one kernel.

    The *code* is an array that holds, for each formula, the number of its shape and then its operands. A formula is
    known by its *place*, where it starts in that array. Long tables follow the last formula.
    """

    def __init__(self, constants: Constants, layout: Layout) -> None:
        self.constants, self.layout = constants, layout
        self._shapes: dict[tuple[str, ...], int] = {}
        self._code: list[int] = []
        self._tables: list[tuple[int, int, Ints]] = []
        self._works: list[float] = []

    def add(self, expr: Expr, whole: bool = False, stand_ins: Mapping[Expr, Expr] | None = None) -> int:
        """Add a formula and return its place. With no `stand_ins`, it reads the state and no kept row.

        Its value is a real or, if `whole`, the bits of an integer.
        """
        printer = self._printer(stand_ins or {})
        term = printer.whole(expr) if whole else printer.real(expr)
        printer.lines.append(f"value[0] = from_bits({term.text})" if whole else f"value[0] = {term.text}")
        if term.fault:
            printer.lines.append(f"faults |= {term.fault}")
        return self._place(printer, expr)

    def add_store(self, kept: Kept, stand_ins: Mapping[Expr, Expr]) -> int:
        """Add a formula that writes a kept row, and return its place. It gives no value, and reports no fault."""
        printer = self._printer(stand_ins)
        line = printer.store(kept)
        printer.lines.append(line)
        return self._place(printer, kept.definition)

    def _printer(self, stand_ins: Mapping[Expr, Expr]) -> Printer:
        printer = Printer(self.constants, self.layout, shared=True, prefix=_PREFIX)
        printer.stand_ins = stand_ins
        return printer

    def _place(self, printer: Printer, expr: Expr) -> int:
        lines = *printer.prelude, *printer.lines
        words = [self._shapes.setdefault(lines, len(self._shapes)), *printer.operands]
        self._tables += [(len(self._code) + 1, operand, table) for operand, table in printer.tables]
        self._code += words
        self._works += [formula_work(expr, self.constants, printer.stand_ins)] * len(words)
        return len(self._code) - len(words)

    @property
    def code(self) -> Ints:
        return with_tables(self._code, self._tables)

    @property
    def works(self) -> Floats:
        """The work of each formula in nanoseconds, at its place in the code."""
        return np.array(self._works)

    @property
    def shapes(self) -> list[Shape]:
        return [
            Shape(number, tuple(line.replace(_PREFIX, f"s{number}_") for line in lines))
            for lines, number in self._shapes.items()
        ]
