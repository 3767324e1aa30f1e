"""The elasticities of a run's answers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cosimla_dsl.result.answers import Estimate
from cosimla_dsl.result.table import FamilyTable, cells, interval_heading, settings

_MOST_ROWS, _MOST_QUERIES = 15, 20  # that a table shows: for one query, and in all


@dataclass(frozen=True, eq=False)
class Sensitivity(Mapping[str, dict[str, Estimate]]):
    """By query and parameter, the elasticity (p / X) dX/dp, the largest first: `sensitivity["wait"]["calls"].value`."""

    elasticities: dict[str, dict[str, Estimate]]
    notes: tuple[str, ...] = ()  # what has no elasticity, and why

    def __getitem__(self, query: str) -> dict[str, Estimate]:
        return self.elasticities[query]

    def __iter__(self) -> Iterator[str]:
        return iter(self.elasticities)

    def __len__(self) -> int:
        return len(self.elasticities)

    def to_dict(self) -> dict[str, Any]:
        """The fields that it adds to a run's JSON."""
        numbers = {
            query: {
                param: {part: getattr(each, part) for part in ("value", "low", "high")} for param, each in own.items()
            }
            for query, own in self.items()
        }
        return {"sensitivity": numbers, "sensitivity_notes": list(self.notes)}

    def tables(self, confidence: float, point: Mapping[str, Any]) -> list[FamilyTable]:
        """The table of the largest elasticities, at a point of a sweep or at none; or no table, if there are none."""
        rows = [
            [query, param, *cells(each, None)]
            for query, own in list(self.items())[:_MOST_QUERIES]
            for param, each in list(own.items())[:_MOST_ROWS]
        ]
        title = "the change in percent if a parameter grows by 1%" + (f", at {settings(point)}" if point else "")
        return [FamilyTable(["query", "parameter", "elasticity", interval_heading(confidence)], rows, 2, title)][
            : len(rows)
        ]

    @property
    def remarks(self) -> list[str]:
        """The notes that go under the table."""
        is_cut = len(self) > _MOST_QUERIES or any(len(own) > _MOST_ROWS for own in self.values())
        return [*self.notes, *["the table has only some of the elasticities; --json and --csv give all"] * is_cut]
