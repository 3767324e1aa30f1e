"""Chooses the measures that get proved bounds under --prove, and keeps the proofs on which those rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress

from cosimla_dsl import ir
from cosimla_dsl.clocks.endless import without_endless_clocks
from cosimla_dsl.clocks.phases import with_exponentials, with_phases
from cosimla_dsl.codegen.sums import ZERO, when
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.ranges import may_lack_value, reachable_box
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.proved import bounded, rewards_of
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.proofs import NoProof, Proof
from cosimla_dsl.proofs.search import ALLOWANCE, find_proof
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.work import itemised

_SEARCHES = 3  # for the bounds of a run may use up their allowance: with all rewards, with none, and with some
_SHARE_OF_SECONDS = 1 / 8  # for one search, so that all of them leave half of the time to the answers
_USED_UP = "the searches for other measures have used up the work that is allowed"


class Prover:
    """The proofs of one model: of its stability, and of the bounds on each group of its measures."""

    def __init__(self, model: ir.Model, options: Options, progress: Progress) -> None:
        self.model, self._options, self._progress = _with_rates(model), options, progress
        self.allowance = min(ALLOWANCE, _SHARE_OF_SECONDS * SECOND * (options.seconds or math.inf))  # of one search
        self.behind: dict[str, list[Proof]] = {}  # by the name of a query: the proofs on which its bounds rest
        self.reasons: list[str] = []  # for --verbose: why some measures have no bounds
        self._left = _SEARCHES * self.allowance
        self._stable: dict[Hashable, Proof] = {}  # by chain, as is the next
        self._failures: dict[Hashable, NoProof] = {}

    def of_whole_model(self) -> Proof:
        """A proof that the whole model is stable: the first that was found for some bounds, or else a new one."""
        return self._of_stability(self.model)

    def for_checks(self, model: ir.Model, rewards: Sequence[ir.Expr]) -> Proof:
        """A proof that settles the doubts of a check on an estimate. `model` is the estimate's slice."""
        stable = self._of_stability(model)
        if rewards and self._left <= 0:
            raise NoProof(_USED_UP)
        return self._search(model, rewards) if rewards else stable

    def bounding(
        self, context: Context, measures: Sequence[Measure], names: Callable[[Iterable[ir.Measure]], Iterable[str]]
    ) -> Method | None:
        """The method for those measures of a group that can get bounds, if there are any.

        The `context` needs no kernels. `names` gives the queries that hold some measures.
        """
        model, until = context.model, context.horizon.until
        if is_finite(model):
            self.reasons.append("--prove leaves a finite chain to the usual methods, which solve it whole if it fits")
            return None
        if objection := self._objection(model):
            self.reasons.append(f"no bounds are proved, because {objection}")
            return None
        if until and evaluate(model, until, model.initial):  # every path ends at once, so nothing needs a bound
            return None
        # As a reward of 0, a target that may have no value is shown to have one beyond the states that are solved.
        of_target = [when(until, ZERO)] if until and may_lack_value(until, reachable_box(model)) else []
        rewards: dict[Measure, list[ir.Expr]] = {}
        for measure in measures:
            if measure.needs is not Need.SOJOURNS and (own := rewards_of(measure)) is not None:
                rewards[measure] = own + of_target
            else:
                self.reasons.append(f"--prove gives no bounds on a measure of the kind `{measure.kind}`")
        if not rewards:
            return None
        try:
            proof, covered = self._covering(model, rewards)
        except NoProof as failure:
            self.reasons.append(f"no bounds are proved, because {failure}")
            return None
        if not (method := bounded(context, covered, proof)):
            self.reasons += context.log.reasons
            return None
        for name in names(measure.leaf for measure in method.measures):
            self.behind.setdefault(name, []).append(proof)
        return method

    def _objection(self, model: ir.Model) -> str | None:
        """Why no measure of this slice can get bounds, whatever a search would find."""
        options = self._options
        if options.estimator != "auto":
            return f"the options ask for the estimator {options.estimator}"
        if options.steps or options.paths or options.allocation:
            return "the options ask for paths"
        if model.timeline:
            return "the model or the measure depends on `time`"
        if model.has_clocks or model.ticks:
            return "the model has clocks that are not made of exponential phases"
        return "a query has several starts" if model.other_starts else None

    def _covering(self, model: ir.Model, rewards: dict[Measure, list[ir.Expr]]) -> tuple[Proof, list[Measure]]:
        """A proof for as many of the measures as the search can cover, and those measures."""
        if failure := self._failures.get(_chain(model)):
            raise failure

        def search(measures: Sequence[Measure]) -> Proof:
            if self._left <= 0:
                raise NoProof(_USED_UP)
            wanted = list(dict.fromkeys(reward for measure in measures for reward in rewards[measure]))
            return self._search(model, wanted)

        try:
            proof, covered = search([*rewards]), [*rewards]
        except NoProof as failure:
            if self._left <= 0:
                raise
            plain = proof = self._of_stability(model)
            covered = []
            for measure in rewards if len(rewards) > 1 else ():
                with suppress(NoProof):
                    proof = search([*covered, measure])
                    covered.append(measure)
            if not covered:
                raise NoProof(f"no function was found that outweighs the reward: {failure}") from None
            if self._stable[_chain(model)] is plain:
                self._stable[_chain(model)] = proof
            self.reasons.append(f"some measures get no bounds, because no function outweighs their rewards: {failure}")
        self._stable.setdefault(_chain(model), proof)
        return proof, covered

    def _of_stability(self, model: ir.Model) -> Proof:
        """Any proof for this chain. The search with no reward is made at most once."""
        chain = _chain(model)
        if chain not in self._stable and chain not in self._failures:
            try:
                self._stable[chain] = self._search(model, [])
            except NoProof as failure:
                self._failures[chain] = failure
        if chain in self._failures:
            raise self._failures[chain]
        return self._stable[chain]

    def _search(self, model: ir.Model, rewards: Sequence[ir.Expr]) -> Proof:
        """One search. A proof counts only if a reader can check it, and so only if it is in the model's own terms."""
        self._progress("searching for a proof", None)
        with itemised() as charges:
            try:
                proof = find_proof(model, rewards, self.allowance)
            finally:
                self._left -= sum(charges)
        read = (node.index for node in ir.walk(proof.function, proof.outside) if isinstance(node, ir.Var))
        if hidden := next((model.variables[index] for index in read if model.variables[index].is_internal), None):
            raise NoProof(f"the function that was found reads the {hidden.name}, which the language cannot name")
        return proof


def is_finite(model: ir.Model) -> bool:
    """Whether the rules keep every variable within a finite range."""
    return all(volume([ends]) < math.inf for ends in reachable_box(model))


def _with_rates(model: ir.Model) -> ir.Model:
    """The model with rates in place of those clocks that are made of exponential phases."""
    if not model.has_clocks or model.job_clock:
        return model
    model = without_endless_clocks(with_exponentials(model))
    return with_phases(model, reachable_box(model))[0] if model.has_clocks else model


def _chain(model: ir.Model) -> Hashable:
    """A key that slices of one model share if they have the same variables and starts, and so are the same chain."""
    return tuple(variable.name for variable in model.variables), model.initial, model.other_starts
