"""Quantiles, each found by a few runs that ask for chances at thresholds ever nearer to it.

Every method and every check therefore serves them. The interval of a quantile holds all the values that the intervals
of those chances leave open.
"""
