"""A run's random streams and its log."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field

from cosimla_dsl.options import Progress


@dataclass(frozen=True)
class Streams:
    """Random streams are named by their purpose, so that asking for one changes no other."""

    seed: int
    group: int

    def named(self, purpose: str, *numbers: int) -> tuple[int, ...]:
        return self.seed, self.group, zlib.crc32(f"{purpose} {numbers}".encode())


@dataclass(frozen=True)
class Log:
    progress: Progress
    reasons: list[str] = field(default_factory=list)  # for --verbose
