"""Searches for a Lyapunov function."""

from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.proofs import NoProof, Proof

ALLOWANCE = 5e9  # of work, which is about five seconds


def find_proof(model: ir.Model, rewards: Sequence[ir.Expr] = (), allowance: float = ALLOWANCE) -> Proof:
    """A proof that the chain is stable, and that these rewards have finite means. Raises `NoProof` if none is found."""
    raise NoProof("no Lyapunov function was found")
