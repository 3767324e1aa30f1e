"""The matrices of the chain of one tagged job."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir import Expr
from cosimla_dsl.methods.tagged.counts import CountSet
from cosimla_dsl.methods.tagged.following import OUTSIDE, Fates, Follower
from cosimla_dsl.methods.tagged.lumping import Lumping
from cosimla_dsl.methods.tagged.stepping import relative_error


class Endings:
    """The ways for a sojourn to end that some functions tell apart. Number 0 is by a rule that none of them names."""

    def __init__(self, functions: Sequence[Expr]) -> None:
        nodes = [node for node in ir.walk(*functions) if isinstance(node, ir.LeftBy)]
        kinds = {(False,) * len(nodes): 0}
        names = sorted({name for node in nodes for name in node.rules})
        self.by_rule = {
            name: kinds.setdefault(tuple(name in each.rules for each in nodes), len(kinds)) for name in names
        }
        # For each ending, the value of each `left_by`.
        self.facts: list[dict[Expr, ir.Number]] = [dict(zip(nodes, kind, strict=True)) for kind in kinds]

    def __len__(self) -> int:
        return len(self.facts)


class TaggedChain:
    """The tagged chain under one regime. `ends` and `at_once` have a column for each ending, and one for being lost.

    `moves` and `ends` have a row for each class. `entries` and `at_once` have one for each state of the counts: they
    are the rates at which jobs enter a class, or pass through the set in no time.
    """

    def __init__(self, counts: CountSet, follower: Follower, lumping: Lumping, endings: int) -> None:
        self._lumping, self._endings, self.size = lumping, endings, len(lumping.representatives.points)
        self.continuous = counts.schedule.model.continuous
        moves, self.ends = self._matrices(follower.fates(lumping.representatives), self.size)
        self.moves = sparse.csr_array(sparse.triu(moves, 1) + sparse.tril(moves, -1))
        self.entries, self.at_once = self._matrices(follower.entries(), counts.size)

    def _matrices(self, fates: Fates, rows: int) -> tuple[Any, Floats]:
        classes = self._lumping.classes(fates)
        goes_on, ended = fates.where(classes >= 0), fates.where(classes < 0)
        ends = np.zeros((rows, self._endings + 1))
        np.add.at(ends, (ended.owners, np.where(ended.places == OUTSIDE, ended.ahead, self._endings)), ended.rates)
        return sparse.csr_array((goes_on.rates, (goes_on.owners, classes[classes >= 0])), (rows, self.size)), ends

    @property
    def leaks(self) -> Floats:
        return np.asarray(self.ends.sum(axis=1))

    @cached_property
    def entry_rates(self) -> Floats:
        """The rate at which sojourns begin, in each state of the counts."""
        return np.asarray(self.entries.sum(axis=1) + self.at_once.sum(axis=1))


class Remainder:
    """What is left of a sojourn in each class, if this regime lasts for ever. Its length is R.

    `moments[class, ending, j]` is E[R^j; that ending], and `lost` and `never` are the chances of the other outcomes.
    """

    def __init__(self, chain: TaggedChain, degree: int) -> None:
        endings = chain.ends.shape[1] - 1
        self.moments, self.rounding = np.zeros((chain.size, endings, degree + 1)), 0.0
        self.lost, self.never, self.longest = np.zeros(chain.size), np.zeros(chain.size), 0.0
        if not chain.size:
            return
        self._solver = ReducedChain(chain.moves.copy(), chain.leaks, careful=True)
        is_trapped = self._solver.classes >= 0
        self.lost = self._solved(chain.ends[:, -1])
        self.never = np.where(is_trapped, 1.0, self._solved(chain.moves @ is_trapped.astype(float) * ~is_trapped))
        self.longest = float(self._solved(1.0 - is_trapped).max())  # the largest mean time until the outcome is known
        for ending, moments in enumerate(self.moments.transpose(1, 0, 2)):
            moments[:, 0] = self._solved(chain.ends[:, ending])
            for power in range(1, degree + 1):
                moments[:, power] = self._solved(moments[:, :power] @ _lower_terms(power, chain.continuous))

    def _solved(self, source: Any) -> Floats:
        if not source.any():
            return np.zeros(len(source))
        solution = self._solver.right(np.ascontiguousarray(source))
        self.rounding += relative_error(solution)
        return solution.values


def _lower_terms(power: int, continuous: bool) -> Floats:
    """The coefficients of the derivative of R^power; or in discrete time, those of R^power − (R − 1)^power."""
    monomial = np.polynomial.Polynomial.basis(power)
    change = monomial.deriv() if continuous else monomial - np.polynomial.Polynomial([-1, 1]) ** power
    return np.asarray(change.coef)


def tagged_chains(counts: CountSet, endings: Endings) -> list[TaggedChain]:
    """The tagged chain under each regime. They share their classes."""
    followers = [Follower(counts, regime, endings.by_rule) for regime in range(len(counts.steps))]
    # In the long run, the set holds the counts at all times. With a deadline, it is known to do so only until then.
    lumping = Lumping(counts, followers, is_strict=not counts.schedule.is_long_run)
    return [TaggedChain(counts, follower, lumping, len(endings)) for follower in followers]
