"""Fits θ(t) so that g nearly solves the backward equation, (∂ₜ + Q) g + r = 0, where r is a reward that is integrated.

At a deadline, θ is the regression of f on φ over the paths of a pilot run. From there it goes back piece by piece. In
each, its slope is the one that leaves the least variance in the residual, taken by the trapezoidal rule. If Qφ is
linear in φ, that has no sampling error. Otherwise it linearises the drift over where the paths are at that time.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.methods.bases.basis import ProductBasis
from cosimla_dsl.methods.transient.controlled.control import Control, Moment, rewards
from cosimla_dsl.methods.transient.controlled.snapshots import Snapshot, SnapshotObserver, SnapshotPaths
from cosimla_dsl.methods.transient.paths import BatchSetup

# θ changes fastest just before a deadline, and the paths just after their start. A piece there is this share of its
# distance, so that the slope of θ is good to a tenth. Elsewhere it is one part in so many of the whole time.
_PIECE_SHARE, _EVEN_PIECES = 0.25, 48
_STEPS_IN_A_PIECE = 2  # at least; nothing changes faster
# A combination of functions gets little weight if its raw variance is below this. It is carried by a few paths, such as
# those with a rare species. A weight that fitted them would be wild on the next, and give the control a heavy tail.
_LEAST_VARIANCE = 0.02
_RIDGE = 1e-10  # of each function's variance, since functions may depend on each other, as under a conserved sum
_EVEN_SHARE = 0.1  # of the snapshots are spread evenly, so that none stands for a very long time


class Fit(NamedTuple):
    """A control, and what its own pilot run says of its variance: by moment, that is `least + white / snapshots`."""

    control: Control
    least: Floats
    white: Floats
    steps: int


def knots_for(times: Sequence[float], path_steps: float, continuous: bool) -> Floats:
    """Return knots from 0 to the last of these times, which are among them. A path takes so many steps."""
    longest = times[-1] / _EVEN_PIECES
    shortest, knots = min(_STEPS_IN_A_PIECE * times[-1] / path_steps, longest), [0.0, *times]
    for start, end in pairwise(sorted(set(knots))):
        knot = end
        while (piece := float(np.clip(_PIECE_SHARE * min(end - knot, knot), shortest, longest))) < (knot - start) / 1.5:
            knots.append(knot := knot - piece)
    return np.unique(knots if continuous else np.ceil(knots))


def fit(
    setup: BatchSetup, basis: ProductBasis, moments: list[Moment], knots: Floats, count: int, stream: tuple[int, ...]
) -> Fit:
    """Fit a control on a pilot run of `count` paths."""
    observer, tick, lengths = SnapshotObserver(basis), setup.timekeeping.tick, np.diff(knots)
    snapshots, plain, steps = _pilot_run(setup, moments, knots, count, stream)
    times, is_integral = np.array([(each.readout.time, each.readout.cumulative) for each in moments]).T
    units = np.append(basis.scales, 1.0)[basis.factors].prod(axis=1)  # the change in φ for a unit of its raw value
    finals, theta = np.zeros((2, len(moments), len(basis)))
    ends, slopes = np.zeros((2, len(lengths), *theta.shape))
    trends, variances = np.zeros((len(lengths), 2, len(moments))), np.zeros((len(lengths), len(moments)))
    controlled, late = plain * (1 - is_integral), observer.observe(snapshots[-1])
    for piece, length in reversed(list(enumerate(lengths))):
        end, early = knots[piece + 1], observer.observe(snapshots[piece])
        if (due := (times == end) & (is_integral == 0)).any():
            theta[due] = finals[due] = _regression(late.values[None], plain[None, :, due], np.ones(1), units)
            controlled[:, due] -= late.values @ finals[due].T
        # In a dtmc the last step of a piece begins before its end, so a piece of one step has only its early side.
        shares = np.array([length + tick, length - tick]) / length / 2
        # On each side, the residual is `fixed + by_slope @ slope.T`, as in `Control.residuals`.
        fixed = np.array([side.drifts @ theta.T + rewards(moments, side, end) for side in (early, late)])
        by_slope = np.array([early.values - (length - tick) * early.drifts, late.values + tick * late.drifts])
        slope = -_regression(by_slope, fixed, shares, units)
        residuals = fixed + by_slope @ slope.T
        ends[piece], slopes[piece] = theta, slope
        trends[piece], variances[piece] = residuals.mean(axis=1), shares @ residuals.var(axis=1)
        controlled += length * np.tensordot(shares, residuals, 1)
        theta, late = theta - length * slope, early

    first = observer.observe(Snapshot.of(setup.exits.states))
    first_values = first.values[0] + (1 - tick) * first.drifts[0]  # in a ctmc, their mean after the first jump
    offsets = theta @ first_values + (lengths + tick) / 2 @ trends[:, 0] + (lengths - tick) / 2 @ trends[:, 1]
    chances = _chances(lengths, variances, plain.var(axis=0))
    control = Control(setup, basis, moments, knots, finals, ends, slopes, trends, offsets, chances)
    return Fit(control, controlled.var(axis=0), lengths**2 / chances @ variances, steps)


def _pilot_run(
    setup: BatchSetup, moments: list[Moment], knots: Floats, count: int, stream: tuple[int, ...]
) -> tuple[list[Snapshot], Floats, int]:
    """Return the snapshots at each knot, the values by path and moment, and the steps."""
    paths, snapshots, plain = SnapshotPaths(setup, stream, count), [], np.zeros((count, len(moments)))
    for knot in knots:
        due = [k for k, moment in enumerate(moments) if moment.readout.time == knot]
        snapshots.append(paths.read_at(knot) if due else paths.at(knot))
        for k in due:
            plain[:, k] = moments[k].values(paths.bundle)
    return snapshots, plain, paths.bundle.steps + count


def _regression(functions: Floats, targets: Floats, shares: Floats, units: Floats) -> Floats:
    """Return the weights of ridge regression, by target and function.

    The first two arrays are by sample and path. Each sample has its share of the weight, and its own mean.
    """
    covariances, with_targets = np.zeros((len(units), len(units))), np.zeros((len(units), targets.shape[2]))
    for share, values, wanted in zip(shares / functions.shape[1], functions, targets, strict=True):
        centred = values - values.mean(axis=0)
        covariances += share * (centred.T @ centred)
        with_targets += share * (centred.T @ (wanted - wanted.mean(axis=0)))
    ridge = _LEAST_VARIANCE * units**2 + _RIDGE * np.diag(covariances)
    return np.asarray(np.linalg.solve(covariances + np.diag(ridge), with_targets).T, float)


def _chances(lengths: Floats, variances: Floats, plain_variances: Floats) -> Floats:
    """Share the snapshots among the pieces, in proportion to each one's length times the size of its residuals."""
    sizes = lengths * np.sqrt(variances[:, plain_variances > 0] @ (1 / plain_variances[plain_variances > 0]))
    chances = (1 - _EVEN_SHARE) * sizes / (sizes.sum() or 1.0) + _EVEN_SHARE * lengths / lengths.sum()
    return np.asarray(chances / chances.sum())
