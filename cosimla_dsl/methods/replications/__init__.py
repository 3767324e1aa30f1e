"""Independent paths from the initial state, each of a fixed time 2T, for a chain in which no state recurs.

The first half of a path is its *head*, and the second its *tail*. If the chain has forgotten its start by the time T,
but for the closed class in which it has ended, then up to terms that vanish exponentially in T

    mean(f)        is E ∫ f over the tail, divided by T,
    bias(f)        is E ∫ (f − mean) over the head,
    derivative     is E ∫ (f′ + (f − mean) S) over the tail, divided by T, where S is the path's score so far,
    discounted(f)  is E ∫ exp(−r t) f over the path, plus the tail's mean for all the time that is left.

With a target or a discount, a derivative is the sum of r′ + r S over the path, where r is what a step earns, and S the
score of the jumps before it together with the derivative of the logarithm of their discount.

Each closed class is weighted by the share of paths that end in it. The paths are independent and have one start, so
whether their law still changes can be tested with the whole sample. T is doubled until it does not.

- `method`: the `Method`, which chooses T.
- `discounts`: whether paths use up a discount, or have to settle.
- `kernel`: the compiled loop, which adds up a path's sums in windows of time.
- `paths`: one task's paths, and what is kept of them.
- `solution`: the means over the paths, and their spread.
- `formulas`: each measure in terms of those means.
- `checks`: the error terms.
"""
