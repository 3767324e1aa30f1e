"""A function of a sojourn's length, as polynomials between thresholds. All else that it reads is given."""

import math
from collections.abc import Mapping
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.arithmetic import STRICT_FUNCTIONS, Evaluator, Fault
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.timeline.steps import SAME_TIME

_MOST_DEGREE = 12  # each power costs a solve, and the terms of a higher one cancel too much
_MOST_PIECES = 200
_NEARLY_REAL = 1e-6  # rounding moves a double root this far off the real line; a threshold too many does no harm
_NO_POLYNOMIAL = "a function of the sojourn is not made of comparisons and polynomials"


class Piece(NamedTuple):
    """For lengths s between `start` and `end`, the function is Σ coefficients[j] s^j."""

    start: float
    end: float
    coefficients: Floats


class Shape:
    """The function f, when the nodes in `given` have those values. A NaN there is a fault, if f needs that node."""

    def __init__(self, f: Expr, given: Mapping[Expr, ir.Number]) -> None:
        self._f, self._given = f, given
        starts = [0.0]
        while True:
            ends = [*starts[1:], math.inf]
            germs = [_Germ(given, min((a + b) / 2, 2 * a + 1)) for a, b in zip(starts, ends, strict=True)]
            self.pieces = [Piece(a, b, germ.of(f)) for a, b, germ in zip(starts, ends, germs, strict=True)]
            new = {
                root
                for germ, piece in zip(germs, self.pieces, strict=True)
                for root in germ.roots
                if piece.start * (1 + SAME_TIME) < root < piece.end * (1 - SAME_TIME)
            }
            if not new:
                break
            starts = sorted(new.union(starts))
            if len(starts) > _MOST_PIECES:
                raise Unsolvable(_NO_POLYNOMIAL)
        if not all(np.isfinite(piece.coefficients).all() for piece in self.pieces):
            raise Unsolvable("a function of the sojourn may be infinite")

    @property
    def degree(self) -> int:
        return max(len(piece.coefficients) for piece in self.pieces) - 1

    def at(self, length: float) -> float:
        """The value for a sojourn of just this length, which may be infinite."""
        try:
            return float(_AtLength(self._given, length).value(self._f))
        except (Fault, OverflowError, ValueError):
            raise Unsolvable(f"a function of the sojourn may have no value at {length:g}") from None

    def size(self, reach: float) -> float:
        """A bound on the function's size, up to this far beyond its last threshold."""
        far = self.pieces[-1].start + reach
        return max(float(polynomial.polyval(min(end, far), np.abs(terms))) for _, end, terms in self.pieces)


def shifted(coefficients: Floats, by: float) -> Floats:
    """The coefficients of p(by + s)."""
    terms = list(enumerate(coefficients))
    return np.array([sum(c * math.comb(m, j) * by ** (m - j) for m, c in terms[j:]) for j in range(len(terms))])


class _AtLength(Evaluator):
    """Evaluates for one length. A number within rounding of what it is compared with counts as equal to that."""

    def __init__(self, given: Mapping[Expr, ir.Number], length: float) -> None:
        super().__init__()
        self._given, self._length = given, length

    def value(self, node: Expr) -> ir.Number:
        if isinstance(node, ir.Sojourn):
            return self._length
        if node in self._given:
            if math.isnan(given := self._given[node]):
                raise Fault("this has no value")
            return given
        if isinstance(node, ir.Call) and node.op in COMPARISONS and reads_length(node):
            a, b = map(self.value, node.args)
            return STRICT_FUNCTIONS[node.op](a, a if math.isclose(a, b, rel_tol=SAME_TIME) else b)
        return super().value(node)


def reads_length(node: Expr) -> bool:
    return any(isinstance(part, ir.Sojourn) for part in ir.walk(node))


class _Germ:
    """The polynomials that expressions equal near one length. `roots` gathers the lengths at which that may change."""

    def __init__(self, given: Mapping[Expr, ir.Number], length: float) -> None:
        self._length, self._constants = length, _AtLength(given, length)
        self._known: dict[Expr, Floats] = {}
        self.roots: list[float] = []

    def of(self, node: Expr) -> Floats:
        if node not in self._known:
            try:
                self._known[node] = found = np.atleast_1d(np.asarray(self._computed(node), float))
            except Fault:
                raise Unsolvable("a function of the sojourn may have no value") from None
            if len(found) > _MOST_DEGREE + 1:
                raise Unsolvable(_NO_POLYNOMIAL)
        return self._known[node]

    def _computed(self, node: Expr) -> Any:
        if isinstance(node, ir.Sojourn):
            return np.array([0.0, 1.0])
        if not reads_length(node):
            return self._constants.value(node)
        if isinstance(node, ir.Require) and self._constant(node.condition):
            return self.of(node.value)
        if not isinstance(node, ir.Call):
            raise Unsolvable(_NO_POLYNOMIAL)
        op, args = node.op, node.args
        match op:
            case Op.IF:
                return self.of(args[1] if self._constant(args[0]) else args[2])
            case Op.AND | Op.OR:
                return (all if op is Op.AND else any)(map(self._constant, args))
            case Op.ADD | Op.NET:
                terms: list[Any] = list(map(self.of, args))
                return reduce(polynomial.polyadd, terms)
            case Op.NEG:
                return -self.of(args[0])
            case Op.MUL:
                return polynomial.polymul(*map(self.of, args))
            case Op.DIV:
                return self.of(args[0]) / self._constant(args[1])
            case Op.POW if (power := self._constant(args[1])) in range(_MOST_DEGREE + 1):
                return polynomial.polypow(self.of(args[0]), int(power))
            case Op.ABS:
                return self.of(args[0]) * self._sign(self.of(args[0]), np.zeros(1))
            case Op.MIN | Op.MAX:
                options = list(map(self.of, args))
                for a, b in combinations(options, 2):
                    self._sign(a, b)
                return (min if op is Op.MIN else max)(options, key=lambda each: polynomial.polyval(self._length, each))
            case _ if op in COMPARISONS:
                return STRICT_FUNCTIONS[op](self._sign(*map(self.of, args)), 0)
        for arg in args:
            self._constant(arg)
        return self._constants.value(node)

    def _constant(self, node: Expr) -> float:
        value, *rest = self.of(node)
        if any(rest):
            raise Unsolvable(_NO_POLYNOMIAL)
        return float(value)

    def _sign(self, a: Floats, b: Floats) -> float:
        """The sign of a − b. The roots of that difference are noted."""
        difference = polynomial.polysub(a, b)
        if np.isfinite(difference).all():
            roots = polynomial.polyroots(difference)
            self.roots += roots.real[np.abs(roots.imag) <= _NEARLY_REAL * np.abs(roots)].tolist()
        if math.isnan(value := polynomial.polyval(self._length, difference)):
            raise Unsolvable("a function of the sojourn may have no value")
        return float(np.sign(value))
