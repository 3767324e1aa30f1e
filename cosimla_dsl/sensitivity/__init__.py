"""Elasticities (p / X) dX/dp of the queries X by the parameters p. `study.sensitivity` tries the ways in turn.

- `smoothness`: which parameters a query has a derivative by.
- `balance`: which parameters would keep probabilities from adding up to 1.
- `adjoint`: all parameters from one backward solve, on a chain that can be solved.
- `jacobian`: the derivatives of the rates, which that solve weighs.
- `forward`: the elasticities as queries of `derivative`, for deadlines and simulation.
- `differences`: central differences of whole runs, for the measures that have no `derivative`.
"""
