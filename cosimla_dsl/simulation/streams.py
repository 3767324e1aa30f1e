"""A run's random streams and its log."""

import zlib
from dataclasses import field

from cosimla_dsl.immutable import immutable
from cosimla_dsl.options import Progress


@immutable
class Streams:
    """Random streams are named by their purpose, so that asking for one changes no other."""

    seed: int
    group: int  # the number of the group of measures

    def named(self, purpose: str, *numbers: int) -> tuple[int, ...]:
        """Return the key that seeds the stream with this purpose and these numbers."""
        return self.seed, self.group, zlib.crc32(f"{purpose} {numbers}".encode())


@immutable
class Log:
    """Where a run reports its progress, and the reasons for its choices."""

    progress: Progress
    reasons: list[str] = field(default_factory=list)  # for --verbose
