"""What is wrong with a fit, in the user's words."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cosimla_dsl.arrays import Flags
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.ascent import FLAT
from cosimla_dsl.fitting.estimation import Estimation, Maximum
from cosimla_dsl.fitting.observations import Design, Observations
from cosimla_dsl.fitting.surface import Point

_SHARED = 0.01  # the least product of two parameters' parts in a flat direction that ties them together
_MOVED = 0.5  # the least change of a coordinate along a level profile that does the same
_COARSE = 0.01  # a larger error of the log-likelihood could move a fitted value by a tenth of its standard error
_MOST_LINES = 5  # of other impossible rows in a message


def warnings_on(maximum: Maximum) -> Iterator[str]:
    """Yield a warning for each thing that the data leave open, each bound that was met, and each other maximum."""
    labels, top = [each.label for each in maximum.surface.unknowns], maximum.summit.point
    for group in _groups(maximum):
        if len(group) > 1:
            yield (
                f"the data cannot tell {_listed(labels[index] for index in group)} apart: they can change together and "
                "fit as well, so their fitted values are one choice among many; fix one of them, or observe more"
            )
        else:
            yield from _alone(maximum, group[0])
    for rival in maximum.rivals[:1]:
        values = zip(maximum.surface.labels, maximum.surface.values(rival.place), strict=True)
        yield (
            f"the likelihood has another maximum, lower by only {max(top.value - rival.value, 0.0):.2f}, at "
            f"{', '.join(f'{label} = {value:.4g}' for label, value in values)}; the parameters' intervals leave it "
            "out, and a range in --fit can choose between the two"
        )
    if top.error > _COARSE:
        yield f"the log-likelihood could be computed only to within {top.error:.2g}, so the fit is rough"


def undetermined(maximum: Maximum) -> Flags:
    """Flag the parameters that lie on a flat direction or at a bound, where a standard error means nothing."""
    flags, fractions = np.zeros(len(maximum.marginals), bool), maximum.surface.fractions
    flags[[fractions.free[index] for group in _groups(maximum) for index in group]] = True
    for member in (member for simplex in fractions.simplices for member in simplex.members):
        flags[member] = maximum.marginals[member].is_level
    return flags


def _groups(maximum: Maximum) -> list[list[int]]:
    """The sets of parameters that can move, each set together, with no fall of the likelihood."""
    curvatures, axes = np.linalg.eigh(maximum.summit.information)
    flat = axes[:, np.abs(curvatures) < FLAT]
    linked = np.abs(flat @ flat.T) > _SHARED
    # Far along a profile, another parameter that has run to a bound may have moved by any amount, and to no effect.
    matters = np.abs(np.diag(maximum.summit.information)) >= FLAT
    for index, ends in enumerate(maximum.ends):
        for end in ends:
            if end.is_level:
                linked[index] |= matters & (np.abs(end.point.place - maximum.summit.point.place) > _MOVED)
                linked[index, index] = True
    linked |= linked.T
    for through in range(len(linked)):
        linked |= np.outer(linked[through], linked[through])
    groups = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked if row.any())
    return list(map(list, groups))


def _alone(maximum: Maximum, index: int) -> Iterator[str]:
    """Yield the warning on a parameter whose likelihood is level by itself."""
    unknown, (low, high) = maximum.surface.unknowns[index], maximum.ends[index]
    name = f"`{unknown.label}`"
    if np.isinf(low.coordinate) and np.isinf(high.coordinate):
        yield f"the data say next to nothing about {name}: any value fits about as well; leave it out of --fit"
    elif low.is_level or high.is_level:
        bound = unknown.low if low.is_level else unknown.high
        for members, total, _ in maximum.surface.fractions.simplices:
            if not low.is_level and maximum.surface.fractions.free[index] in members:
                name, bound = f"`{' + '.join(maximum.surface.labels[each] for each in sorted(members))}`", total
        if np.isinf(bound):
            where, way = ("minus infinity", "smaller") if low.is_level else ("infinity", "larger")
            yield f"{name} ran towards {where}: any {way} value fits as well, so only one end of its interval counts"
        else:
            yield f"{name} ran to its bound {bound:g}: no value inside its range fits the data better"


def not_converged(estimation: Estimation) -> str:
    """The warning on a search that has ended with no maximum."""
    opening = "the fit did not converge, so its values are only the best that were found, and have no intervals"
    if refusal := estimation.surface.last_refusal:
        return f"{opening}; it ran into values at which {refusal.message}; give a range in --fit that keeps them out"
    return f"{opening}; the likelihood may have a kink, or no maximum: try other starting values, or a range in --fit"


def no_start(tried: Sequence[Point], observations: Observations) -> CosimlaError:
    """The error for a fit in which no point that was tried had a likelihood."""
    by_point = [point.impossible for point in tried if point.impossible]
    if not by_point:
        return tried[0].refusal or CosimlaError("the data have no likelihood at the starting values, or near them")
    fewest = min(by_point, key=len)
    first, *others = sorted(fewest, key=lambda row: observations.lines[row])
    message = f"{observations.place(first)}: the model cannot produce this row"
    if observations.design is Design.PANEL:
        message += ", given the subject's earlier rows"
    if others:
        lines = ", ".join(str(observations.lines[row]) for row in others[:_MOST_LINES])
        more = f" and {len(rest):,} more" if (rest := others[_MOST_LINES:]) else ""
        message += f", nor {'those in lines' if others[1:] else 'that in line'} {lines}{more}"
    causes = {
        Design.LONG_RUN: "a state that the chain leaves for good has none in the long run",
        Design.AT_TIMES: "at time 0 the model is in its initial state",
        Design.PANEL: "a rule may be missing",
    }
    hint = f"it has no probability at the starting values, or at others far from them: {causes[observations.design]}"
    return CosimlaError(message, hint=hint)


def _listed(names: Iterable[str]) -> str:
    *others, last = (f"`{name}`" for name in names)
    return f"{', '.join(others)} and {last}"
