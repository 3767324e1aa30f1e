"""A proof of stability as a result shows it, or the reason why there is none."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Stability:
    """What the search for a Lyapunov function V has found. The formulas are text, in the language's syntax.

    Wherever `outside` holds, the drift of V is at most -1, and at most -(1 + |f|) for each f of `rewards`.
    """

    stable: bool | None  # None if no proof was found, which does not show that the chain is unstable
    function: str | None = None
    outside: str | None = None
    rewards: tuple[str, ...] = ()
    reason: str | None = None  # why no proof was found

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"rewards": list(self.rewards)}
