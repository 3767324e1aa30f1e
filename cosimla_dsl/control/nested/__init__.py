"""Conditions on measures that stand inside other measures, as in PRISM's `P=? [ F P>0.9 [ X a ] ]`.

Each is a set of states. The sets are found from the inside out on the whole reachable chain, as in the model checking
of PCTL and CSL, and put into the queries as tables. What is left is a plain run.
"""
