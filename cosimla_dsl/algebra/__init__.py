"""The reduced chain and its solvers. Nothing here knows of models."""

from cosimla_dsl.algebra.reduced_chain import Precedent, ReducedChain
from cosimla_dsl.algebra.solution import Solution

__all__ = ["Precedent", "ReducedChain", "Solution"]
