"""From a solution to an answer with an interval, whatever the method.

`solution` says what a method offers to the measures. `tape` finds how each part of a sample bears on a result, and
`interval` turns that into a confidence interval. `error_terms` and `estimate` hold all parts of the error.
"""
