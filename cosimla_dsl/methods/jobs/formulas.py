"""The generated code of the event loop: single formulas, and bundles that give all the numbers of one firing.

The updates and the moves of a rule share most of their terms, above all where `now` rules are written into it.
A *bundle* is one formula with many values, so each such term is computed once.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen.formulas import Formulas
from cosimla_dsl.codegen.program import Program, formula_kernel
from cosimla_dsl.methods.jobs.records import BUNDLE_SIZE


class Output(NamedTuple):
    """One value of a bundle: a real or, if it `is_whole`, the bits of an integer."""

    expr: ir.Expr
    is_whole: bool


class LoopFormulas(Formulas):
    """Collects the formulas of the kernel `functions`."""

    def add_bundles(self, outputs: Sequence[Output]) -> list[int]:
        """Add a bundle for each `BUNDLE_SIZE` outputs, and return the places of the bundles."""
        return [self._add_bundle(outputs[k : k + BUNDLE_SIZE]) for k in range(0, len(outputs), BUNDLE_SIZE)]

    def added_to(self, program: Program) -> Program:
        """The program with these formulas as one more kernel."""
        source = formula_kernel("functions", "What the firings and the sojourns of jobs compute.", self)
        sections, operands = program.sections | {"functions": source}, program.operands | {"functions": self.code}
        return replace(program, sections=sections, operands=operands)

    def _add_bundle(self, outputs: Sequence[Output]) -> int:
        printer = self._printer({})
        for slot, (expr, is_whole) in enumerate(outputs):
            term = printer.whole(expr) if is_whole else printer.real(expr)
            printer.lines.append(f"value[{slot}] = " + (f"from_bits({term.text})" if is_whole else term.text))
            if term.fault:
                printer.lines.append(f"faults |= {term.fault}")
        return self._place(printer, outputs[0].expr)
