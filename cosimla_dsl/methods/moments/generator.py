"""The generator of a chain, applied to polynomials."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

from cosimla_dsl import ir
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.polynomials import TERM_WORK, Monomial, Polynomial, Range, Ranges, Rational, value_of
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.expansion import Expander
from cosimla_dsl.methods.moments.jumps import Jump, jumps_of
from cosimla_dsl.methods.moments.slacks import Slacks
from cosimla_dsl.methods.moments.validity import proved_box

# The phases that a monomial may have beyond those of the reward. Where switches act on each other, as in a contact
# process, the monomials would otherwise go on to all products of them.
_MORE_PHASES = 4
_MOST_LONG_PRODUCTS = 200  # of more phases than that. A product of k switches that go both ways needs 2^k monomials
_LARGEST_PHASE = 32  # values
# Terms that may be computed: some tenths of a second, and more for each rule and reward. Little of it is ever in vain,
# since equations that do not close mostly show that by their degree.
_TERMS, _TERMS_OF_A_PART = 300_000, 200


class Generator:
    """Q f = Σ weight × E(f after the jump − f), over the rules. Variables with up to `phase_size` values are phases.

    Each part is made when it is first needed, so that a model which does not close costs little.
    """

    def __init__(self, model: ir.Model, phase_size: int, slacks: Iterable[Polynomial] = ()) -> None:
        limits.reserve_stack()
        self.model, self.start = model, dict(enumerate(model.initial))
        ends = enumerate(map(domain, model.variables))
        self.ranges = {variable: Range(low, high, high - low < phase_size) for variable, (low, high) in ends}
        self.slacks = Slacks(slacks, len(model.variables))
        for symbol, form in self.slacks.forms.items():
            self.start[symbol], self.ranges[symbol] = int(form.value(self.start, self.ranges)), Range(0, math.inf)
        self.box: Ranges = self.ranges  # the chain stays in it
        self.uncertainties: dict[tuple[int, Rational], float] = {}  # what `stability` has found
        self._of_rules = Expander(self.ranges, self.slacks)
        self.expand = Expander(self.ranges, self.slacks, self._flow)
        self._images: dict[Monomial, Polynomial] = {}
        self._effects: dict[tuple[Jump, Monomial], Polynomial] = {}

    @cached_property
    def jumps(self) -> list[Jump]:
        return jumps_of(self.model, self._of_rules)

    def prove(self) -> None:
        """Show that the moment equations are true ones, and narrow `box`. No result may be used before this."""
        self.box = proved_box(self.jumps, self._of_rules, self.start)

    def __call__(self, p: Polynomial) -> Polynomial:
        return Polynomial.sum(self.image(monomial) * coefficient for monomial, coefficient in p.terms.items())

    def image(self, monomial: Monomial) -> Polynomial:
        if monomial not in self._images:
            self._images[monomial] = Polynomial.sum(self.effect(jump, monomial) for jump in self.acting_on(monomial))
        return self._images[monomial]

    def acting_on(self, monomial: Monomial) -> Iterable[Jump]:
        """The jumps that change one of its variables."""
        return dict.fromkeys(jump for variable, _ in monomial for jump in self.changing[variable])

    def effect(self, jump: Jump, monomial: Monomial) -> Polynomial:
        """One jump's part of the image of a monomial."""
        changed = tuple(factor for factor in monomial if factor[0] in jump.changes)
        if (jump, changed) not in self._effects:
            self._effects[jump, changed] = jump.weight * jump.averaged(jump.difference(changed))
        rest = tuple(factor for factor in monomial if factor[0] not in jump.changes)
        return self._effects[jump, changed] * Polynomial({rest: 1}) if rest else self._effects[jump, changed]

    def closure(
        self, rewards: Iterable[Polynomial], most: int, image: Callable[[Monomial], Polynomial] | None = None
    ) -> list[Monomial]:
        """The fewest monomials that span the rewards and their own images, if they are at `most` so many.

        The constant comes first. Each of the others comes after those in its image, unless they form a cycle.
        An `image` may be given in place of that under Q.
        """
        wanted = dict.fromkeys(monomial for reward in rewards for monomial in reward.terms)
        most_counts = max(map(_counts, wanted), default=0)
        most_factors = max(map(len, wanted), default=0) + _MORE_PHASES
        seen: set[Monomial] = {()}
        long_products = 0
        found: list[Monomial] = []
        path: list[tuple[Monomial, Iterator[Monomial]]] = [((), iter(wanted))]
        while path:
            monomial = next((each for each in path[-1][1] if each not in seen), None)
            if monomial is None:
                found.append(path.pop()[0])
                continue
            if _counts(monomial) > most_counts or len(monomial) > most_factors or len(seen) >= most:
                raise NotClosed
            long_products += len(monomial) - _counts(monomial) > _MORE_PHASES
            if long_products > _MOST_LONG_PRODUCTS:
                raise NotClosed
            seen.add(monomial)
            path.append((monomial, iter((image or self.image)(monomial).terms)))
        return [found.pop(), *found]

    def at_start(self, monomial: Monomial) -> int:
        return value_of(monomial, self.start, self.ranges)

    @cached_property
    def changing(self) -> defaultdict[int, list[Jump]]:
        """The jumps that change each variable."""
        changing = defaultdict(list)
        for jump in self.jumps:
            for variable in jump.changes:
                changing[variable].append(jump)
        return changing

    def _flow(self, node: ir.Flow) -> Polynomial:
        return Polynomial.sum(jump.weight for jump in self.jumps[node.first : node.stop])


def generators(model: ir.Model) -> Iterator[Generator]:
    """The readings of a model to try. A variable with a few values may count molecules, or name a promoter's state."""
    has_few_values = any(2 <= high - low < _LARGEST_PHASE for low, high in map(domain, model.variables))
    for phase_size in (2, _LARGEST_PHASE) if has_few_values else (2,):
        yield (tried := Generator(model, phase_size))
        # While it was tried, it has noted the differences in the rules that it got to.
        if slacks := [form for form in tried.slacks.candidates if form.value(tried.start, tried.ranges) >= 0]:
            yield Generator(model, phase_size, slacks)


def allowance(model: ir.Model, rewards: int) -> float:
    """The most symbolic work for one reading of a model."""
    return TERM_WORK * (_TERMS + _TERMS_OF_A_PART * (len(model.rules) + rewards))


def _counts(monomial: Monomial) -> int:
    return sum(code == 0 for _, code in monomial)
