"""The work of each part of a solve, in the unit of `cosimla_dsl.work`.

Each is fitted to chains of one to twenty dimensions and up to some millions of states, and is right to a factor of 2.
"""

# To build a chain from its rows, find its classes, and pass over its vectors outside the solver.
CHAIN_PER_STATE, CHAIN_PER_MOVE = 200.0, 25.0
ORDERING_PER_MOVE = 5.0  # for each halving of the graph
PLAN_PER_MOVE = 30.0
ELIMINATION_PER_STATE, ELIMINATION_PER_FLOP = 100.0, 0.05
EXTENDED_RANGE = 20.0  # the factor by which numbers of extended range are slower than floating point
SUBSTITUTION_PER_STATE, SUBSTITUTION_PER_FACTOR = 50.0, 1.5
SWEEP_PER_STATE, SWEEP_PER_MOVE = 6.0, 2.0  # for one pass of any iteration over the matrix
SET_UP_SWEEPS = 8  # the work, in sweeps, to split an operator into its triangles or to lump its states


def sweep(states: int, moves: int) -> float:
    return SWEEP_PER_STATE * states + SWEEP_PER_MOVE * moves


def elimination(states: int, flops: float) -> float:
    return ELIMINATION_PER_STATE * states + ELIMINATION_PER_FLOP * flops


def substitution(states: int, factors: int) -> float:
    return SUBSTITUTION_PER_STATE * states + SUBSTITUTION_PER_FACTOR * factors
