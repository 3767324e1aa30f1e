"""Means and variances from moment equations that close. Nothing is compiled, enumerated or simulated.

Let Q be the generator, which in a dtmc is P − I. If Q maps some monomials φ of the state into their own span, so that
Qφ = Aφ, then y(t) = E φ(X_t) solves y' = Ay. That is so for any network of reactions of the first order.

- `expansion` and `draws` turn expressions and draws into `polynomials`, whose coefficients are exact fractions.
- `jumps` does so for whole rules, and `slacks` gives a difference such as N − a − b a count of its own.
- `generator` applies Q to them, and finds the monomials that a reward needs.
- `validity` proves that the rules have no fault, and that y' = Ay does hold; `signs` and `caps` have its inequalities.
- `stability` proves that the limit of y is the long-run mean, by `linear_lyapunov` or `polynomial_lyapunov`.
- `long_run` finds that limit, by `elimination` or `refinement`.
- `deadlines` gives y(t), by `exponential`; or for the variances of a large network, by `covariance`.
- `answers` does all that for the measures of a run, which `method` then holds; and `course` for a time course.
- Where `time` changes the rules in steps, `answers_in_time` writes out their `stages`, and solves them `piecewise`.
- `balls` are arrays with bounds on their errors, in which every deadline is solved.

A *count* is a variable that enters by its powers, and a *phase* one with a few values, which enters by indicators.
A *reading* of a model says which variables are phases, and which slacks there are. Several are tried in turn.

Whatever cannot be shown raises `NotClosed`, and is left to the other methods.
"""

# The measures that it gives, with those that need the fewest equations first.
KINDS = "mean", "discounted", "bias", "mean at", "total within", "variance", "variance at", "tavc"


class NotClosed(Exception):
    """The moment equations do not close, or they cannot be shown to give the answer."""
