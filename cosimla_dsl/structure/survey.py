"""Short pilot runs to a deadline, and an estimate of how many states hold the mass of a sample."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.immutable import immutable
from cosimla_dsl.simulation.bundle import PathBundle, Timekeeping
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.work import charge

Observation = TypeVar("Observation")

SURVEY_TIMES = 8  # at which a survey observes its paths; more would show a brief peak, at a cost in proportion
_SIZING_PATHS, _SIZING_JUMPS = 256, 1024  # paths, and their jumps between two times: about a tenth of a second
_FLAG_VALUES = 3  # a variable that takes no more values than this has no tails for a projection to cover
_MOST_COVARIED = 200  # variables; the determinant of a larger covariance matrix costs more than its bound gains


@immutable
class Survey(Generic[Observation]):
    """The outcome of `survey`."""

    observations: list[Observation]  # one for each time that came before the fault
    fault: KernelFault | None  # what stopped the paths early, if anything did


def survey(
    compiled: CompiledModel,
    starts: Ints,
    times: Iterable[float],
    most_jumps: float,
    stream: tuple[int, ...],
    observe: Callable[[PathBundle, float], Observation],
    *,
    births: Floats | None = None,
    general: bool = True,
) -> Survey[Observation]:
    """Start a path in each state, move the paths to each of the times in turn, and call `observe(bundle, time)` there.

    The paths start at their `births`, or at time 0. Between two observations a path makes at most `most_jumps` jumps,
    so it may lag behind; repeat a time to observe it on the way there. `observe` must copy any array of the swarm that
    it keeps. A fault in the model ends the survey, and is returned. The work is charged to the run's budget.

    Without `general`, the paths take the model's vectorised step, which is faster but has to be compiled.
    """
    bundle = PathBundle(compiled.program, Timekeeping.of(compiled), stream, general)
    bundle.start(starts, np.zeros(len(starts)) if births is None else births)
    observations, fault = [], None
    try:
        for time in times:
            bundle.move(time, int(most_jumps))
            observations.append(observe(bundle, time))
    except KernelFault as error:
        fault = error
    charge(bundle.steps * compiled.program.step_work)
    return Survey(observations, fault)


def projection_size(compiled: CompiledModel, deadline: float, stream: tuple[int, ...]) -> float:
    """Estimate how many states a finite state projection needs at once, at the worst time up to the deadline.

    That is the number of typical states, doubled for the tails of each variable that is more than a flag.
    A fault is ignored here, since whichever method is chosen will meet it too.
    """

    def size(bundle: PathBundle, _: float) -> float:
        states = bundle.paths.states
        with_tails = sum(len(np.unique(values)) > _FLAG_VALUES for values in states.T)
        return typical_count(states, np.log(2) * with_tails)

    starts = np.tile(np.array(compiled.model.initial, np.int64), (_SIZING_PATHS, 1))
    times = Timekeeping.of(compiled).spaced(deadline, SURVEY_TIMES)
    return max(survey(compiled, starts, times, _SIZING_JUMPS, stream, size).observations, default=1.0)


def typical_count(sample: Ints, log_factor: float = 0.0) -> float:
    """Estimate how many states hold most of the mass of the law behind a sample, which is by state and variable.

    The estimate is the size of the typical set, exp(H), times exp(`log_factor`). For the entropy H it takes the lesser
    of two upper bounds: the sum of the marginal entropies, and the entropy of a normal law with the same covariance.
    """
    count, width = sample.shape
    entropy = -log_marginals(sample).mean(axis=0).sum()
    if count > 1 and width <= _MOST_COVARIED:
        # Uniform noise on a unit cube, of variance 1/12, turns the entropy of a lattice law into a differential one.
        covariance = np.atleast_2d(np.cov(sample.T.astype(float))) + np.eye(width) / 12
        entropy = min(entropy, 0.5 * np.linalg.slogdet(2 * np.pi * np.e * covariance)[1])
    return float(np.exp(min(entropy + log_factor, 700)))  # exp(710) overflows


def log_marginals(sample: Ints) -> Floats:
    """Return, by state and variable, the logarithm of the share of the sample in which the variable has that value."""
    tallies = [np.unique(values, return_inverse=True, return_counts=True) for values in sample.T]
    return np.log(np.column_stack([counts[places] for _, places, counts in tallies]) / len(sample))
