"""Turns queries over several starts into plain ones, which the controller and the checks know how to serve.

Each measure in such a query gets one plain query from each start; or if those are many, from a few sentinels. The other
starts are then read off the same solve, and share the sentinels' error terms.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.advice import Use
from cosimla_dsl.arrays import Ints
from cosimla_dsl.control.grouping import Origin
from cosimla_dsl.control.starts.finding import Finder
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.graph import substituted
from cosimla_dsl.ir.rewriting import complemented
from cosimla_dsl.ir.time_use import varies

MOST_ROWS = 100_000  # of a table
_SENTINELS = 24  # each costs a backward solve and a round of checks
_MOST_APART = 1000  # starts, if each needs a run of its own


@immutable
class Sentinels:
    """The plain queries that stand for one measure over some starts."""

    count: int  # of the starts
    starts: Ints  # the numbers of those that have a query
    queries: list[int]


class Questions:
    """A model's queries, and the plain queries that stand for them.

    `together` says whether one method should serve a given number of starts.
    """

    def __init__(self, model: ir.Model, finder: Finder, together: Callable[[int], bool]) -> None:
        self.asked, self.finder, self._together = model.queries, finder, together
        self._plain: list[ir.Query] = []
        self.origins: dict[ir.Measure, Origin] = {}
        self.starts: dict[ir.Over, Ints] = {}
        self.sentinels: dict[tuple[ir.Over | None, ir.Expr], Sentinels] = {}
        self.parts = [self._expand(query) for query in model.queries]  # the numbers of each one's plain queries
        self.model, self.warnings = replace(model, queries=tuple(self._plain)), finder.warnings

    @property
    def reads_columns(self) -> bool:
        """Whether some starts have no query of their own."""
        return any(len(each.starts) < each.count for each in self.sentinels.values())

    def names_behind(self, leaves: Iterable[ir.Measure]) -> set[str]:
        """The names of the queries that hold one of these measures."""
        wanted = set(leaves)
        return {query.name for query in self._plain if wanted.intersection(ir.measures_in(query.value))}

    def _expand(self, query: ir.Query) -> list[int]:
        if not is_over_starts(query):
            return [self._add(query)]
        for node in ir.walk(query.value):
            if isinstance(node, ir.Over) and node not in self.starts:
                self.starts[node] = _counted(node, self.finder.states(node.condition))
        keys = list(_measures(query.value, None))
        for key in keys:
            if key not in self.sentinels:
                self.sentinels[key] = self._post(query, *key)
        return [number for key in keys for number in self.sentinels[key].queries]

    def _add(self, query: ir.Query) -> int:
        self._plain.append(query)
        return len(self._plain) - 1

    @property
    def needs_shared_starts(self) -> bool:
        """Whether some query has too many starts for a run of each."""
        return any(len(states) > _MOST_APART for states in self.starts.values())

    def _post(self, query: ir.Query, over: ir.Over | None, measure: ir.Expr) -> Sentinels:
        """Add the plain queries for one measure over the starts of one summary."""
        if over is None:
            return Sentinels(1, np.zeros(1, np.int64), [self._add(ir.Query(query.name, measure, query.span))])
        states = self.starts[over]
        together = self._together(len(states))
        if not together and len(states) > _MOST_APART:
            in_one_solve = [Use("auto", "cosimla", "semi-regen", purpose="to answer for all starts in one solve")]
            has_rows = not (self.model.has_clocks or varies(self.model, query.value))
            raise CosimlaError(
                f"this estimator needs a run for each start, and {len(states):,} are too many",
                over.span,
                [*(in_one_solve if has_rows else ()), f"ask about at most {_MOST_APART} starts"],
            )
        chosen, queries = _spread(states) if together else np.arange(len(states)), []
        for number in chosen:
            leaf = replace(original := ir.measures_in(measure)[0])  # a node of its own
            self.origins[leaf] = Origin(states, number) if together else Origin(states[number : number + 1], 0)
            queries.append(self._add(ir.Query(query.name, substituted(measure, {original: leaf}), query.span)))
        return Sentinels(len(states), chosen, queries)


def is_over_starts(query: ir.Query) -> bool:
    return any(isinstance(node, ir.Over) for node in ir.walk(query.value))


def _measures(root: ir.Expr, over: ir.Over | None) -> Iterator[tuple[ir.Over | None, ir.Expr]]:
    """Each measure, with the innermost summary around it. 1 less a measure counts as one, so that it cannot cancel."""
    pending, seen = [root], {root}
    for node in pending:
        if isinstance(node, ir.Measure) or complemented(node):
            yield over, node
        elif isinstance(node, ir.Over):
            yield from _measures(node.body, node)
        else:
            pending += (below := [each for each in dict.fromkeys(node.operands) if each not in seen])
            seen.update(below)


def _counted(over: ir.Over, states: Ints) -> Ints:
    """The starts that the summary needs, if there are as many as it can take."""
    can_be_empty = over.summary == "sum" or (over.summary in ("min", "max") and over.type is ir.Type.BOOL)
    if not (len(states) or can_be_empty):
        raise CosimlaError("no reachable state satisfies the condition on the starts", over.condition.span or over.span)
    if over.summary == "only" and len(states) > 1:
        hint = "say which of their values is meant, such as the `min` or the `max`"
        raise CosimlaError(f"one start is expected, but {len(states):,} satisfy the condition", over.span, hint)
    if over.summary == "each" and len(states) > MOST_ROWS:
        hint = "narrow the condition, or ask for their `min` or `max`"
        raise CosimlaError(f"{len(states):,} starts are more than the {MOST_ROWS:,} of a table", over.span, hint)
    return states[:1] if over.summary == "first" else states


def _spread(states: Ints) -> Ints:
    """The numbers of a few evenly spaced starts, and of the outermost ones."""
    if len(states) <= _SENTINELS:
        return np.arange(len(states))
    sizes = np.abs(states).sum(axis=1, dtype=float)
    extremes = np.column_stack([sizes, states]).T[: _SENTINELS // 4]
    evenly = np.linspace(0, len(states) - 1, _SENTINELS // 2).astype(np.int64)
    return np.unique(np.concatenate([evenly, extremes.argmin(axis=1), extremes.argmax(axis=1)]))
