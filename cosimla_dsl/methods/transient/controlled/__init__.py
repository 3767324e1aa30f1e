"""Independent paths to a deadline, less a martingale that cancels most of their noise.

For any function g(t, x), by Dynkin's formula,

    M = g(T, X_T) − g(0, X_0) − ∫₀ᵀ (∂ₜ + Q) g(t, X_t) dt

has the mean 0. If g(t, x) is E[f(X_T) | X_t = x], then f(X_T) − M is a constant. Here g = θ(t) · φ(x), with functions φ
from `methods.bases`, and θ continuous and linear between *knots*. The integrand, or *residual*, is nearly 0 if g fits.
So a few *snapshots* at random times estimate the integral well, and without bias. A poor g costs time, not accuracy.

Between two calls of the kernel, a path of a ctmc knows only its next state Y_t and its present total rate q_t. Y jumps
at the rate q_t, by the law P of one step. So the formula is used for Y, with q_t (P − I) g(t, Y_t) in the place of Qg.
In a dtmc, the next state at the time t − 1 is X_t itself, and the integral is a sum.

docs/how-it-works/control-variates.md says more.

- `method`: the `Method`, which keeps a control only if it pays.
- `misfit`: its error term.
- `fitting`: θ, from the backward equation over a pilot run.
- `control`: a fitted control, and the paths that evaluate it.
- `snapshots`: what is seen of paths at given times.
- `origins`: a sample of the snapshots, and the moves from them.
- `unseen`: how far the moves and the states that a sample has missed can shift the average.
- `hidden_rules`: a bound on the rules that switch on in few states, which that search may overlook.
"""
