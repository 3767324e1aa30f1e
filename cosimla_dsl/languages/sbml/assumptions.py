"""What was assumed in reading a file that is faulty, yet plain in meaning. Each kind makes one warning."""

from collections.abc import Iterable, Iterator
from enum import Enum
from typing import NamedTuple

from cosimla_dsl.errors import Span
from cosimla_dsl.result.table import some_of


class Kind(Enum):
    """A kind of assumption, with its warning. `{}` stands for the list of its cases."""

    EDITION = "the level and version of <sbml> disagree with its namespace, so the file is read as {}"
    PACKAGE = "packages that are marked required, but are not used, are ignored: {}"
    ATTRIBUTE = "missing attributes are taken to be {}"
    TWO_STARTS = "species that have both an initialAmount and an initialConcentration start at the amount: {}"
    CONSTRAINT = "constraints that cannot be read are skipped: {}"
    EMPTY_SET = (
        "species that start at 0 and that no formula reads are taken as signs for a source or a sink, and stay at 0: "
        '{}; to say so, write boundaryCondition="true"'
    )
    NET_RATE = (
        "reactions that are marked irreversible, but whose laws subtract a reverse rate, are taken to go both ways: "
        '{}; to say so, write reversible="true"'
    )
    ONE_WAY = (
        "reactions that are reversible only by default, and whose laws show no clear reverse rate, are taken to go "
        'one way: {}; write reversible="false", or the law as `forward - reverse`'
    )
    BOTH_WAYS = (
        "in reactions that are marked reversible, a difference is taken as a forward less a reverse rate, though it "
        'could count free molecules: {}; if it does, write reversible="false", and if not, multiply it out'
    )
    SHORTAGE = (
        "a reaction is taken not to fire without its reactants, though its law may be positive then, as in a model "
        "for differential equations: {}; for a pair, the usual law has `A * (A - 1)` in place of `A^2`"
    )


class Assumption(NamedTuple):
    kind: Kind
    case: str  # names the element, and may say what was assumed of it
    span: Span


def warnings(assumptions: Iterable[Assumption]) -> Iterator[str]:
    """Yield one warning for each kind of assumption, at the place of its first case."""
    by_kind: dict[Kind, dict[str, Span]] = {}
    for kind, case, span in assumptions:
        by_kind.setdefault(kind, {}).setdefault(case, span)
    for kind, cases in by_kind.items():
        # There are few attributes, and each may change the meaning, so all are named.
        listing = ", ".join(cases) if kind is Kind.ATTRIBUTE else some_of(cases)
        yield f"{next(iter(cases.values())).place}: {kind.value.format(listing)}"
