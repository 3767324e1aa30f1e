"""Rewrites a model that depends on `time` as one that does not, so that every kernel can run it.

In continuous time, the time axis is cut into *pieces*. Within a piece every step function is constant, and every smooth
function has known bounds. One more variable counts the pieces, and a clock with fixed times moves it on. A smooth rate
is simulated by thinning (Lewis and Shedler, 1979). In a dtmc, the variable simply counts the steps.

- `enclosures`: bounds on an expression over many stretches of time at once.
- `steps`: the times at which the step functions change.
- `bisection`: the further cuts that smooth functions need.
- `pieces`: the table of pieces.
- `ceilings`: a bound on a rate over a piece, as a function of the state.
- `stopping`: the states in which time need not go on.
- `clocked`, `counted`: the rewritten model, in continuous and in discrete time.
- `lowering`: what each measure needs of all this, and which measures have no meaning.
"""
