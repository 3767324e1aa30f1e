"""A time average of a model with clocks, less some *balances*: rewards whose long-run mean is 0 under any laws.

- A function φ of the state rises as much as it falls. So the sum over all rules of the change in φ, times the rule's
  `flow`, has the mean 0. A rule with a rate counts by that rate, so this is the noise of its firings, weighted by φ.
- A clock that is never thrown away runs for its mean time for each firing, which is Little's law. So its copies times
  their speed, less that mean times its `flow`, has the mean 0. This is the noise of the times that were drawn.

A pilot run fits each balance's weight by least squares. A poor weight costs time and never accuracy.

- `formulas`: the balances of a model.
- `fitting`: the program that adds them up, and the regression.
- `method`: the `Method`, and its check.
"""
