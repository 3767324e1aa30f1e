"""Polyhedra of states, and the signs of polynomials on them. All arithmetic is exact.

A *cell* is kept as its *generators*. A generator (x, t) is the corner x / t if t > 0, and a direction in which the
cell has no end if t = 0. For each state x of the cell, (x, 1) is a sum of the generators g_k with weights z_k ≥ 0. Put
that sum into a polynomial that powers of t have made homogeneous. If the result has no negative coefficient as a
polynomial in z, the polynomial is not negative anywhere in the cell. For a linear one the converse holds too.
"""

from __future__ import annotations

import math
from collections import defaultdict
from fractions import Fraction
from functools import cached_property

from cosimla_dsl.ir.polynomials import Monomial, Polynomial, Rational
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.work import charge

Generator = tuple[int, ...]
Weights = tuple[int, ...]  # a monomial in the weights z: the sorted numbers of its generators

_STEP_WORK = 400.0  # of one pass through an inner loop on integers
_T = -1  # the place of t in a generator


def degree_of(p: Polynomial) -> int:
    return max(map(len, p.terms), default=0)


class Cell:
    """A polyhedron that has a corner. For each generator, `faces` has a bit for each face on which it lies."""

    def __init__(self, faces: dict[Generator, int], face_count: int) -> None:
        self._faces, self._face_count = faces, face_count
        self._products: dict[tuple[int, ...], dict[Weights, int]] = {(): {(): 1}}

    @staticmethod
    def of(box: Box) -> Cell:
        """The cell of a box in which each variable has at least one finite end."""
        size = len(box)
        charge(_STEP_WORK * size * size)
        every_face = (1 << size + 1) - 1
        corner = (*(int(low if math.isfinite(low) else high) for low, high in box), 1)
        faces = {corner: every_face ^ 1 << size}
        for place, (low, high) in enumerate(box):
            if low < high:
                step = 1 if math.isfinite(low) else -1
                faces[tuple(step * (other == place) for other in range(size + 1))] = every_face ^ 1 << place
        cell = Cell(faces, size + 1)
        for place, (low, high) in enumerate(box):
            if -math.inf < low < high < math.inf:
                cell = cell.where(-Polynomial.count(place) + int(high)) or cell
        return cell

    def where(self, linear: Polynomial, strictly: bool = False) -> Cell | None:
        """A cell with the whole states at which a linear function is ≥ 0, or `strictly` > 0. None if there are none.

        This is a step of the double description method: each edge that crosses the new face gives a new generator.
        """
        slope = linear - linear.constant
        if not slope:
            return self if (linear.constant > 0 if strictly else linear.constant >= 0) else None
        grain = slope.grain  # divided by this, the slope's values are whole, so the constant can be rounded
        offset = math.ceil(linear.constant / grain) - 1 if strictly else math.floor(linear.constant / grain)
        normal = [(monomial[0][0], int(each / grain)) for monomial, each in slope.terms.items()] + [(_T, offset)]
        height = {g: sum(g[place] * each for place, each in normal) for g in self._faces}
        charge(_STEP_WORK * (len(height) + 20) * len(normal))
        above, below = [g for g in height if height[g] > 0], [g for g in height if height[g] < 0]
        if not below:
            return self
        charge(_STEP_WORK * len(above) * len(below) * (1 + len(height) / 4))
        new_face = 1 << self._face_count
        faces = {g: on | (0 if height[g] else new_face) for g, on in self._faces.items() if height[g] >= 0}
        for kept in above:
            for lost in below:
                shared = self._faces[kept] & self._faces[lost]
                if sum(on & shared == shared for on in self._faces.values()) == 2:  # the two span an edge
                    crossing = [height[kept] * b - height[lost] * a for a, b in zip(kept, lost, strict=True)]
                    divisor = math.gcd(*crossing)
                    faces[tuple(each // divisor for each in crossing)] = shared | new_face
        return Cell(faces, self._face_count + 1) if any(g[_T] for g in faces) else None

    @property
    def is_finite(self) -> bool:
        return all(g[_T] for g in self._faces)

    @cached_property
    def box(self) -> Box:
        """A box that holds its whole states."""
        corners, directions = [g for g in self._faces if g[_T]], [g for g in self._faces if not g[_T]]
        charge(_STEP_WORK * len(self._faces) * len(corners[0]))
        return [
            (
                -math.inf if any(g[place] < 0 for g in directions) else min(-(-g[place] // g[_T]) for g in corners),
                math.inf if any(g[place] > 0 for g in directions) else max(g[place] // g[_T] for g in corners),
            )
            for place in range(len(corners[0]) - 1)
        ]

    def is_nonnegative(self, p: Polynomial) -> bool:
        """True only if p ≥ 0 throughout the cell."""
        scale = math.lcm(*(each.denominator for each in p.terms.values()))  # integers are faster than fractions
        whole = Polynomial({monomial: int(each * scale) for monomial, each in p.terms.items()})
        return all(each >= 0 for each in self.coefficients(whole, degree_of(p)).values())

    def coefficients(self, p: Polynomial, degree: int) -> dict[Weights, Rational]:
        """The coefficients of p, made homogeneous of this degree, as a polynomial in the generators' weights."""
        sums: dict[Weights, int | Fraction] = defaultdict(int)
        for monomial, coefficient in p.terms.items():
            for weights, each in self.expanded(monomial, degree).items():
                sums[weights] += coefficient * each
        return sums

    def expanded(self, monomial: Monomial, degree: int) -> dict[Weights, int]:
        """The `coefficients` of one monomial."""
        terms = self._product((_T,) * (degree - len(monomial)) + tuple(place for place, _ in monomial))
        charge(_STEP_WORK * (5 + len(terms)))
        return terms

    def _product(self, places: tuple[int, ...]) -> dict[Weights, int]:
        if places not in self._products:
            others = self._product(places[:-1])
            last = [(k, g[places[-1]]) for k, g in enumerate(self._faces) if g[places[-1]]]
            charge(2 * _STEP_WORK * (5 + len(others) * len(last)))
            terms: dict[Weights, int] = defaultdict(int)
            for weights, coefficient in others.items():
                for k, each in last:
                    terms[tuple(sorted((*weights, k)))] += coefficient * each
            self._products[places] = terms
        return self._products[places]
