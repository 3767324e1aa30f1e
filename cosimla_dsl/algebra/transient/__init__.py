"""The action of the matrix exponential of a finite chain: a law moved forward in time, or a reward moved backward.

`propagate` does it by uniformisation (`stepping`), by repeated squaring (`squaring`), by implicit steps (`implicit`),
by a bound on the decay of a settled law (`settled`), or for an infinite time by a linear solve (`absorption`).
"""
