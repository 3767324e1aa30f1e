"""What an expression can stand for while a model is checked: a number, a named value, or a list."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Type


@immutable(eq=False)
class Named:
    """A named value, such as `idle` or `busy`. `code` evaluates to the integer code of one of `names`."""

    code: Expr
    names: frozenset[str]


@immutable(eq=False)
class Array:
    """A list, an array or a matrix. All its items have one shape."""

    items: tuple[Value, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (len(self.items), *(shape(self.items[0]) if self.items else ()))


@immutable(eq=False)
class Family(Array):
    """The instances of a query with `for`. They keep their own indices, which need not start at 1 or fill a table."""

    name: str
    by_indices: Mapping[tuple[int, ...], Expr]
    rank: int  # the number of indices

    def part(self, indices: tuple[int, ...]) -> Value | None:
        """Return the instance with these indices, or the family of those that begin so. None if there is none."""
        count = len(indices)
        if count >= self.rank:
            return self.by_indices.get(indices)
        found = {key[count:]: value for key, value in self.by_indices.items() if key[:count] == indices}
        name = instance_name(self.name, indices)
        return Family(tuple(found.values()), name, found, self.rank - count) if found else None


def instance_name(family: str, indices: Sequence[int]) -> str:
    return f"{family}[{','.join(map(str, indices))}]"


Value = Expr | Named | Array


def shape(value: Value) -> tuple[int, ...]:
    return value.shape if isinstance(value, Array) else ()


def leaves(value: Value) -> Iterator[Expr | Named]:
    """Yield the numbers and named values of a value, in row-major order."""
    if isinstance(value, Array):
        for item in value.items:
            yield from leaves(item)
    else:
        yield value


def raw(value: Expr | Named) -> Expr:
    """Return a number's expression, or the code of a named value."""
    return value.code if isinstance(value, Named) else value


def mapped(value: Value, change: Callable[[Expr], Expr]) -> Value:
    """Apply `change` to each expression in the value, and keep its shape."""
    if isinstance(value, Array):
        return Array(tuple([mapped(item, change) for item in value.items]))
    return Named(change(value.code), value.names) if isinstance(value, Named) else change(value)


def kind(value: Value) -> str:
    """Say what sort of value this is, for a message."""
    if isinstance(value, Family):
        return f"the family of queries `{value.name}`"
    if isinstance(value, Array):
        return f"a list of {' by '.join(map(str, value.shape))}"
    if isinstance(value, Named):
        return f"a named value ({', '.join(sorted(value.names))})"
    return "a condition" if value.type is Type.BOOL else "a number"


def table(items: Sequence[Value], span: Span) -> Array:
    _check_alike(items, "the items of a list", span)
    return Array(tuple(items))


def one_of(options: Sequence[Value], choose: Callable[[list[Expr]], Expr], span: Span) -> Value:
    """Return a choice among values of one shape. `choose` builds it among numbers, element by element."""
    _check_alike(options, "the two branches", span)
    if tables := [option.items for option in options if isinstance(option, Array)]:
        return Array(tuple([one_of(column, choose, span) for column in zip(*tables, strict=True)]))
    chosen = choose([raw(option) for option in options if not isinstance(option, Array)])
    names = [option.names for option in options if isinstance(option, Named)]
    return Named(chosen, frozenset().union(*names)) if names else chosen


def _check_alike(items: Sequence[Value], what: str, span: Span) -> None:
    for item in items:
        if isinstance(item, Family):  # it would lose its indices
            raise CosimlaError(f"{kind(item)} cannot be among {what}", span, "take one of them with `[i]`")
    for item in items[1:]:
        if shape(item) != shape(items[0]) or isinstance(item, Named) != isinstance(items[0], Named):
            raise CosimlaError(f"{what} must be alike, but one is {kind(items[0])} and another {kind(item)}", span)


def as_number(value: Value, span: Span) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, Array):
        hint = "take one element with `[i]`, or all of them with `sum(…)`"
    else:
        hint = "named values are not numbers: compare them with `==` or `!=`"
    raise CosimlaError(f"expected a number, but this is {kind(value)}", span, hint)


def as_condition(value: Value, span: Span) -> Expr:
    if isinstance(value, Expr) and value.type is Type.BOOL:
        return value
    hint = "compare it with something, as in `x > 0`" if isinstance(value, Expr) else None
    raise CosimlaError(f"expected a condition, but this is {kind(value)}", span, hint)
