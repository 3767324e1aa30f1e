"""Folds the `now` rules into the others, so that a step and all the firings that follow it are one plain rule.

Before a step no `now` rule is enabled. `triggers` bounds how often the step can make each one fire, `plans` turns
those bounds into a fixed list of stages, and `composition` writes the state after them as expressions. Where the bounds
show no end, `sequences` follows the firings case by case, with the arithmetic of `linear`. No method then knows of
`now`, and no state in between is ever enumerated.
"""
