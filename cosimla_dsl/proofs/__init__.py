"""Proofs that a chain is stable, by Lyapunov functions that are found from its rules and checked exactly."""

from cosimla_dsl import ir
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.ranges import Box


class NoProof(Exception):
    """No proof was found. The message says why, in the user's words."""


@immutable(eq=False)
class Proof:
    """A Lyapunov function V that has passed the exact check, which alone makes one.

    With Q for the generator, or for P − I in a dtmc: QV ≤ −(1 + |f|) for each of the `rewards` f, and QV ≤ −1, in every
    state of `box` where `outside` holds. C, the set of the other states of `box`, is finite. The chain cannot explode.
    """

    function: ir.Expr  # V, which is not negative anywhere in `box`
    outside: ir.Expr
    box: Box  # holds every reachable state. Outside C, no rule leaves it or has a fault
    core: Box  # a finite box that holds C
    rewards: tuple[ir.Expr, ...]
    function_text: str  # in the language's syntax, with the very numbers that were checked
    outside_text: str
