"""The methods that solve for derivatives with a deadline."""

from collections.abc import Sequence
from typing import cast

from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.timed_derivative import Slope
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.deadline_slopes.adjoint_pass import AdjointPass
from cosimla_dsl.methods.deadline_slopes.paths import ScoredPaths, obstacle_to_paths
from cosimla_dsl.methods.time_varying.deadlines import VaryingProjection
from cosimla_dsl.methods.transient.base import TransientMethod
from cosimla_dsl.methods.transient.forward_pass import PassResult
from cosimla_dsl.methods.transient.paths import IndependentPaths


class AdjointProjection(VaryingProjection):
    """A finite state projection for derivatives. It raises `Unsolvable` if it cannot hold the mass.

    What the lost paths add to a derivative has no bound, so an answer is proved only if none is lost.
    """

    def _run_pass(self, context: Context, observables: Sequence[Observable], leak: float) -> PassResult:
        slopes = cast(Sequence[Slope], observables)
        self.follows_exits = context.options.estimator in ("auto", "cosimla") and not obstacle_to_paths(context, slopes)
        return AdjointPass(context, slopes, leak).run()

    def refine(self, remedy: Remedy) -> list[Method]:
        """A derivative of 0 can meet no relative goal, so it stops when less is lost than rounding hides."""
        solution = self.solve()
        tapes = (Tape.of(measure.solve(solution)) for measure in self.measures)
        if all(self.lost_error(solution, tape)[0] <= tape.solver_error for tape in tapes):
            return []
        return super().refine(remedy)

    def _paths_for(self, measures: Sequence[Measure]) -> IndependentPaths:
        return ScoredPaths(self.context, measures)


class Flat(TransientMethod):
    """Gives 0 for the derivatives in which their parameter has no part."""

    name = "exact"

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        self.readings = dict.fromkeys(self.observables, Reading())
        self.description = "the parameter has no effect"
