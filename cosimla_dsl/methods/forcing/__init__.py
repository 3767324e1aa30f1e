"""Forced firings, for an event that is a few very unlikely firings away. Users know it as `multilevel`.

A *trial* is one plain path, the *main path*, with all its clones. Each path has an *importance* I >= 1, which is a
function of its past, and the weight 1 / I. While a path stays in a state, a rule would fire with the hazard h(t). If
that firing would raise the importance to I', then clones that have made it are born at the rate

    h(t) (I' / I − 1).

So their number follows from the rule's cumulative hazard over the stay, its *exposure*, however small that is. The
exposure of a fixed time is the chance that nothing comes first. Each clone gets a *floor*, uniform between I and I',
and lives until its importance falls to that. Every history then has I times its probability in paths, on average, so
weighted sums are unbiased for any importance. This is RESTART with a continuum of thresholds, in which the clones
are born from a firing's compensator and need not wait for the firing itself.

States are sorted into *bins*. Pilot trials find the bins and the exposures between them, which make a Markov chain.
A bin's importance is in proportion to what a path from it adds in that chain before it is back in a common bin.
A path is also split at *checkpoints*, where a clock that seldom runs, such as a repair, has lasted unusually long.

- `takeover`: which measures get forced firings.
- `method`: the two `Method`s, with a deadline and without.
- `problem`: the rewards, the stretches of time and the goals of a group of measures.
- `binning`: the ways to sort states into bins.
- `learning`: the pilot trials, and the importance of each bin.
- `trials`: the task that runs a batch of trials.
- `solution`: from the trials of a measure with no deadline to its value.
- `records`, `clocks`, `bins`, `kernel`: the compiled loops and their memory.
"""
