"""Time averages over long paths, for chains with too many states for exact rows.

With F a step's reward and T its time, the long-run mean of the reward is estimated by ΣF / ΣT over all steps after a
warm-up. The interval comes from the method of batch means, which `inference.batches` has.

- `batch_means`: the plain time average, and its check that the paths share one closed class.
- `control_variates`: the same average with a control variate, fitted to solve Poisson's equation.
- `balances`: the same average for a model with clocks, with controls that hold under any laws.
"""
