"""What is learnt by solving again on parts of the sample: the bias, and the interval by sectioning."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.control.queries import query_values
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.inference.interval import sectioning_stderr
from cosimla_dsl.methods.base import Method
from cosimla_dsl.options import Options

_CROWDED = 0.02  # below this the bias is under about a seventh of the standard error


def resample(
    model: ir.Model, methods: Sequence[Method], estimates: list[QueryEstimate], options: Options, noisy: list[bool]
) -> list[QueryEstimate]:
    """The estimates with their bias taken out, and with intervals by sectioning if those are asked for.

    Only the estimates that are `noisy` are worth it. If none changes, the same list comes back.
    """

    def solve(sections: int, weigh: Callable[[Ints], Floats]) -> Floats:
        """The queries' values when the cells of each section are weighted by its number."""
        solutions = [method.solve(weigh(method.sections_of(sections)).astype(float)) for method in methods]
        return np.array([float(value.data) for value in query_values(model, methods, solutions)])

    def by_section(sections: int) -> Floats:
        return np.array([solve(sections, partial(np.equal, number)) for number in range(sections)])

    varying = [estimate for estimate, worth in zip(estimates, noisy, strict=True) if worth and _varies(estimate)]
    if not varying:
        return estimates
    values, changed = np.array([estimate.value for estimate in estimates]), estimates
    crowded = any(estimate.noise.crowding > _CROWDED for estimate in varying)
    if (biases := methods[0].biases(values, solve)) is not None:
        changed = [_less(estimate, bias) for estimate, bias in zip(changed, biases, strict=True)]
    elif crowded and any(len(method.costs) > 2 for method in methods):
        biases = by_section(2).mean(axis=0) - values  # a bias of order 1 / paths is twice as large in each half
        changed = [_less(estimate, bias, rough=True) for estimate, bias in zip(changed, biases, strict=True)]
    if options.interval == "sectioning":
        deviations = by_section(min(method.section_count for method in methods)) - values
        changed = [_sectioned(estimate, column) for estimate, column in zip(changed, deviations.T, strict=True)]
    if changed is estimates:
        return estimates
    return [new if _varies(old) else old for new, old in zip(changed, estimates, strict=True)]


def _varies(estimate: QueryEstimate) -> bool:
    """Whether the estimate is a finite number that differs from one part of the sample to another."""
    return estimate.noisy and estimate.noise.stderr > 0 and not estimate.law and math.isfinite(estimate.value)


def _less(estimate: QueryEstimate, bias: float, rough: bool = False) -> QueryEstimate:
    """The estimate less its bias. A `rough` correction also widens the interval."""
    return replace(estimate, value=estimate.value - bias, bias=float(bias) * rough) if math.isfinite(bias) else estimate


def _sectioned(estimate: QueryEstimate, deviations: Floats) -> QueryEstimate:
    """Student's t on the sections' deviations from the whole estimate."""
    stderr = float(sectioning_stderr(deviations))
    noise = replace(estimate.noise, stderr=stderr if math.isfinite(stderr) else math.inf, freedom=len(deviations) - 1)
    return replace(estimate, noise=noise)
