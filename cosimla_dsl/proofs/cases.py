"""A *case* is a cell of states together with what is known there of the quantities that are no polynomials."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cosimla_dsl.ir.polynomials import ZERO, Polynomial
from cosimla_dsl.proofs.cells import Cell, degree_of


class Ends(NamedTuple):
    """The range of a symbol that is no variable. The ends may read the variables and higher symbols."""

    low: Polynomial
    high: Polynomial | None


@dataclass(frozen=True)
class Case:
    cell: Cell
    ends: Mapping[int, Ends] = field(default_factory=dict)  # of each draw, and each bounded term such as a Hill rate
    signs: Mapping[Hashable, int] = field(default_factory=dict)  # assumed for comparisons that no face decides
    quotients: Mapping[int, tuple[Polynomial, Polynomial]] = field(default_factory=dict)  # top, and positive bottom

    def with_symbol(self, symbol: int, ends: Ends) -> Case:
        return replace(self, ends={**self.ends, symbol: ends})

    def without_quotients(self, p: Polynomial) -> Polynomial:
        """A polynomial with the sign of p: its product with the bottoms of the quotients in which it is linear."""
        tops: dict[Hashable, dict[int, Polynomial]] = {}
        for symbol, (top, bottom) in self.quotients.items():
            tops.setdefault(frozenset(bottom.terms.items()), {})[symbol] = top
        for alike in tops.values():
            if p.degree(alike) == 1:
                _, bottom = self.quotients[min(alike)]
                rest = p.substituted(dict.fromkeys(alike, ZERO))
                p = rest * bottom + (p - rest).substituted(alike)
        return p

    def extremes(self, p: Polynomial) -> list[Polynomial]:
        """Polynomials without the symbols of `ends`, such that p ≥ 0 wherever none of them is negative."""
        found = [p]
        for symbol, (low, high) in sorted(self.ends.items()):
            parts, found = found, []
            for part in parts:
                if not (degree := part.degree((symbol,))):
                    found.append(part)
                elif degree == 1 and high is not None:
                    found += [part.substituted({symbol: end}) for end in (low, high)]
                else:
                    found += part.substituted({symbol: Polynomial.count(symbol) + low}).by_power(symbol)
        return found

    def is_nonnegative(self, p: Polynomial) -> bool:
        return all(map(self.cell.is_nonnegative, self.extremes(p)))

    def is_linear(self, p: Polynomial) -> bool:
        """Whether p is a linear function of the variables alone."""
        return degree_of(p) <= 1 and p.symbols.isdisjoint(self.ends)

    def cut(self, linear: Polynomial) -> None:
        """Raise `Split` if a linear function is negative in some of the cell, but not in all."""
        if (below := self.cell.where(-linear, strictly=True)) and (above := self.cell.where(linear)):
            raise Split(replace(self, cell=cell) for cell in (above, below))


class Split(Exception):
    """What was being read has no one form in the case. It must be read again in each of these, which cover it."""

    def __init__(self, cases: Iterable[Case]) -> None:
        self.cases = list(cases)


class Unreadable(Exception):
    """What was being read may have a fault in the case, or cannot be bounded there. The message says which."""
