"""A proof of stability as a result shows it, or the reason why there is none."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from cosimla_dsl.result.answers import Answer
from cosimla_dsl.result.families import Member, short_list

_EVERYWHERE, _NOWHERE = "true", "false"


@dataclass(frozen=True)
class Stability:
    """What the search for a Lyapunov function V has found. The formulas are text, in the language's syntax.

    The drift of V is at most -1 in every reachable state in which `outside` holds, and the others are finitely many.
    """

    stable: bool | None  # None if no proof was found, which does not show that the chain is unstable
    function: str | None = None
    outside: str | None = None
    queries: tuple[str, ...] = ()  # whose bounds rest on V. Its drift is at most -(1 + |f|) for each of their rewards f
    reason: str | None = None  # why no proof was found
    parts: tuple[Stability, ...] = ()  # the functions of the other queries with bounds, each for the variables it needs
    continuous: bool = field(default=True, repr=False)  # whether the drift is for a unit of time, or for a step

    def to_dict(self) -> dict[str, Any]:
        parts = [
            {"function": each.function, "outside": each.outside, "queries": [*each.queries]} for each in self.parts
        ]
        own = {"stable": self.stable, "function": self.function, "outside": self.outside, "queries": [*self.queries]}
        return own | {"parts": parts, "reason": self.reason}

    def in_words(self, answers: Mapping[str, Answer], members: Mapping[str, Member]) -> list[str]:
        """The lines that state the proofs, with the inequalities that a reader can check. A warning tells of none."""
        lines = []
        if self.stable and self.outside == _NOWHERE:
            lines.append("proved stable: the chain has finitely many states")
        elif self.stable:
            lines += ["proved stable, by a function that tends to fall:", *self._claim(members)]
        for part in self.parts:
            names = short_list(part.queries, members)
            lines += [f"the bounds on {names} rest on a function of their own:", *part._claim(members)]
        if self.parts or (self.stable and self.outside != _NOWHERE):
            weight = "rate" if self.continuous else "probability"
            lines.append(f"the drift is the sum, over the rules, of {weight} * (V after the rule - V before it)")
        if bounded := [name for each in (self, *self.parts) for name in each.queries]:
            lines.append(f"the bounds on {short_list(bounded, members)} hold for certain")
        if self.stable and (estimated := [name for name, answer in answers.items() if answer.kind != "exact"]):
            names = short_list(estimated, members)
            lines.append(f"no bounds are proved for {names}, so the usual estimate stands; --verbose says why")
        return lines

    def _claim(self, members: Mapping[str, Member]) -> Iterator[str]:
        yield f"  V = {self.function}"
        where = "in every state" if self.outside == _EVERYWHERE else f"wherever {self.outside}"
        if self.queries:
            names = short_list(self.queries, members)
            yield f"  drift of V <= -(1 + |f|) {where}, for each f that is averaged or added up in {names}"
        else:
            yield f"  drift of V <= -1 {where}"


def of_finite_chain() -> Stability:
    """The proof for a chain with finitely many states, which may leave them all out."""
    return Stability(True, "0", _NOWHERE)
