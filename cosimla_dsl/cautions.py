"""The warnings that code has to recognise. Each is its own text, and also carries its meaning as values."""

from collections.abc import Hashable, Iterable


class MissedTolerance(str):
    """A warning that some intervals are wider than was asked. They can still be trusted."""


class Doubt(str):
    """A warning that the intervals of some queries cannot be trusted."""

    queries: frozenset[str] = frozenset()  # a member of a family has its own name, such as `level[3]`
    kind: Hashable = None  # equal for warnings that differ only in their queries, figures and advice
    drifts: bool = False  # the chain seems to have no steady state

    def about(self, queries: Iterable[str], text: str) -> "Doubt":
        """A doubt of the same kind about these queries, in these words."""
        doubt = Doubt(text)
        doubt.queries, doubt.kind, doubt.drifts = frozenset(queries), self.kind, self.drifts
        return doubt


def beyond_tolerance(warnings: Iterable[str]) -> tuple[str, ...]:
    """The warnings other than those of a missed tolerance."""
    return tuple(each for each in warnings if not isinstance(each, MissedTolerance))
