"""RESTART multilevel splitting, for rare events and for rare switches between modes.

A *level* is a function of the state that rises towards the event. Threshold k is the value that the level reaches with
a long-run probability of about 2^-k. A path that passes a threshold gets a clone, which lives until it falls below that
threshold again; a *main path* has no such floor. With F a step's reward and T its time, a long-run mean is

    Σ 2^-k F / Σ 2^-k T,   over the steps of all main paths and clones, where k is the path's threshold.

Both sums are unbiased for any level and any thresholds. Each mode of the chain is a *basin* with main paths of its own.
The rates at which they enter other modes make a small chain, whose stationary law weights the basins. For `total` and
`reach` the denominator is the weighted number of endings. The interval comes from batch means of the jackknife's
pseudo-values. docs/how-it-works/mathematics.md and docs/how-it-works/multilevel.md say more.

- `method`: the `Method`, which plans and extends the sample.
- `design`: the pilot runs that choose the basins and their thresholds.
- `modes`: the chain's modes, the core of each, and the levels between them.
- `basins`: a basin, plain paths in it, and its relaxation time.
- `ensembles`: the weighted ensemble that places the thresholds of one level.
- `splitting`: the main paths of one basin, and the task that runs them with their clones.
- `kernel`: the compiled loops.
- `solution`: joins the basins' tallies into batch means.
- `missed_routes`: the ways to an event that splitting does not make common.
- `checks`: the error terms.
"""
