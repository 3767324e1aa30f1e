"""The proofs of stability that are known for one model, and the searches for them."""

from collections.abc import Sequence
from contextlib import suppress

from cosimla_dsl import ir
from cosimla_dsl.proofs import NoProof, Proof

_WORTH_A_NEW_TRY = 4  # times the allowance of a search that has failed; all the tries then cost little over the last


class Proofs:
    """Remembers what each search has found, so that none is made twice."""

    def __init__(self, model: ir.Model) -> None:
        self._model = model
        self.found: list[Proof] = []
        self._allowances: dict[frozenset[ir.Expr], float] = {}  # of the last search for these rewards

    def covering(self, rewards: Sequence[ir.Expr] = ()) -> Proof | None:
        """A known proof that the chain is stable, and that these rewards have finite means."""
        return next((proof for proof in self.found if set(rewards) <= set(proof.rewards)), None)

    def is_worth_a_search(self, rewards: Sequence[ir.Expr], allowance: float) -> bool:
        """Whether no proof covers these rewards, and no search for one has had nearly this much work."""
        tried = self._allowances.get(frozenset(rewards), 0.0)
        return not self.covering(rewards) and allowance > _WORTH_A_NEW_TRY * tried

    def search(self, rewards: Sequence[ir.Expr], allowance: float) -> None:
        from cosimla_dsl.proofs.search import find_proof  # late, since it imports SciPy's linear programming

        self._allowances[frozenset(rewards)] = allowance
        with suppress(NoProof):
            self.found.append(find_proof(self._model, rewards, allowance))
