"""Parameters from data, by maximum likelihood.

`unknowns.py` reads what is to be fitted, and `columns.py` and `reading.py` turn a table into `Observations`.
`likelihood.py` gives their log-likelihood and its gradient, which `surface.py` puts on the unbounded scales of
`scales.py`. `estimation.py` finds the maximum with `ascent.py`, and the intervals with `profiles.py`. `diagnosis.py`
words what is wrong with a fit, and `propagation.py` carries its uncertainty over to the queries.
"""
