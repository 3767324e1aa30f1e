"""A time average of f + Qh, where h is fitted to solve Poisson's equation (Henderson and Glynn 2002).

The long-run mean of Qh is 0 for any h with a finite mean, so a poor h costs time and never accuracy. Let one step take
the mean time T and earn F, and let D = (P − I)h be the mean change of h in it. D is costly, so it is evaluated only in
*snapshots*, a random choice of the steps. The estimate is

    (1 − γ) ΣF / ΣT over all steps  +  Σ(γF + D) / ΣT over the snapshots.

h = Σ θₖ φₖ comes from Galerkin's method on the first half of a pilot run, and γ from a regression on the second half.
The functions φ are those of `methods.bases`.
docs/how-it-works/mathematics.md and docs/how-it-works/control-variates.md say more, and have the formula for a `tavc`.

- `method`: the `Method`, which fits a control before each sample.
- `poisson`: Galerkin's method.
- `judging`: the regression on held-back batches.
- `fitting`: the pilot run, and the choice of the basis and of the gap between snapshots.
- `control`: which sums get a control, the functions h, and the walks that evaluate them.
- `solution`: turns the sums of those walks into batch means.
- `checks`: the error terms.
"""
