"""The linear programme whose solutions are Lyapunov functions of one degree. It works in floating point.

The conditions of the check are linear in V's coefficients. The programme finds the least b for which
−QV − (1 + |f|) + b ≥ slope × size passes the check's test of signs in every region, so that the drift is negative
wherever the size is above b / slope. With a slope of 0, only the finite regions may use b.
"""

import math
from collections import defaultdict
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir.polynomials import Monomial, Polynomial, Rational
from cosimla_dsl.proofs.cells import Cell, Weights
from cosimla_dsl.proofs.check import Conditions
from cosimla_dsl.proofs.function import Function
from cosimla_dsl.proofs.regions import Cover, Phase
from cosimla_dsl.work import charge

_FIRST_UNKNOWN = 10**9  # the symbol of V's first coefficient, which is above all other symbols
_CONSTANT, _SIZE, _B, _FINITE_B = range(-4, 0)  # the columns that follow those of V's coefficients
_COST = 1e-4  # of a coefficient, beside that of b. It keeps V small and its terms few
_CANCELLED = 1e-13  # of its terms: a smaller sum is a rounding error
_ENTRY_WORK, _SOLVE_WORK, _PIVOT_WORK = 600.0, 3e6, 4.0  # the last is for each entry of the matrix, at each pivot
_GROWTH = Fraction(1, 1000)  # of V in every direction, which the solver's tolerance must not hide
_VAST = 10**7  # a wider finite region would need a b that is beyond the solver's range, so it is left to C
_USUAL_RATES = 1e-3, 1e4  # within these, the solver needs no other unit of time

_Row = tuple[tuple[int, float], ...]


def _unit(cover: Cover) -> Rational:
    """A power of ten in which V's coefficients are counted, since V is a time."""
    rates = (abs(float(each)) for region in cover.regions for each in region.total.terms.values())
    fastest = max(rates, default=1) if cover.model.continuous else 1
    return 1 if _USUAL_RATES[0] <= fastest <= _USUAL_RATES[1] else Fraction(10) ** -round(math.log10(fastest))


class Programme:
    """The rows for one cover and degree. They are built once, and solved with several slopes and margins."""

    def __init__(self, cover: Cover, degree: int, most_work: float) -> None:
        self._most_work = most_work  # of one solution
        self._unit = _unit(cover)
        counts = [(place, 0) for place in range(len(cover.box)) if place not in cover.phases]
        monomials: list[Monomial] = []
        for power in range(degree + 1):
            charge(_ENTRY_WORK * len(monomials) * len(counts) * len(cover.orthants))
            monomials += combinations_with_replacement(counts, power)
        phases = list(dict.fromkeys(orthant.phase for orthant in cover.orthants))
        self._basis = [(phase, monomial) for phase in (None, *phases[1:]) for monomial in monomials]
        self._rows: dict[_Row, None] = {}  # without repeats, in a fixed order
        conditions = Conditions(cover, self._function(None))
        for orthant in cover.orthants:
            self._add(orthant.case.cell, conditions.on_growth(orthant) - orthant.size * (_GROWTH * self._unit), {})
        for region in cover.regions:
            cell = region.case.cell
            extras = {_SIZE: -region.size, _B: Polynomial.of(1), _FINITE_B: Polynomial.of(int(cell.is_finite))}
            is_vast = cell.is_finite and max(high - low for low, high in cell.box) > _VAST
            if region.is_read and not is_vast:
                for condition in conditions.on_drift(region):
                    self._add(cell, condition, extras)
        width = len(self._basis) - _CONSTANT
        entries = [(i, column % width, value) for i, row in enumerate(self._rows) for column, value in row]
        rows, columns, values = zip(*entries, strict=True)
        self._matrix = sparse.csc_array((values, (rows, columns)), shape=(len(self._rows), width))

    def solve(self, slope: float, margin: float) -> Floats | None:
        """V's coefficients, such that each may change by this share of itself. None if there are none."""
        matrix, size = self._matrix, len(self._basis)
        own, b = matrix[:, :size], matrix[:, [_B if slope else _FINITE_B]]
        # Each coefficient is the difference of two unknowns that are not negative, which makes the margin linear.
        terms = sparse.hstack([own - margin * abs(own), -own - margin * abs(own), b])
        constants = (matrix[:, [_CONSTANT]] + slope * matrix[:, [_SIZE]]).toarray().ravel()
        costs = [_COST * (1 if phase is None else 2) for phase, _ in self._basis]
        charge(_SOLVE_WORK + _ENTRY_WORK * terms.nnz)
        pivots = int(min(self._most_work / (_PIVOT_WORK * terms.nnz), 1e9))
        found = linprog([*costs, *costs, 1], A_ub=-terms, b_ub=constants, options={"maxiter": pivots})
        charge(_PIVOT_WORK * terms.nnz * found.nit)
        return np.asarray(found.x[:size] - found.x[size:-1]) if found.success else None

    def rounded(self, coefficients: Floats, digits: int) -> Function:
        """The function with these coefficients, as decimals of so many digits."""
        return self._function([Fraction(f"{each:.{digits}g}") * self._unit for each in coefficients])

    def _function(self, coefficients: list[Fraction] | None) -> Function:
        """The function with these coefficients; or without any, with a symbol for each."""
        parts: dict[Phase | None, dict[Monomial, Rational]] = defaultdict(dict)
        for k, (phase, monomial) in enumerate(self._basis):
            if coefficients is None:
                parts[phase][*monomial, (_FIRST_UNKNOWN + k, 0)] = self._unit
            elif coefficients[k]:
                parts[phase][monomial] = coefficients[k]
        own = {phase: Polynomial(terms) for phase, terms in parts.items() if phase is not None}
        return Function(Polynomial(parts[None]), own)

    def _add(self, cell: Cell, condition: Polynomial, extras: dict[int, Polynomial]) -> None:
        """Add a row for each coefficient that the condition has on the cell. `extras` are those of further columns."""
        columns: dict[Monomial, list[tuple[int, float]]] = defaultdict(list)
        for monomial, value in condition.terms.items():
            if monomial and monomial[-1][0] >= _FIRST_UNKNOWN:
                columns[monomial[:-1]].append((monomial[-1][0] - _FIRST_UNKNOWN, float(value)))
            else:
                columns[monomial].append((_CONSTANT, float(value)))
        for column, p in extras.items():
            for monomial, value in p.terms.items():
                columns[monomial].append((column, float(value)))
        degree = max(map(len, columns))
        rows: dict[Weights, dict[int, float]] = defaultdict(dict)
        for monomial, entries in columns.items():
            expanded = cell.expanded(monomial, degree)
            charge(_ENTRY_WORK * len(expanded) * len(entries))
            for weights, factor in expanded.items():
                row = rows[weights]
                for column, entry in entries:
                    total = row.get(column, 0.0) + factor * entry
                    row[column] = total if abs(total) > _CANCELLED * abs(factor * entry) else 0.0
        for row in rows.values():
            if largest := max(map(abs, row.values())):
                self._rows[tuple(sorted((column, each / largest) for column, each in row.items() if each))] = None
