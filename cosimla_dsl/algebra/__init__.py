"""Linear algebra on finite chains. Nothing here knows of models.

`ReducedChain` solves linear systems in a chain's operator B, by `direct` elimination or by an `iterative` method, and
bounds their errors. `transient` computes the action of the matrix exponential.
"""

from cosimla_dsl.algebra.reduced_chain import Precedent, ReducedChain
from cosimla_dsl.algebra.solution import LinearSolution

__all__ = ["LinearSolution", "Precedent", "ReducedChain"]
