"""Slacks: what is left of a total, such as N − a − b, kept as one more count.

A box cannot say that a + b ≤ N. With the count s = N − a − b it says that s ≥ 0, and a rate k (N − a − b) is of the
first order like any other.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from cosimla_dsl import ir
from cosimla_dsl.ir.polynomials import Polynomial


class Slacks:
    """The slacks of one reading of a model, by their symbols. It also notes the differences that could be slacks."""

    def __init__(self, forms: Iterable[Polynomial] = (), first_symbol: int = 0) -> None:
        self.forms = dict(enumerate(forms, first_symbol))
        self._symbol_of = {_shape(form): symbol for symbol, form in self.forms.items()}
        self._noted: dict[ir.Expr, Polynomial] = {}
        self._having: defaultdict[int, list[int]] = defaultdict(list)  # the slacks that each count is part of
        for symbol, form in self.forms.items():
            for variable in form.symbols:
                self._having[variable].append(symbol)

    @property
    def candidates(self) -> list[Polynomial]:
        """The differences of counts that have been noted, scaled to whole numbers."""
        return list({_shape(form): form for form in self._noted.values()}.values())

    def note(self, node: ir.Expr, difference: Polynomial) -> None:
        """Remember a difference of several counts, unless it has another inside it, as `prob rest` may."""
        is_linear = all(len(monomial) == 1 and not monomial[0][1] for monomial in difference.terms if monomial)
        if not (is_linear and len(difference.symbols) > 1 and min(difference.symbols) >= 0):
            return
        form = difference * (1 / (difference - difference.constant).grain)
        if form.is_whole and self._noted.keys().isdisjoint(ir.walk(node)):
            self._noted[node] = form

    def changes(self, of_variables: Mapping[int, Polynomial]) -> dict[int, Polynomial]:
        """What a jump adds to the slacks, given what it adds to the variables."""
        parts = defaultdict(list)
        for variable, change in of_variables.items():
            for symbol in self._having.get(variable, ()):
                parts[symbol].append(change * self.forms[symbol].terms[((variable, 0),)])
        return {symbol: Polynomial.sum(own) for symbol, own in parts.items()}

    def put_in(self, p: Polynomial) -> Polynomial:
        """p in terms of a slack, if it is a positive multiple of one but for a constant; and else p itself."""
        if not self.forms or (symbol := self._symbol_of.get(_shape(p))) is None:
            return p
        scale = (p - p.constant).grain
        return (Polynomial.count(symbol) - self.forms[symbol].constant) * scale + p.constant

    def ways_to_write(self, p: Polynomial) -> list[Polynomial]:
        """p in terms of the model's own variables; and in terms of a slack, if it rises or falls with one."""
        if not self.forms:
            return [p]
        plain = self.taken_out(p)
        return [self.put_in(plain), -self.put_in(-plain), plain]

    def taken_out(self, p: Polynomial) -> Polynomial:
        """p in terms of the model's own variables."""
        for symbol in p.symbols.intersection(self.forms):
            p = Polynomial.sum(each * self.forms[symbol] ** power for power, each in enumerate(p.by_power(symbol)))
        return p


def _shape(p: Polynomial) -> frozenset[object]:
    """What a polynomial has in common with its positive multiples, whatever constants are added to them."""
    varying = p - p.constant
    grain = varying.grain
    return frozenset((monomial, coefficient / grain) for monomial, coefficient in varying.terms.items())
