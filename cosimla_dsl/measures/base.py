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
from cosimla_dsl.inference.solution import Column
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir import signatures

KINDS: dict[str, type[Measure]] = {}


class Need(Flag):
    """What a measure needs of an estimator."""

    AVERAGES = auto()  # the long-run averages of its sums
    OCCUPATION = auto()  # how the time is shared among the values of an expression
    PATH_ENDS = auto()  # where paths start and end, for Poisson's equation and hitting times
    SCORES = auto()  # likelihood ratios, which need regenerations that no parameter moves
    DEADLINE = auto()  # the law at a time
    ALL = AVERAGES | OCCUPATION | PATH_ENDS | SCORES  # of the long run


class Measure(ABC):
    """Says what a path adds up, and computes its value from those sums. It knows no estimator."""

    kind: ClassVar[str]  # its name in a query
    needs: ClassVar[Need] = Need.PATH_ENDS
    forgets_start: ClassVar[bool] = False  # its value is the same from every start, if there is one closed class
    horizon = Horizon()
    sums: tuple[Sum, ...] = ()
    labels: tuple[ir.Expr, ...] = ()  # if any, it is the law of these expressions, and not a number
    start: int | None = None  # if its analysis has several starts, the number of its own
    places: Ints  # and the number there of each start that was asked for
    bounds = (-math.inf, math.inf)  # of its value, whatever the chain

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls
            signatures.MEASURES.setdefault(cls.kind.split()[0], signatures.OF_A_REWARD)

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        self.node = node
        self.leaf = node  # its place in the queries; `node` may be in terms of a slice of the model

    @abstractmethod
    def solve(self, solution: Any) -> Value:
        """The value, from a `Solution`. With the need PATH_ENDS, that is a `Chain`."""

    def law(self, solution: Any, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        """The law of its labels, as the user gets it. They have this number in the request."""
        raise NotImplementedError

    def by_start(self, chain: Any) -> Column | None:
        """Its values from all of `chain.starts`, if it has a faster way than to solve for each in turn."""
        return None
