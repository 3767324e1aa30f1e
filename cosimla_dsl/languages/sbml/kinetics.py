"""What can be read off a kinetic law: its two directions, and whether it is 0 when a reactant has run out."""

from collections.abc import Iterator, Set
from typing import NamedTuple

from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.syntax import Infix, Node


class UnclearDirections(Exception):
    """Raised for a law with a difference that may not be a forward rate less a reverse rate."""


class Split(NamedTuple):
    """The two rates whose difference is a law."""

    forward: Node
    reverse: Node
    is_evident: bool  # false if the difference may as well count free molecules, as in `k * (N - X)`


@immutable
class Directions:
    """Splits the law of one reaction.

    `species` are all the model's. `reactants` and `products` are those that the reaction lists, and `used` and `made`
    those whose counts it lowers and raises.
    """

    namespace: Namespace
    species: Set[str]
    reactants: Set[str]
    products: Set[str]
    used: Set[str]
    made: Set[str]

    def of(self, law: Node) -> Split | None:
        """Return the law's two rates, or None if it has no reverse rate. Raise `UnclearDirections` if in doubt."""
        if not (split := self._split(law)):
            return None
        # A reverse rate does not need what the reverse reaction makes. So `k * S * (T - C)` has none.
        if any(self._needs(split.reverse, species) for species in self.used - self.products):
            return None
        for rate, consumed in ((split.forward, self.used), (split.reverse, self.made)):
            if consumed and consumed.isdisjoint(self.namespace.reads(rate)):
                raise UnclearDirections
        return split

    def is_net_rate(self, split: Split) -> bool:
        """Whether the rates show a reaction to go both ways, whatever it is marked: each needs all that it uses up."""
        sides = ((split.forward, self.used), (split.reverse, self.made))
        return all(consumed and all(self._needs(rate, each) for each in consumed) for rate, consumed in sides)

    def _needs(self, rate: Node, species: str) -> bool:
        """Whether the rate is 0 without the species. `S * (P / S)` is not."""
        divisors = [factor for op, factor in self._factors(rate) if op == "/"]
        is_zero, *cancels = (vanishes(self.namespace, each, species, 0) for each in (rate, *divisors))
        return is_zero and not any(cancels)

    def _split(self, law: Node, is_factor: bool = False) -> Split | None:
        """Return the forward and reverse rates, if the law is f - r or a product such as V (f - r) / d. Else None."""
        signed = list(self._terms(law, True))
        forward, reverse = ([term for term, adds in signed if adds is sign] for sign in (True, False))
        if forward and reverse:
            added, subtracted = self.namespace.reads(*forward), self.namespace.reads(*reverse)
            # Inside a product, `total - bound` may be a count of free molecules.
            if is_factor and self.products and self.products.isdisjoint(subtracted):
                raise UnclearDirections
            has_rate_constant = not subtracted <= self.species
            compares_sides = bool(added & self.reactants and subtracted & self.products)
            is_evident = not is_factor or has_rate_constant or compares_sides
            return Split(terms.infix("+", *forward), terms.infix("+", *reverse), is_evident)
        if len(signed) == 1 and forward:
            return self._split_product(self.namespace.opened(law))
        if any(self._split(term, True) for term, _ in signed):
            raise UnclearDirections
        return None

    def _terms(self, node: Node, adds: bool) -> Iterator[tuple[Node, bool]]:
        """Yield the terms of a sum, each with whether it is added or subtracted."""
        match self.namespace.opened(node):
            case Infix(ops=("+" | "-", *_) as ops, operands=operands):
                for op, operand in zip(("+", *ops), operands, strict=True):
                    yield from self._terms(operand, adds == (op == "+"))
            case syntax.Prefix(op="-", operand=operand):
                yield from self._terms(operand, not adds)
            case Infix(ops=("*", *_), operands=(first, *others)) if _is_negated(first):
                size = first.operand if isinstance(first, syntax.Prefix) else terms.negative(first)
                yield terms.infix("*", size, *others), not adds
            case _:
                yield node, adds

    def _factors(self, node: Node) -> Iterator[tuple[str, Node]]:
        """Yield the factors of a product, each after its operator, `*` or `/`."""
        match self.namespace.opened(node):
            case Infix(ops=("*" | "/", *_) as ops, operands=operands):
                for op, operand in zip(("*", *ops), operands, strict=True):
                    yield from self._factors(operand) if op == "*" else [(op, operand)]
            case _:
                yield "*", node

    def _split_product(self, law: Node) -> Split | None:
        """Split a product at its one factor that is a difference of rates, if it has one."""
        ops, factors = zip(*self._factors(law), strict=True)
        above = [place for place, op in enumerate(ops) if op == "*"]
        if len(factors) == 1:
            return None
        found = {}
        for place in above:
            others = [factors[other] for other in above if other != place]
            if self._may_have_directions(factors[place], others) and (sides := self._split(factors[place], True)):
                found[place] = sides
        if not found:
            return None
        if len(found) > 1:
            raise UnclearDirections
        place, sides = found.popitem()
        forward, reverse = (Infix(law.span, (*factors[:place], x, *factors[place + 1 :]), ops[1:]) for x in sides[:2])
        return Split(forward, reverse, sides.is_evident)

    def _may_have_directions(self, factor: Node, others: list[Node]) -> bool:
        """Whether a factor may be a difference of rates.

        A constant such as `1 - p` is not, nor is the `A - 1` of `A (A - 1)`, which counts pairs.
        """
        used = self.namespace.reads(factor) & self.species
        subtracted = [term for term, adds in self._terms(factor, True) if not adds]
        counts_pairs = subtracted and self.species.isdisjoint(self.namespace.reads(*subtracted))
        return bool(used) and not (counts_pairs and used <= self.namespace.reads(*others))


def _is_negated(node: Node) -> bool:
    return (isinstance(node, syntax.Prefix) and node.op == "-") or (terms.value_of(node) or 0) < 0


def may_subtract(namespace: Namespace, law: Node) -> bool:
    """Whether the law is more than a product of names and numbers. Most are not, and need no closer look."""
    if isinstance(law, Infix):
        return not set(law.ops) <= {"*", "/"} or any(may_subtract(namespace, each) for each in law.operands)
    return not isinstance(namespace.opened(law), syntax.Name | syntax.Literal)


def vanishes(namespace: Namespace, law: Node, species: str, count: int) -> bool:
    """Whether the law's form shows it to be 0 wherever there are this many molecules of the species."""

    def is_zero(node: Node) -> bool:
        match namespace.opened(node):
            case syntax.Name(text=name):
                return name == species and count == 0
            case Infix(ops=("-",), operands=(syntax.Name(text=name), syntax.Literal(value=taken))):
                return name == species and count == taken
            case Infix(ops=("*", *_) | ("/", *_) as ops, operands=operands):
                return any(is_zero(operand) for op, operand in zip(("*", *ops), operands, strict=True) if op == "*")
            case Infix(ops=("+", *_), operands=operands):
                return all(map(is_zero, operands))
            case syntax.Prefix(op="-", operand=operand):
                return is_zero(operand)
            case Infix(ops=("^",), operands=(base, syntax.Literal(value=power))):
                return power > 0 and is_zero(base)
        return False

    return is_zero(law)
