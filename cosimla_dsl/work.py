"""Counts the work of enumeration and linear algebra, wherever in a run it is done.

Work is in nanoseconds on one core of the machine of docs/how-it-works/speed.md. It is predicted from counts, such as
entries and flops, and never timed, so it is the same on every machine. `simulation.budget` decides how much there may
be.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Payer = Callable[[float], None]

_payer: ContextVar[Payer | None] = ContextVar("payer", default=None)  # each thread of a sweep has its own


def charge(work: float) -> None:
    """Count this work towards the budget of the run that this thread is in, if it is in one."""
    if payer := _payer.get():
        payer(work)


class OverAllowanceError(Exception):
    """What ran inside `at_most` has charged more than it might."""


@contextmanager
def at_most(allowance: float) -> Iterator[None]:
    """Break off what runs inside, once it has charged more than this. The budget pays all the same."""
    payer = _payer.get()

    def pay(work: float) -> None:
        nonlocal allowance
        if payer:
            payer(work)
        allowance -= work
        if allowance < 0:
            raise OverAllowanceError

    with charged_to(pay):
        yield


@contextmanager
def itemised() -> Iterator[list[float]]:
    """List what runs inside charges. Whatever reuses its result can then charge the same, and so decide the same."""
    payer, charges = _payer.get(), list[float]()

    def pay(work: float) -> None:
        charges.append(work)
        if payer:
            payer(work)

    with charged_to(pay):
        yield charges


@contextmanager
def charged_to(payer: Payer | None) -> Iterator[None]:
    token = _payer.set(payer)
    try:
        yield
    finally:
        _payer.reset(token)
