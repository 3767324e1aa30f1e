"""The memory that elimination may take for its factors. It is set from outside, since a solver knows no run."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_room: ContextVar[float] = ContextVar("room", default=math.inf)  # each thread of a sweep has its own


def room_for_factors() -> float:
    """The most bytes for the factors of a chain that is built now."""
    return _room.get()


@contextmanager
def factors_within(size: float) -> Iterator[None]:
    """Limit the chains that are built inside to so many bytes of factors. One that needs more raises MemoryError."""
    token = _room.set(size)
    try:
        yield
    finally:
        _room.reset(token)
