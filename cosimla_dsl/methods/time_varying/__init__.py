"""Linear algebra for a Markov chain whose rates depend on time.

The law p(t) solves the forward equations p' = p Q(t), on a finite set that follows the mass. Time passes in *stages*.
In one, Q is constant, and the propagators of `algebra.transient` serve with their proved bounds; or Q is interpolated
by a polynomial to nearly all its digits; or one rule fires, or one step of a dtmc is made.

With a **deadline**, one pass through the stages gives the answer, as in `methods.transient`.

With a **period**, the stages of one period make a linear map M. Mass that stops at a target starts again, so every
measure is a ratio of sums under the fixed point p = p M. That is found by iterative aggregation (Koury, McAllister and
Stewart, 1984) with Anderson's acceleration. A model on which time stops having an effect has any period from then on.

docs/reference/time.md says when each is used. The methods are in `deadlines` and `long_run`. They are built from:

- `frozen`: the model's rules and rewards at one instant.
- `stages`, `smooth`: a stretch of time with its states and its rates.
- `legs`: the stretches between the steps of time.
- `march`: a law on its way through the stages.
- `earnings`: what the rewards add up to on that way.
- `limits`: the accuracy to aim at, and the work to allow.
- `unending`: the way with no last time.
- `cycle`, `widening`: the fixed point of one period, on fixed sets and on growing ones.
- `aggregation`: the chain of a period's mean flows, which shows how far a law is from that point.
"""
