"""Runs a model's kernels: owns their memory, enumerates states, and simulates paths on threads or a cluster.

- `compiled` pairs a model with its kernels, `workspace` holds their memory, and `faults` words their failures.
- `space` enumerates states with their exact rows, on two cores with `drafting`.
- `walks` runs paths for a number of steps, and `bundle` runs them to a time. `accumulators` and `usage` hold their
  sums.
- `pool` runs tasks in parallel, `streams` names their random streams, and `budget` and `wall_clock` limit the work.
"""
