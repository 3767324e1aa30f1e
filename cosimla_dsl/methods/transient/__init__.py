"""Measures with a deadline: E f(X_t) and E ∫₀ᵗ f(X_s) ds, for a function f of the state.

**Finite state projection** (Munsky and Khammash, 2006) keeps a finite set A of states, and drops what leaves it. With
Q_A the generator restricted to A, the vector p(t) = p(0) exp(t Q_A) is a lower bound on the law of X_t, and the *lost*
probability is ε = 1 − Σ p(t). So Σ p(t) f is within ε sup |f| of the mean. The exponential comes from uniformisation,

    p(t) = Σ_k Poisson(k; λt) p(0) (I + Q_A / λ)^k,    where λ is at least the total rate of each state in A,

or from another propagator of `algebra.transient` if that is quicker. One *pass* goes from time 0 to the last deadline.
Its *leak* is the probability that it may lose.

**Paths** take over where A cannot grow enough. They start in the states and at the times at which the mass left A, so
E f(X_t) = Σ p(t) f + ε E[f(X_t) | the chain left A by t]. With an empty A, that is plain Monte Carlo.

**Weighted ensembles** (Huber and Kim, 1996) resample weighted paths at short intervals, to reach a rare event.

docs/reference/deadlines.md says when each is used. The methods are in:

- `forward`: the projection from one start, which hands over to paths if it must.
- `backward`: the projection from many starts at once, by exp(t Q_A) f.
- `paths`: independent paths.
- `controlled`: independent paths with a control variate.
- `course`: independent paths that give every variable's mean and variance at many times.
- `ensembles`: weighted ensembles.

They are built from:

- `base`: what all of them share.
- `projection`: the set A with its rates.
- `growth`: the work that a pass may take, and when A grows and shrinks.
- `no_return`: a ceiling above which a growing population need not be followed.
- `hand_over`: whether paths are cheaper than a larger projection.
- `needs`: the work that paths need, by their pilot run.
- `forward_pass`: one pass of the law through time.
- `running_sums`: what a pass has added up so far.
- `exits`: where and when mass left A.
- `solution`: the exact part and the simulated part together, as the measures read them.
- `lost_probability`: the error term for ε.
"""
