"""Derivatives of measures with a deadline, by the parameters of the model.

**Solved**, they come from the adjoint of the forward equations. Let p(s) be the law, u(s) the reward that is still to
come, f the reward that accrues, and g that at the deadline t. With a prime for the derivative by a parameter,

    V′ = ∫ p(s) (Q′ u(s) + f′) ds + p(t) g′ + t′ p(t) (Q g + f + ∂g/∂t).

One pass forward and one backward give ∫ p_i (u_j − u_i) for every move, and so serve all parameters. Time is cut into
*slabs*, in which the rates are constant, on one finite set of states. A smooth rate is held at its value in the middle
of each slab. The error of that, and of implicit steps, is removed by extrapolation (Bulirsch and Stoer, 1966).

**Simulated**, they come from likelihood ratios (Glynn, 1990): V′ = E[(F − c) S + F′], where F is a path's reward, S its
score, and c any constant. It is taken near the mean of F.

- `slabs`: a slab, and the rates in it with their derivatives.
- `chains`: the slabs and the rewards of a model, with or without `time`.
- `gradient`: the way backward.
- `adjoint_pass`: the growth of the set, the way forward, and the errors.
- `solved`, `paths`: the methods.
"""
