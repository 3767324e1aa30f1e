"""A model together with its generated kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import field
from functools import cached_property

from cosimla_dsl import ir
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.codegen.timetable import FIRST_ROOM
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.interpret import Fault
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.workspace import KernelFault


@immutable(eq=False)
class CompiledModel:
    """A model, compiled for one group of measures."""

    model: ir.Model
    nodes: list[ir.Measure]
    request: Request  # what each path adds up, and what ends it
    program: Program
    forgets_start: bool  # with one closed class, no measure depends on the initial state
    room: int = field(default=FIRST_ROOM, kw_only=True)  # for the copies of a clock that nothing else bounds

    @cached_property
    def columns(self) -> dict[Sum, int]:
        """The column of each sum among those of a path."""
        return self.request.columns

    def label_column(self, labels: tuple[ir.Expr, ...]) -> int:
        """Return the first of the two columns that hold these labels of a distribution. Labels follow the sums."""
        return self.program.layout.sum_count + 2 * self.request.labels.index(labels)

    def explain(self, fault: KernelFault) -> CosimlaError:
        """Word a kernel's fault as an error that names the rule and the state."""
        return faults.explain(self.model, self.request, self.nodes, fault)

    def overflowed(self, fault: KernelFault) -> bool:
        """Whether the fault is an overflow. In a state that the chain may never come near, that is no error."""
        error = self.explain(fault)
        return isinstance(error, Fault) and error.overflow

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Raise the explanation in place of any kernel's fault within this context."""
        try:
            yield
        except KernelFault as fault:
            raise self.explain(fault) from None
