"""Searches for a Lyapunov function, from the lowest degree up. Whatever it finds has to pass the exact check."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.polynomials import ZERO
from cosimla_dsl.proofs import NoProof, Proof
from cosimla_dsl.proofs.ceilings import with_guessed_ceilings
from cosimla_dsl.proofs.cells import degree_of
from cosimla_dsl.proofs.check import Conditions, checked, holds_beyond
from cosimla_dsl.proofs.function import Function
from cosimla_dsl.proofs.regions import Cover
from cosimla_dsl.work import OverAllowanceError, at_most, itemised

if TYPE_CHECKING:
    from cosimla_dsl.proofs.programme import Programme

ALLOWANCE = 5e9  # of work, which is about five seconds

_DEGREE = 4  # the highest that is tried, unless a reward needs more
_FAR = (16, 128, 1024, 2**15)  # where terms that are not linear are split, in turn. A larger value may enlarge C
_SOLVER_SHARE = 0.2  # of the allowance, for one linear programme. Its work is known only afterwards
_ROUNDINGS = ((3, 6e-3), (6, 6e-6), (10, 0.0))  # the digits of V's coefficients, and a margin that allows for so few
_STEEP = 30.0  # a slope that makes the rewards count for little. It gives a smaller C, for a larger V
_SMALL_RADIUS, _FEW_VARIABLES = 40, 4  # C is worth shrinking only if it is large, but might be solved
# A drift that turns only further out may owe that to the rounding of a constant such as √2, at a critical load.
_LARGEST_RADIUS = 2**44


class _Candidate(NamedTuple):
    function: Function
    radius: int


def find_proof(model: ir.Model, rewards: Sequence[ir.Expr] = (), allowance: float = ALLOWANCE) -> Proof:
    """A proof that the chain is stable, and that these rewards have finite means. Raises `NoProof` if none is found."""
    limits.reserve_stack()
    with itemised() as charges:
        try:
            with at_most(allowance):
                return _search(model, rewards, allowance)
        except OverAllowanceError:
            if sum(charges) <= allowance:  # it is the caller's allowance that has run out
                raise
            raise NoProof(f"the search reached its limit of about {allowance / 1e9:.2g} seconds of work") from None
        except OverflowError:
            raise NoProof("the model's numbers are too large for the search") from None


def _search(model: ir.Model, rewards: Sequence[ir.Expr], allowance: float) -> Proof:
    plain = Cover(model, rewards)
    if not plain.unbounded:
        return checked(plain, Function(ZERO, {}), 1)
    try:
        return _by_degree(plain, allowance)
    except NoProof:
        if not (narrower := _with_ceilings(plain)):
            raise
    return _by_degree(narrower, allowance)


def _with_ceilings(plain: Cover) -> Cover | None:
    """The cover of a smaller box that the chain never leaves, if one is found."""
    box = plain.box if plain.model.initial_set else with_guessed_ceilings(plain.model, plain.box)
    if box == plain.box:
        return None
    try:
        narrower = Cover(plain.model, plain.rewards, box=box)
    except NoProof:  # a rule may leave it
        return None
    return narrower if narrower.is_closed else None


def _by_degree(plain: Cover, allowance: float) -> Proof:
    # A queue needs one degree more than its reward. Higher degrees cost much and seldom help, so they come last.
    likely = max([2, *(degree_of(f) + 1 for region in plain.regions for f in region.rewards)])
    highest = max(likely, _DEGREE)
    for degrees in range(1, likely + 1), range(likely + 1, highest + 1):
        for cover in _covers(plain):
            for degree in degrees:
                if found := _of_degree(cover, degree, allowance):
                    return checked(cover, *found)
    raise NoProof(f"no polynomial up to degree {highest} was found to have a negative drift")


def _covers(plain: Cover) -> Iterator[Cover]:
    """The plain cover, and then those that take more care of rates that are not linear."""
    yield plain
    if any(region.case.quotients for region in plain.regions):
        yield Cover(plain.model, plain.rewards, multiplies_out=True, box=plain.box)
    if not plain.terms.is_linear:
        yield from (Cover(plain.model, plain.rewards, far, box=plain.box) for far in _FAR)


def _of_degree(cover: Cover, degree: int, allowance: float) -> _Candidate | None:
    from cosimla_dsl.proofs.programme import Programme  # SciPy's optimiser is slow to load

    programme = Programme(cover, degree, _SOLVER_SHARE * allowance)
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
