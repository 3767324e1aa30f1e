"""A Lyapunov function for `stability` that may depend on the phases, for a chain with few unbounded variables x.

It serves where decay stops in some phase, and where jumps multiply x by a random factor. W is homogeneous of degree k
in x, and solves (Q − r) W = −Σ xᵢᵏ but for terms of lower degree. It remains to see that W is positive.
"""

from cosimla_dsl.ir.polynomials import TERM_WORK, ZERO, Monomial, Polynomial, Range, Ranges, Rational, is_rounded
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.elimination import Elimination
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.signs import is_nonnegative, is_positive, largest, overlaid
from cosimla_dsl.methods.moments.validity import unbounded_in
from cosimla_dsl.work import OverAllowanceError, at_most

_MOST_MONOMIALS = 300
_MOST_TERMS = 40_000  # that may be computed. An unstable model spends them in vain: some hundredths of a second


def sensitivity(generator: Generator, degree: int, discount: Rational) -> float:
    """The size of the terms of QW that have rounded rates, over the fall of W. With no such W it raises `NotClosed`."""
    box, unbounded = generator.box, unbounded_in(generator.box)
    try:
        with at_most(TERM_WORK * _MOST_TERMS):
            w = _solved(generator, degree, discount)
            if not _is_definite(w, degree, box):
                raise NotClosed
            rounded = _rounded_terms(generator, w) + abs(w) * (discount if is_rounded(discount) else 0)
    except OverAllowanceError:
        raise NotClosed from None
    # A higher power of W falls too only if the jumps that change W by a factor have bounded rates.
    factors = w.symbols - unbounded
    if any(jump.weight.degree(unbounded) for variable in factors for jump in generator.changing[variable]):
        raise NotClosed
    return float(largest(rounded, overlaid(dict.fromkeys(unbounded, Range(1, 1)), box)))


def _solved(generator: Generator, degree: int, discount: Rational) -> Polynomial:
    """The W with (Q − r) W = −Σ xᵢᵏ in the terms of degree k."""
    unbounded = unbounded_in(generator.box)

    def leading(p: Polynomial) -> Polynomial:
        terms = p.terms.items()
        return Polynomial({key: each for key, each in terms if sum(v in unbounded for v, _ in key) >= degree})

    def drift(p: Polynomial) -> Polynomial:
        return leading(generator(p)) - p * discount

    powers = Polynomial({((variable, 0),) * degree: 1 for variable in sorted(unbounded)})
    monomials = leading(Polynomial(dict.fromkeys(generator.closure([powers], _MOST_MONOMIALS), 1))).terms
    w = Elimination({each: drift(Polynomial({each: 1})) for each in monomials}, lambda _: 0).preimage(-powers)
    if drift(w) + powers:
        raise NotClosed
    return w


def _is_definite(w: Polynomial, degree: int, box: Ranges) -> bool:
    """Whether in every phase each xᵢᵏ has a positive coefficient, and no other product of the x a negative one."""
    unbounded = unbounded_in(box)
    coefficients: dict[Monomial, dict[Monomial, Rational]] = {((each, 0),) * degree: {} for each in unbounded}
    powers = set(coefficients)
    for monomial, coefficient in w.terms.items():
        product = tuple(factor for factor in monomial if factor[0] in unbounded)
        rest = tuple(factor for factor in monomial if factor[0] not in unbounded)
        coefficients.setdefault(product, {})[rest] = coefficient
    return all(
        (is_positive if product in powers else is_nonnegative)(Polynomial(terms), box)
        for product, terms in coefficients.items()
    )


def _rounded_terms(generator: Generator, w: Polynomial) -> Polynomial:
    """The absolute values of those terms of QW that come from rounded numbers."""
    parts = []
    for monomial, coefficient in abs(w).terms.items():
        for jump in generator.acting_on(monomial):
            if (effect := generator.effect(jump, monomial)).is_rounded:
                # The mean of a draw may nearly cancel the value that it replaces.
                replaced = abs(jump.weight) * Polynomial({monomial: 1}) if jump.draws else ZERO
                parts.append((abs(effect) + replaced) * coefficient)
    return Polynomial.sum(parts)
