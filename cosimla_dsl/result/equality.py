"""`==` for results that hold arrays and NaN."""

from dataclasses import fields
from typing import Any


class ComparedByValue:
    """For a dataclass with `eq=False`. Arrays are equal if all their elements are, and NaN is equal to NaN."""

    def __eq__(self: Any, other: object) -> bool:
        names = [field.name for field in fields(self) if field.compare]
        if type(other) is not type(self):
            return NotImplemented
        return all(same(getattr(self, name), getattr(other, name)) for name in names)


def same(one: Any, other: Any) -> bool:
    """Whether two values, dense arrays or sparse matrices are equal throughout. NaN is equal to NaN."""
    if getattr(one, "shape", ()) != getattr(other, "shape", ()):
        return False
    if hasattr(one, "nnz"):
        return not (one != other).nnz
    equal = (one == other) | ((one != one) & (other != other))
    return bool(equal.all() if hasattr(equal, "all") else equal)
