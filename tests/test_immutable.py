"""`immutable` makes classes that behave as those of `dataclass(frozen=True)` do."""

from dataclasses import dataclass, field, replace
from functools import partial

import pytest

from cosimla_dsl.immutable import immutable


def facts(decorator):
    @decorator
    class Empty:
        pass

    @decorator
    class One(Empty):
        x: float
        note: str = field(default="", repr=False, compare=False)

    @decorator
    class Two(One):
        y: int = 0

    values = [Empty(), Empty(), One(1), One(1, "other"), One(2), Two(1), replace(Two(1), y=2), Two(1, y=2), (1,)]
    return list(map(repr, values)), [one == other for one in values for other in values], len(set(values))


@pytest.mark.parametrize("eq", [True, False])
def test_it_prints_compares_and_hashes_alike(eq):
    assert facts(immutable(eq=eq)) == facts(partial(dataclass, frozen=True, eq=eq))
