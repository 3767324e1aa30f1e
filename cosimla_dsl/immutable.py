"""Immutable dataclasses that are quick to define.

`dataclass(frozen=True)` compiles six functions for each class, and a small run would spend an eighth of its time on
that. `immutable` compiles only `__init__`. It is mypy that forbids assigning to a field, so the classes that users get
are made by `dataclass` itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from operator import attrgetter
from typing import Any, TypeVar, dataclass_transform, overload

T = TypeVar("T")


@overload
def immutable(cls: type[T], /) -> type[T]: ...
@overload
def immutable(*, eq: bool = True, kw_only: bool = False) -> Callable[[type[T]], type[T]]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def immutable(cls: Any = None, /, *, eq: bool = True, kw_only: bool = False) -> Any:
    """Make a dataclass that is compared and hashed by its fields; or with `eq=False`, by its identity."""
    if cls is None:
        return partial(immutable, eq=eq, kw_only=kw_only)
    dataclass(cls, repr=False, eq=False, kw_only=kw_only)
    methods = {"__repr__": _represent} | (_comparisons(cls) if eq else {})
    for name, method in methods.items():
        if vars(cls).get(name) is None:
            setattr(cls, name, method)
    return cls


def _represent(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"


def _comparisons(cls: Any) -> dict[str, Callable[..., Any]]:
    """The methods `__eq__` and `__hash__` of a dataclass."""
    names = [each.name for each in fields(cls) if each.compare]
    # `attrgetter` is quicker, but gives a tuple only for several names.
    values: Callable[[Any], tuple[Any, ...]] = attrgetter(*names) if names[1:] else partial(_values, names)

    def equals(self: Any, other: object) -> Any:
        return values(self) == values(other) if type(other) is type(self) else NotImplemented

    return {"__eq__": equals, "__hash__": lambda self: hash(values(self))}


def _values(names: list[str], self: Any) -> tuple[Any, ...]:
    return tuple(getattr(self, name) for name in names)
