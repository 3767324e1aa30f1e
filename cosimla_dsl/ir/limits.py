"""How large a model may be. Each limit is far above real use; docs/reference/language.md lists them."""

import contextlib
import sys
from collections.abc import Iterator

from cosimla_dsl.errors import CosimlaError, Span

FILE_BYTES = 4_000_000
XML_BYTES = 50_000_000  # SBML takes over a kilobyte for each reaction, with its annotations
MATRIX_BYTES = 1_000_000_000  # an entry in the Matrix Market format takes up to 40
MATRIX_STATES, MATRIX_ENTRIES = 5_000_000, 25_000_000
NESTING = 200  # levels of an expression, once `let`s are written out
VARIABLES = 10_000  # each element of an array counts
RULES = 100_000  # after `for` is expanded, before `when` drops any
INSTANCES = 10_000  # of one query with `for`
ELEMENTS = 250_000  # of one list, or terms of one sum over a range
RANGE_TERMS = 10_000_000  # of a range whose ends depend on the state
EXPRESSION_TERMS = 1_000_000  # of one expression, once functions and sums are written out
MODEL_TERMS = 10_000_000


class Exceeded(CosimlaError):
    """The model is past one of these limits."""


def exceeded(what: str, limit: int, span: Span | None) -> CosimlaError:
    return Exceeded(f"{what}: the limit is {limit:,}", span)


def too_deep(span: Span | None) -> CosimlaError:
    return exceeded("this expression is nested too deeply", NESTING, span)


def reserve_stack() -> None:
    """Let recursive passes reach the nesting limit. Never undone: another thread may be relying on it."""
    if sys.getrecursionlimit() < 10 * NESTING:
        sys.setrecursionlimit(10 * NESTING)


@contextlib.contextmanager
def guarding_stack() -> Iterator[None]:
    """Turn a RecursionError into a refusal.

    That happens to a model that is near the nesting limit in several ways at once.
    """
    reserve_stack()
    try:
        yield
    except RecursionError:
        raise exceeded("the model's expressions are nested too deeply", NESTING, None) from None
