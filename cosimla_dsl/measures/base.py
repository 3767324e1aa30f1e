"""What every measure declares and provides."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from enum import Flag, auto
from typing import Any, ClassVar

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.sums import Horizon, Sum
from cosimla_dsl.inference.law import Law
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.inference.solution import Column
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir import signatures
from cosimla_dsl.ir.intervals import ANY, Interval
from cosimla_dsl.ir.ranges import Box

KINDS: dict[str, type[Measure]] = {}
NOT_NEGATIVE = 0.0, math.inf
_OUTWARD = 2.0**-50  # a computed bound is moved out by this share, for its own rounding


class Need(Flag):
    """What a problem needs of a method. A method lists in `serves` the needs that it meets."""

    # The needs of a measure.
    AVERAGES = auto()  # the long-run averages of its sums
    SPREAD = auto()  # those of a function and its square, from which the square of a mean is taken away
    OCCUPATION = auto()  # how the time is shared among the values of an expression
    FIRST_PASSAGE = auto()  # the sums of a path up to a target
    VARIANCE_CONSTANT = auto()  # the second moment of the solution of Poisson's equation
    PATH_ENDS = auto()  # where each path starts and ends, for any linear system
    DURATIONS = auto()  # how long each path lasts, together with where it ends
    SCORES = auto()  # likelihood ratios, which need regenerations that no parameter moves
    DEADLINE = auto()  # the law at a time
    SOJOURNS = auto()  # single jobs are followed through their places
    TIME_AVERAGES = AVERAGES | SPREAD | OCCUPATION
    LONG_RUN = TIME_AVERAGES | FIRST_PASSAGE | VARIANCE_CONSTANT | PATH_ENDS | DURATIONS | SCORES

    # The needs of a model, or of the options.
    SEVERAL_STARTS = auto()  # the answers from many states, in one solve
    CLOCKS = auto()  # clocks of any law are simulated, so there are no exact rows
    CLONES = auto()  # paths are cloned towards rare events
    TILTS = auto()  # importance sampling
    CYCLES = auto()  # regenerative cycles, for --low-bias
    ONE_PATH = auto()  # --allocation path


class Measure(ABC):
    """Says what a path adds up, and computes its value from those sums. It knows no method."""

    kind: ClassVar[str]  # its name in a query
    needs: ClassVar[Need] = Need.PATH_ENDS
    forgets_start: ClassVar[bool] = False  # its value is the same from every start, if there is one closed class
    allows_clocks: ClassVar[bool] = False  # it is defined, and can be computed, for times of any law
    reward_power: ClassVar[int | None] = 1  # the power of its reward that it averages; None if time plays no part
    time_power = 1  # the power of the length of a path that it averages, for a constant reward
    horizon = Horizon()
    observables: tuple[Observable, ...] = ()  # what it reads, if it has a deadline
    sums: tuple[Sum, ...] = ()
    labels: tuple[ir.Expr, ...] = ()  # if any, it is the law of these expressions, and not a number
    start: int | None = None  # if its method has several starts, the number of its own
    places: Ints  # and the number there of each start that was asked for

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls
            signatures.MEASURES.setdefault(signatures.FUNCTIONS.get(cls.kind, cls.kind), signatures.OF_A_REWARD)

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        self.node = node
        self.leaf = node  # its place in the queries; `node` may be in terms of a slice of the model

    @abstractmethod
    def solve(self, solution: Any) -> Value:
        """The value, from a `Solution`. With the need PATH_ENDS, that is a `FiniteChain`."""

    def at_end(self, box: Box) -> Interval | None:
        """What a path that stops in this box can add, if the way there does not matter; and else None."""
        return None

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        """Proved bounds on its value, from any start, for a chain that stays in the box. They may be infinite."""
        return ANY

    def law(self, solution: Any, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        """The law of its labels, as the user gets it. They have this number in the request."""
        raise NotImplementedError

    def by_start(self, chain: Any) -> Column | None:
        """Return the measure from all of `chain.starts` at once, or None if each start needs a solve of its own."""
        return None


def scaled(ends: Interval, time: float) -> Interval:
    """Bounds on what a reward that stays within `ends` adds up to in this time, which may be infinite."""
    low, high = (end * time if end and time else 0.0 for end in ends)
    return low * (1 - math.copysign(_OUTWARD, low)), high * (1 + math.copysign(_OUTWARD, high))
