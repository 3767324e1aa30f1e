"""The functions of the state from which control variates are built, with a deadline or without.

- `functions`: which functions φ to try, as nested bases.
- `basis`: a basis, and φ and its mean change in one step, (P − I)φ, in given states. `kernel` has the compiled loop.
- `floor`: the error term for states in which a control has not been seen.
"""
