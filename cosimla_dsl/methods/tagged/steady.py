"""Sums over sojourns, under rules that do not change with time.

Let P be the tagged chain's matrix of steps, and α the law in which jobs enter it. One backward pass gives α Pᵏ v for
every k, for the vectors v that hold the chance of ending at the next step, and the moments of what is left. Any number
of thresholds are then read off those sequences. No term is taken from another, so both tails keep their digits.
"""

import math

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from cosimla_dsl.arrays import Floats
from cosimla_dsl.methods.tagged.chain import Endings, Remainder, TaggedChain
from cosimla_dsl.methods.tagged.counts import CountSet
from cosimla_dsl.methods.tagged.kinds import Case, Kinds, Sums
from cosimla_dsl.methods.tagged.laws import CountLaw
from cosimla_dsl.methods.tagged.polynomials import Piece, Shape, shifted
from cosimla_dsl.methods.tagged.stepping import Effort, Stepper
from cosimla_dsl.timeline.steps import SAME_TIME

_RECORD_WORK = 200.0  # for each number that a pass keeps. It is set high, so that the limit on work bounds the memory
_LEAST_LIFETIMES = 5.0  # a pass seldom ends before so many of the longest mean sojourns, unless its thresholds do
_TERM_WORK = 100.0  # to weigh one step of the pass for one piece of a function


class Steady:
    """The sojourns under one regime."""

    def __init__(self, counts: CountSet, chain: TaggedChain, endings: Endings, law: CountLaw, effort: Effort) -> None:
        self._functions, self._chain, self._law, self._effort = len(counts.schedule.functions), chain, law, effort
        moments = [stretch.entry for stretch in law.stretches if stretch.entry]
        self._kinds = kinds = Kinds(counts, endings, [(moment, chain.entry_rates) for moment in moments])
        weights = sum(kinds.sorter(number) @ sparse.diags_array(stay) for number, stay in enumerate(law.stays))
        self._entering, self._at_once = sparse.csr_array(weights @ chain.entries), weights @ chain.at_once
        self._remainder = Remainder(chain, kinds.degree)

    @property
    def lost(self) -> float:
        """The expected number of sojourns during which the counts leave their set. It needs no pass through time."""
        return float(self._at_once[:, -1].sum() + (self._entering @ self._remainder.lost).sum())

    def sums(self) -> Sums:
        kinds, remainder = self._kinds, self._remainder
        last_threshold = max((case.shape.pieces[-1].start for case in kinds.cases), default=0.0)
        record = _Record(self._chain, remainder, self._entering, last_threshold, self._effort)
        never = self._entering @ remainder.never

        values, magnitudes = np.zeros((2, self._functions))
        for case in kinds.cases:
            terms = record.terms(case)
            if passing := self._at_once[case.kinds, case.ending].sum():
                terms.append(passing * case.shape.at(0.0))
            if case.ending == 0 and (staying := never[case.kinds].sum()):
                terms.append(staying * case.shape.at(math.inf))
            values[case.function] += sum(terms)
            magnitudes[case.function] += sum(map(abs, terms))
        rounding = magnitudes * (self._law.rounding + remainder.rounding + self._effort.rounding)
        lost = float(self.lost + record.left_out)
        return Sums(values, rounding, np.zeros_like(values), kinds.sizes(remainder.longest), lost)


class _Record:
    """The backward pass. Its arrays are by step, kind and ending."""

    def __init__(
        self, chain: TaggedChain, remainder: Remainder, entering: sparse.csr_array, until: float, effort: Effort
    ) -> None:
        self._stepper = stepper = Stepper(chain.moves, chain.leaks, chain.continuous, effort)
        self._continuous, self._effort = chain.continuous, effort
        vectors = np.concatenate([chain.ends[:, :-1, None] / stepper.rate, remainder.moments], axis=2)
        shape = entering.shape[0], *vectors.shape[1:]
        columns, rows = math.prod(shape[1:]), []
        negligible = effort.cut * entering.sum()
        self.left_out = negligible if until and self._continuous else 0.0  # the sojourns that the pass may miss
        stepper.affordable_steps(min(until, _LEAST_LIFETIMES * remainder.longest))
        for _ in range(stepper.steps_for(until * (1 + SAME_TIME))):
            rows.append((entering @ vectors.reshape(chain.size, columns)).reshape(shape))
            effort.spend(_RECORD_WORK * rows[-1].size + entering.nnz * columns)
            if (unfinished := rows[-1][..., 1].sum()) <= negligible:
                self.left_out += unfinished
                break
            vectors = stepper.step(vectors)
        record = np.array(rows)
        self._ending = record[..., 0]  # the sojourns that end with the next step
        self._remaining = record[..., 1:]  # the moments of the time that is left, for those that have not ended
        self._steps = np.arange(len(record))

    def terms(self, case: Case) -> list[float]:
        """The terms whose sum is that of the case's function, over the sojourns of a finite length above 0."""
        *bounded, last = case.shape.pieces
        self._effort.spend(_TERM_WORK * len(self._steps) * len(case.shape.pieces))
        ending = self._ending[:, case.kinds, case.ending].sum(axis=1)
        if self._continuous:
            start = last.start
            terms = [term for piece in bounded for term in self._between(piece, ending)]
        else:
            start = math.floor(last.start * (1 + SAME_TIME))
            terms = self._at_whole_steps(case.shape, ending[:start])
        if last.coefficients.any():
            chances = self._stepper.chances(self._steps, np.array([start], float))[0]
            moments = chances @ self._remaining[:, case.kinds, case.ending].sum(axis=1)
            terms += (shifted(last.coefficients, start) * moments[: len(last.coefficients)]).tolist()
        return terms

    def _between(self, piece: Piece, ending: Floats) -> list[float]:
        """A sojourn of k steps has a gamma law, and its moments on an interval are those of laws with more steps."""
        from scipy.special import gammainc, gammaincc, poch

        rate, steps, terms = self._stepper.rate, self._steps + 1.0, []
        low, high = rate * piece.start, rate * piece.end
        for power in np.flatnonzero(piece.coefficients).tolist():
            shapes = steps + power
            from_below = gammainc(shapes, high) - gammainc(shapes, low)
            chances = np.where(shapes > low, from_below, gammaincc(shapes, low) - gammaincc(shapes, high))
            terms.append(piece.coefficients[power] * (ending @ (poch(steps, power) * chances)) / rate**power)
        return terms

    @staticmethod
    def _at_whole_steps(shape: Shape, ending: Floats) -> list[float]:
        lengths, values = np.arange(1.0, len(ending) + 1), np.zeros(len(ending))
        for start, end, coefficients in shape.pieces:
            within = (start < lengths) & (lengths < end)
            values[within] = polynomial.polyval(lengths[within], coefficients)
        for threshold in {round(piece.start) for piece in shape.pieces}:
            if 1 <= threshold <= len(ending) and ending[threshold - 1]:
                values[threshold - 1] = shape.at(threshold)
        return [ending @ values.clip(min=0), ending @ values.clip(max=0)]
