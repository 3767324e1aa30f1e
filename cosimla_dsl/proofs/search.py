"""Searches for a Lyapunov function, from the lowest degree up. Whatever it finds has to pass the exact check."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.polynomials import ZERO
from cosimla_dsl.proofs import NoProof, Proof
from cosimla_dsl.proofs.cells import degree_of
from cosimla_dsl.proofs.check import Conditions, checked, holds_beyond
from cosimla_dsl.proofs.function import Function
from cosimla_dsl.proofs.regions import Cover
from cosimla_dsl.work import OverAllowanceError, at_most, itemised

if TYPE_CHECKING:
    from cosimla_dsl.proofs.programme import Programme

ALLOWANCE = 5e9  # of work, which is about five seconds

_DEGREE = 4  # the highest that is tried, unless a reward needs more
_FAR = (0, 16, 1024)  # where bounded terms are bounded anew, in one attempt after another. A larger value enlarges C
_ROUNDINGS = ((3, 6e-3), (6, 6e-6), (10, 0.0))  # the digits of V's coefficients, and a margin that allows for so few
_STEEP = 30.0  # a slope that makes the rewards count for little. It gives a smaller C, for a larger V
_SMALL_RADIUS, _FEW_VARIABLES = 40, 4  # C is worth shrinking only if it is large, but might be solved
_LARGEST_RADIUS = 2**60


class _Candidate(NamedTuple):
    function: Function
    radius: int


def find_proof(model: ir.Model, rewards: Sequence[ir.Expr] = (), allowance: float = ALLOWANCE) -> Proof:
    """A proof that the chain is stable, and that these rewards have finite means. Raises `NoProof` if none is found."""
    limits.reserve_stack()
    with itemised() as charges:
        try:
            with at_most(allowance):
                return _search(model, rewards)
        except OverAllowanceError:
            if sum(charges) <= allowance:  # it is the caller's allowance that has run out
                raise
            raise NoProof(f"the search reached its limit of about {allowance / 1e9:.2g} seconds of work") from None
        except OverflowError:
            raise NoProof("the model's numbers are too large for the search") from None


def _search(model: ir.Model, rewards: Sequence[ir.Expr]) -> Proof:
    for far in _FAR:
        cover = Cover(model, rewards, far)
        if not cover.unbounded:
            return checked(cover, Function(ZERO, {}), 1)
        highest = max([_DEGREE, *(degree_of(f) + 1 for region in cover.regions for f in region.rewards)])
        for degree in range(1, highest + 1):
            if found := _of_degree(cover, degree):
                return checked(cover, *found)
        if not cover.terms.symbols:
            break
    raise NoProof(f"no polynomial up to degree {highest} was found to have a negative drift")


def _of_degree(cover: Cover, degree: int) -> _Candidate | None:
    from cosimla_dsl.proofs.programme import Programme  # SciPy's optimiser is slow to load

    programme = Programme(cover, degree)
    if found := _candidate(cover, programme, 0.0):
        return found
    found = _candidate(cover, programme, 1.0)
    if found and found.radius > _SMALL_RADIUS and len(cover.unbounded) <= _FEW_VARIABLES:
        steep = _candidate(cover, programme, _STEEP)
        if steep and steep.radius < 0.75 * found.radius:
            return steep
    return found


def _candidate(cover: Cover, programme: "Programme", slope: float) -> _Candidate | None:
    """The solution of the programme with the fewest digits that keep its drift negative."""
    if programme.solve(slope, 0.0) is None:
        return None
    for digits, margin in _ROUNDINGS:
        if (coefficients := programme.solve(slope, margin)) is not None:
            function = programme.rounded(coefficients, digits)
            if radius := _least_radius(cover, function):
                return _Candidate(function, radius)
    return None


def _least_radius(cover: Cover, function: Function) -> int | None:
    """The least radius with which the function passes the check, by doubling and bisection. None if there is none."""
    conditions, radius = Conditions(cover, function), 1
    if not all(orthant.case.is_nonnegative(conditions.on_growth(orthant)) for orthant in cover.orthants):
        return None
    for region in cover.regions:
        on_drift, too_small = conditions.on_drift(region), radius - 1
        while not holds_beyond(radius, region, on_drift):
            too_small, radius = radius, 2 * radius
            if radius > _LARGEST_RADIUS:
                return None
        while radius - too_small > 1:
            middle = (too_small + radius) // 2
            too_small, radius = (too_small, middle) if holds_beyond(middle, region, on_drift) else (middle, radius)
    return radius
