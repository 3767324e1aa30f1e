"""Lists the outcomes of a draw, for an exact row."""

from cosimla_dsl.runtime.intrinsics import truncate
from cosimla_dsl.runtime.laws import count_extent, count_term
from cosimla_dsl.runtime.native import Floats, subroutine

TINY = 1e-300
# A finite side of a law with at most this many outcomes is never cut.
_SHORT = 1024


@subroutine
def outcomes(law: int, args: Floats, count: int, cut: float, masses: Floats, room: int) -> tuple[int, int]:
    """Fill `masses` with the probabilities of consecutive values; return the first value and how many.

    A tail ends where it falls below `cut` times the mode. A count of -1 says that `room` is too small.
    """
    least, mode, top = count_extent(law, args, count)
    if mode != mode:
        first = truncate(least)
        size = truncate(top) - first + 1
        if size > room:
            return first, -1
        for k in range(size):
            masses[k] = count_term(law, args, float(first + k))
    else:
        lower_cut = TINY if mode <= _SHORT else cut
        upper_cut = TINY if top <= _SHORT else cut
        first, mass = truncate(mode), 1.0
        while first > least and mode - first < room:
            below = mass / count_term(law, args, first - 1.0)
            if not below > lower_cut:
                break
            first, mass = first - 1, below
        size = 0
        while first + size <= mode or (first + size <= top and mass > upper_cut):
            if size == room:
                return first, -1
            masses[size] = mass
            mass *= count_term(law, args, float(first + size))
            size += 1
    total = 0.0
    for k in range(size):
        total += masses[k]
    for k in range(size):
        masses[k] /= total
    return first, size
