"""The search for the best values of some parameters, which `--minimise` and `--maximise` ask for.

`problem` reads the goal, `space` has the points, and `trials` solves and compares them. `strategy` decides which to
try: it takes its first points from `starts`, and improves them by `descent`. `account` tells the user what was done.
"""
