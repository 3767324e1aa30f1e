"""The proofs of stability that are known for one model, and the searches for them."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import times
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.proofs import NoProof, Proof

_WORTH_A_NEW_TRY = 4  # times the allowance of a search that has failed; all the tries then cost little over the last


class Proofs:
    """Remembers what each search has found. A proof *covers* the long-run means and variances that it shows finite."""

    def __init__(self, model: ir.Model) -> None:
        self._model = model
        self.asked_for: Callable[[ir.Model, Sequence[ir.Expr]], Proof] | None = None  # the search of --prove
        self._found: dict[frozenset[Measure], Proof] = {}
        self._allowances: dict[frozenset[Measure], float] = {}  # of the last search that was to cover these

    def covering(self, measures: Collection[Measure] = ()) -> Proof | None:
        """A known proof that the chain is stable, and that these measures are finite."""
        return next((proof for covered, proof in self._found.items() if covered.issuperset(measures)), None)

    def is_worth_a_search(self, measures: Collection[Measure], allowance: float) -> bool:
        """Whether a proof could cover these measures, none does, and no search has had nearly this much work."""
        if self.covering(measures) or any(measure.kind not in ("mean", "variance") for measure in measures):
            return False
        return allowance > _WORTH_A_NEW_TRY * self._allowances.get(frozenset(measures), 0.0)

    def search(self, measures: Collection[Measure], allowance: float) -> None:
        """Look for a proof that covers these measures. The search of --prove keeps to its own allowance."""
        from cosimla_dsl.proofs.search import find_proof  # late, since few runs need it

        self._allowances[frozenset(measures)] = allowance
        find = self.asked_for or partial(find_proof, allowance=allowance)
        with suppress(NoProof):
            self._found[frozenset(measures)] = find(self._model, [*map(_averaged, measures)])


def _averaged(measure: Measure) -> ir.Expr:
    """The function whose long-run mean has to be finite."""
    f = measure.node.args[0]
    return times(f, f) if measure.kind == "variance" else f
