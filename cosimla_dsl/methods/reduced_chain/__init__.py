"""Long-run measures from a finite semi-Markov chain, the reduced chain, whose rows are exact or estimated from paths.

Row x holds the law P(x, ·) of the next row, the mean time t(x) until then, and the mean reward r(x) on the way. An
exact row is one step of the model, from a state of the truncation set A. An estimated row is the average over paths
from x until they enter the regeneration set K. If ν is the stationary law of P, the long-run mean of the reward is

    α = ν·r / ν·t.

The other measures solve linear systems in I − P. The estimators differ only in which rows there are:

    estimator    exact rows                  estimated rows                 source
    exact        every state                 none
    truncation   A; exits go to the start    none                           Zheng, Infanger and Glynn 2022, eq. 6
    cosimla      A                           the states one step outside A  Glynn and Zheng 2023, §3
    semi-regen   none                        K                              Calvin, Glynn and Nakayama 2006, §3
    regen        none                        one return state               Glynn 2006, §3
    splitting    none                        a randomised regeneration      Andradóttir, Calvin and Glynn 1995

docs/how-it-works/mathematics.md has each measure's formula, the intervals and the full references.

What all estimators share, in the order of a run:

    method.py      `ReducedChainMethod`, which carries out the protocol for any design
    design.py      `Design`: which rows there are, and where paths start and end
    sample.py      the paths so far, as sums in independent cells
    paths.py       one task of simulation
    long_paths.py  runs the tasks, and deals with a path that does not come back
    rows.py        P, t and r from the exact rows and the sample, and each cell's influence on a result
    chain.py       `ChainSolution`: the linear systems that the measures solve, and the long-run law
    checks/        the error terms that only a reduced chain has

The estimators, each of which makes a design:

    exact.py       `exact`, and the test of whether a chain is small enough for it
    cosimla.py     `cosimla`, its original form with one pooled row, and `truncation`
    semi_regen.py  `semi-regen` and `regen`
    splitting.py   `splitting`
    low_bias.py    `--low-bias`, for the estimators whose paths are regenerative cycles

Their sets:

    sets.py        enumerates a set that the model gives, and probes the state space
    growth.py      chooses A where the model gives none, and grows it
    exits.py       does without paths from some or all of A's exits
    leak.py        what leaves a closed-off A, and whether it escapes
    matrix.py      the matrix on A, for users
"""
