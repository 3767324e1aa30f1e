"""How a result's parameters were chosen."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cosimla_dsl.options import Goal, Options, spelled
from cosimla_dsl.result.answers import Estimate, strict_json
from cosimla_dsl.result.table import cells, counted


class Tried(NamedTuple):
    """A point that a search has run, at whatever accuracy it needed there.

    Its `status` is feasible, doubtful, infeasible, unanswered, unstable, invalid or excluded.
    """

    params: dict[str, Any]
    status: str
    objective: Estimate | None

    def to_dict(self) -> dict[str, Any]:
        numbers = {part: getattr(self.objective, part, None) for part in ("value", "low", "high")}
        return {"params": self.params, "status": self.status, **strict_json(numbers)}


@dataclass(frozen=True)
class Search:
    """A search, and the point that it has chosen."""

    goal: Goal
    best: dict[str, Any]  # the parameters that it could change
    objective: Estimate  # at the best point, from the result's own run
    is_exhaustive: bool  # every point was tried, or ruled out by its parameters alone
    tried: tuple[Tried, ...] = field(repr=False)
    undecided: tuple[dict[str, Any], ...] = ()  # the points that were not shown to be worse
    notes: tuple[str, ...] = ()
    is_unfinished: bool = False  # its work or its time ended before it had found an optimum

    @property
    def kind(self) -> str:
        return "exhaustive" if self.is_exhaustive else "local"

    def to_dict(self) -> dict[str, Any]:
        return self.goal.to_dict() | {
            "best": self.best,
            "optimum": self.objective.to_dict(),
            "kind": self.kind,
            "finished": not self.is_unfinished,
            "points": len(self.tried),
            "undecided": list(self.undecided),
            "notes": list(self.notes),
            "tried": [each.to_dict() for each in self.tried],
        }

    def rows(self, options: Options | None, shown: set[str]) -> list[list[str]]:
        """The rows that lead a table: the chosen values, and the objective unless it is among those or the `shown`."""
        rows = [
            [name, spelled(value).replace(",", ", ")] if isinstance(value, list) else [name, spelled(value), "chosen"]
            for name, value in self.best.items()
        ]
        name = " ".join(self.goal.objective.split())
        return rows if name in shown or name in self.best else [*rows, [name, *cells(self.objective, options)]]

    def summary(self) -> str:
        goal, points = self.goal, counted(len(self.tried), "point")
        aim = f"the {'largest' if goal.maximises else 'least'} {goal.objective}"
        aim += f" with {' and '.join(goal.requirements)}" if goal.requirements else ""
        return f"{aim}, by {'an' if self.is_exhaustive else 'a'} {self.kind} search that tried {points}"
