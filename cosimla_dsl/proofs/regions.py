"""Covers the states of a model with *regions*, in each of which its rules and rewards are polynomials."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

from cosimla_dsl import ir
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.polynomials import ONE, ZERO, Polynomial
from cosimla_dsl.ir.ranges import Box, reachable_box
from cosimla_dsl.proofs import NoProof
from cosimla_dsl.proofs.cases import Case, Split, Unreadable
from cosimla_dsl.proofs.cells import Cell, degree_of
from cosimla_dsl.proofs.jumps import has_moments
from cosimla_dsl.proofs.moves import Move, moves_of
from cosimla_dsl.proofs.reading import Reader, Terms, number

Phase = tuple[int, ...]  # the values of the small variables

_MOST_PHASES = 64  # each has its own coefficients, so the linear programme grows with their number
_LEAST_TOTAL = 1e-100  # of the weights of a dtmc, which must be positive


@dataclass(frozen=True)
class Region:
    case: Case
    phase: Phase
    size: Polynomial  # the sum of the absolute values of the unbounded variables
    moves: tuple[Move, ...] = ()
    total: Polynomial = ZERO  # of the rules' weights
    divisor: Polynomial = ONE  # by which the weights are divided, or more
    rewards: tuple[Polynomial, ...] = ()  # the largest of these is at least |f|, for each reward f
    is_read: bool = True  # if not, it is finite, and must lie in C


class Cover:
    """The regions of a model. They may overlap, and together they hold every state of `box`.

    A quotient counts as any value in its range, unless the cover `multiplies_out` its bottom. For `far`, see `Terms`.
    """

    def __init__(
        self,
        model: ir.Model,
        rewards: Sequence[ir.Expr],
        far: int = 0,
        multiplies_out: bool = False,
        box: Box | None = None,
    ) -> None:
        """A given `box` must hold every reachable state; or else the starts, if `is_closed` is then asked."""
        if model.has_clocks or model.timeline or any(rule.at or rule.thinning for rule in model.rules):
            raise NoProof("the model has clocks that are simulated, or depends on `time`")
        self.model, self.rewards, self.terms = model, tuple(rewards), Terms(model, far)
        for rule in model.rules:  # `inputs` refuses `time`, which a finite model would otherwise hide
            for part in rule.guard, rule.weight, *(update.value for update in rule.updates):
                self.terms.inputs(part)
        self.multiplies_out = multiplies_out
        self.box = box or (list(map(domain, model.variables)) if model.initial_set else reachable_box(model))
        self.unbounded = [place for place, (low, high) in enumerate(self.box) if high - low == math.inf]
        self.phases = _small_variables(self.box) if self.unbounded else []
        self.orthants = list(self._orthants()) if self.unbounded else []
        regions = self.orthants
        for rule in model.rules:
            regions = self._refined(regions, partial(self._with_rule, rule), f"the rule `{rule.name}`")
        regions = self._refined(regions, self._with_divisor, "the model")
        for reward in rewards:
            regions = self._refined(regions, partial(self._with_reward, reward), "the query")
        self.regions = regions
        if not all(region.is_read for region in regions):  # QV may have any value in C, but it must be finite
            for rule in model.rules:
                if not has_moments(rule, self.unbounded, self.terms):
                    raise NoProof(f"the jumps of the rule `{rule.name}` may have an infinite mean or variance")

    @property
    def is_closed(self) -> bool:
        """Whether no rule leaves the box. Reading a rule shows that, so each region must have been read."""
        return bool(self.regions) and all(region.is_read for region in self.regions)

    def _orthants(self) -> Iterator[Region]:
        """A region for each phase and each choice of signs, with nothing read yet."""
        choices: list[Box] = []
        for place, (low, high) in enumerate(self.box):
            if place in self.phases:
                choices.append([(value, value) for value in range(int(low), int(high) + 1)])
            else:
                choices.append([(low, -1), (0, high)] if low < 0 <= high else [(low, high)])
        for box in product(*choices):
            size = Polynomial.sum(Polynomial.count(k) * (-1 if box[k][0] < 0 else 1) for k in self.unbounded)
            yield Region(Case(Cell.of(list(box))), tuple(int(box[k][0]) for k in self.phases), size)

    def _refined(self, regions: list[Region], extend: Callable[[Region, Reader], Region], what: str) -> list[Region]:
        """The regions after one more thing has been read in each, which may split them."""
        done, waiting = [], regions[::-1]
        while waiting:
            region = waiting.pop()
            read = Reader(self.terms, region.case)
            try:
                extended = extend(region, read) if region.is_read else region
                done.append(replace(extended, case=_without_draws(read.case)))
            except Split as split:
                waiting += [replace(region, case=_without_draws(case)) for case in split.cases]
            except Unreadable as reason:
                if not region.case.cell.is_finite:
                    raise NoProof(f"in infinitely many states, {what} {reason}") from None
                done.append(replace(region, is_read=False))
        return done

    def _with_rule(self, rule: ir.Rule, region: Region, read: Reader) -> Region:
        weight, moves = moves_of(rule, read, self.box, self.phases)
        if degree_of(weight) > 1:
            read.split_far(weight.symbols)
        return replace(region, moves=(*region.moves, *moves), total=region.total + weight)

    def _with_divisor(self, region: Region, read: Reader) -> Region:
        if self.model.weights == "rate":
            return region
        if self.model.weights == "weight":
            read.require(region.total - number(_LEAST_TOTAL), "may have no rule that can fire")
            return replace(region, divisor=region.total)
        slack = number(ir.PROBABILITY_SLACK)
        for miss in region.total - 1, ONE - region.total:
            read.require(slack - miss, "may have probabilities that do not add up to 1")
        return replace(region, divisor=ONE + slack)

    def _with_reward(self, reward: ir.Expr, region: Region, read: Reader) -> Region:
        f = read(reward)
        sides = (f,) if read.case.is_nonnegative(f) else (f, -f)
        return replace(region, rewards=(*region.rewards, *sides))


def _without_draws(case: Case) -> Case:
    return replace(case, ends={symbol: ends for symbol, ends in case.ends.items() if symbol >= 0})


def _small_variables(box: Box) -> list[int]:
    """The variables with the fewest values, as long as they have few combinations."""
    chosen, combinations = [], 1.0
    for values, place in sorted((high - low + 1, place) for place, (low, high) in enumerate(box)):
        if (combinations := combinations * values) <= _MOST_PHASES:
            chosen.append(place)
    return sorted(chosen)
