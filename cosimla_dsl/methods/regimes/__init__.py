"""Forced firings without a deadline: for floods, and for slow switches between regimes.

A rule is *slow* in a state where its chance is tiny. In the *calm chain*, a slow rule fires and changes nothing. A
*regime* is a closed class of that chain. Long calm paths in regime b, with the clones of `restart`, give its sums F_b
for one step, and its *hazard* h_b: the chance in one step that a slow rule fires.

An *excursion* begins with a forced firing in a state of the regime, and ends when the path has settled in a regime
again, or is at the target. It follows the calm chain too. The weight that slow rules would take from it on the way goes
to the next *generation* of forced firings. With G_b the mean sums of an excursion and P_bc its chance of ending in c,

    the sums of the whole chain are Σ ν_b (F_b + h_b G_b),   where ν is the stationary law of the rates h_b P_bc.

With a target there is one more node, the initial state, to which each ending leads.
docs/how-it-works/multilevel.md says more.

- `slow_rules`: which rules are slow, and the calm chain.
- `firing`: forces one firing.
- `regime`: one regime, and what the rules prove of it.
- `excursions`: the task that follows weighted excursions, generation by generation.
- `frontier`: the splitting of excursions that come nearer to a rare event.
- `discovery`: the pilot runs that find the regimes.
- `design`: the thresholds of the calm paths, and the plan of the excursions.
- `method`: the `Method`.
- `solution`: joins the two samples.
- `checks`: the error terms.
"""
