"""What every estimator declares and provides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.designer import Designer
from cosimla_dsl.methods.reduced_chain.method import ChainAnalysis
from cosimla_dsl.options import CHOICES, Options

ESTIMATORS: dict[str, type[Estimator]] = {}


class Estimator:
    """A choice of `--estimator`. A class with a `name` of its own registers itself."""

    name: str
    serves: ClassVar[Need] = Need.ALL
    refusal: ClassVar[str] = "--estimator {name} cannot give a `{kind}`"  # for a measure that needs more
    allocations: ClassVar[tuple[str, ...]] = ("equal", "optimal", "path")
    takes_tilts: ClassVar[bool] = True
    has_cycles: ClassVar[bool] = False
    shares_starts: ClassVar[bool] = False  # one analysis can answer from several starts
    runs_clocks: ClassVar[bool] = False  # it needs no exact rows, and can simulate any clocks
    prefers_rows: ClassVar[bool] = False  # but takes those rows where there are any

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            ESTIMATORS[cls.name] = cls
            CHOICES["estimator"] = tuple(dict.fromkeys([*CHOICES["estimator"], cls.name]))

    @classmethod
    def can_give(cls, measure: Measure) -> bool:
        return measure.needs in cls.serves

    @classmethod
    def settle(cls, options: Options) -> Options:
        """Fill in or refuse the options that only this estimator has a view on."""
        return options

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> Analysis:
        raise NotImplementedError

    @classmethod
    def start_all(cls, context: Context, measures: Sequence[Measure]) -> list[Analysis]:
        """Analyses that between them answer the measures."""
        return [cls.start(context, measures)]

    @classmethod
    def start_timed(cls, context: Context, measures: Sequence[Measure]) -> list[Analysis]:
        """The same for measures with a deadline, if it serves those."""
        raise NotImplementedError


class ChainEstimator(Estimator, Designer):
    """An estimator that lays out the rows of a reduced chain."""

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> Analysis:
        return ChainAnalysis(cls(context), measures)
