"""The expression printer, with what the vectorised step needs to choose among rules without a branch."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

from cosimla_dsl.codegen.printer import Printer
from cosimla_dsl.ir import Expr, Type


class StepPrinter(Printer):
    """A printer that also chooses among the rules' values."""

    most_selected = 64  # reading a computed row would keep the loop from vectorising

    def running_totals(self, weights: Sequence[str]) -> list[str]:
        return list(accumulate(weights, lambda a, b: self.name(f"{a} + {b}")))

    def total(self, weights: Sequence[str]) -> str:
        return self.running_totals(weights)[-1]

    def of_fired(self, fires: Sequence[str], values: Sequence[str], default: str) -> str:
        """The value of the rule that fires, or `default` if none of these does."""
        for fire, value in zip(fires, values, strict=True):
            default = self.name(f"select({fire}, {value}, {default})")
        return default

    def real_or_nan(self, expr: Expr) -> str:
        """Print a real, which is a NaN where it has no value."""
        value = self.real(expr)
        return self.name(f"select({value.fault}, math.nan, {value.text})") if value.fault else value.text

    def unless(self, frozen: str, old: str, new: str) -> str:
        """Print `old if frozen else new` by bit operations. LLVM would use a masked store, which is slow on AMD."""
        return self.name(f"{old} ^ (({old} ^ {new}) & select({frozen}, 0, {self._all_bits}))")

    @cached_property
    def _all_bits(self) -> str:
        """The word of all ones, passed as an operand so that LLVM cannot simplify it away."""
        return self.operand(-1, Type.INT).text
