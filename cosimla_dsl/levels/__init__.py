"""The long run of a chain with one unbounded variable, from a few hundred states and a proof that no others matter.

The unbounded variable is the *level*, and the values of all others are the *phase*. A is the set of the states up to a
top level. The *cut chain* lives on A, and a move that would go above the top ends at the top.

Let α be the cut chain's mean of f, and let h solve its Poisson equation, Q̃h = α − f. Extend h by giving each state the
value at the top in its phase. Every stationary law π of the whole chain has π(Qh) = 0, and f − α + Qh is 0 on A. So

    |π(f) − α| ≤ π(|f| + |α| + 2 q max|h|; outside A),

where q is the rate of leaving a state. A Lyapunov function bounds the right side (Glynn and Zeevi 2008, "Bounding
stationary expectations of Markov processes"). Its drift is checked for all states above the top at once, by interval
arithmetic. That leaves no room for another mode, an escape or a heavy tail, so no pilot run, scout or kernel is needed.

    cut.py         the states of A and the moves from them
    beyond.py      what the rules say of all states above the top
    stationary.py  the cut chain's law, and the errors of its means

Whatever cannot be shown raises `Unproved`, and is left to the general methods. So are a model's faults.
"""


class Unproved(Exception):
    """The chain is not of this form, or the bound cannot be established."""
