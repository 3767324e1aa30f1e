"""From the influences of independent batches to an interval, and to the signs that it cannot be trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.immutable import immutable
from cosimla_dsl.order import median

# Past these limits, intervals on synthetic heavy-tailed samples covered too rarely.
MOST_CORRELATION = 0.25  # of neighbouring batches
_MOST_SKEW = 0.8
_HEAVIEST_TAIL = 1.7  # in the units of `_tail_weight`
_STEEPEST_RISE = 0.7  # Hill's estimate. A variance ends at 0.5, and its own noise is about 0.1
_MILD_SKEW = 0.1  # below this, a heavy tail does no harm
_SERIES_TERMS = 130  # of a series whose terms fall by a quarter or more each: the rest is below rounding
_GAUSSIAN_FREEDOM = 2.5  # times (Σx²)² / Σx⁴: a little under the 3 that gives Gaussian batches their full number
_STRETCH = 1.5  # per unit of skew: twice Edgeworth's, which restored the coverage of those samples
_FEWEST_EXTREMES = 20  # fewer say nothing of a tail


@immutable
class Scatter:
    """How the cells of a sample bear on one result."""

    influences: Floats  # of each independent observation; their squares add up to the variance
    strata: Ints  # of each
    freedom: int
    correlation: float = 0.0  # between neighbours that ought to be independent
    rise: float = 0.0  # `tail_rise` of the observations' parts, if they are too few to show a tail themselves
    common_swing: float = 0.0  # how far long paths move the result together, if that is more than chance would


@immutable
class Spread:
    """How one sample bears on one result. Arrays are by stratum."""

    scatter: Scatter
    deviations: Floats  # the standard error that each would cause if it had one start
    exposures: Floats  # how far the result might move if all its paths did something that none was seen to do
    started: Floats

    @classmethod
    def of(cls, scatter: Scatter, exposures: Floats, counts: Ints) -> Spread:
        """From the cells' influences, and each stratum's exposure and number of starts."""
        scale = np.abs(scatter.influences).max(initial=0.0) or 1.0
        squares = np.bincount(scatter.strata, (scatter.influences / scale) ** 2, len(counts))
        started = np.maximum(counts, 1.0)
        return cls(scatter, scale * np.sqrt(squares * started), exposures, started)


@immutable
class Noise:
    """The simulation error of one result."""

    stderr: float = 0.0
    skew: float = 0.0
    freedom: float = math.inf
    tail: float = 0.0  # see `_tail_weight`
    paths: float = math.inf  # how many paths, in effect, the estimate rests on
    crowding: float = 0.0  # rows per path in a row, in effect: the square of bias over standard error, roughly
    unseen: float = 0.0  # what one path unlike all those seen might change
    correlation: float = 0.0
    rise: float = 0.0

    @classmethod
    def of(cls, spreads: Sequence[Spread]) -> Noise:
        """The noise of a result that draws on these independent samples."""
        influences = np.concatenate([[0.0], *(spread.scatter.influences for spread in spreads)])
        exposures = np.concatenate([[0.0], *(spread.exposures for spread in spreads)])
        started = np.concatenate([[1.0], *(spread.started for spread in spreads)])
        unseen = float((exposures / started).max())
        if not (scale := float(np.abs(influences).max())):
            return cls(unseen=unseen)
        # Scaled first: the square of a small probability underflows.
        second, third, fourth = (float(np.sum((influences / scale) ** power)) for power in (2, 3, 4))
        weights = exposures / exposures.max() if exposures.any() else np.ones(len(exposures))
        shares = weights**2 / started
        freedom = min(_GAUSSIAN_FREEDOM * second**2 / fourth, sum(spread.scatter.freedom for spread in spreads))
        return cls(
            stderr=scale * math.sqrt(second),
            skew=third / second**1.5,
            freedom=max(freedom, 1.0),
            tail=_tail_weight(influences / scale),
            paths=float(shares.sum() ** 2 / np.sum(shares**2 / started)),
            crowding=float(np.sum(weights / started) ** 2 / shares.sum()),
            unseen=unseen,
            correlation=max(spread.scatter.correlation for spread in spreads),
            rise=max(spread.scatter.rise for spread in spreads),
        )

    @property
    def heavy(self) -> bool:
        """Whether the batches are too far from Gaussian for any interval to be trusted."""
        long_tailed = self.tail > _HEAVIEST_TAIL or self.rise > _STEEPEST_RISE
        return abs(self.skew) > _MOST_SKEW or (long_tailed and abs(self.skew) > _MILD_SKEW)

    def reach(self, confidence: float) -> tuple[float, float]:
        """How far the interval goes below and above the estimate.

        Student's quantile, with fewer degrees of freedom where a few batches carry the variance, and
        stretched towards the long tail. An Edgeworth expansion would stretch by about 0.75 times the
        skew. That is too little: the runs that miss are those that saw too little of the tail, and so
        understate its skew too.
        """
        width, skew = student(confidence, self.freedom) * self.stderr, min(abs(self.skew), 1.0)
        unresolved = min(max(self.tail - 1, 0.0), 1.0) * min(skew / _MILD_SKEW, 1.0)
        short = width * (1 - skew / 2)
        long = width * (1 + _STRETCH * skew + skew**2 + unresolved / 2)
        return (short, long) if self.skew > 0 else (long, short)


def _tail_weight(influences: Floats) -> float:
    """The log of mean over median, of how far the largest influences exceed the next.

    It is about 0.35 for a light tail, and 1 or more until there are enough paths to resolve a heavy one.
    Unlike the skew, it hardly depends on whether the run happened to see a very large path.
    """
    count = int(min(len(influences) / 5, 3 * math.sqrt(len(influences))))
    if count < _FEWEST_EXTREMES:
        return 0.0
    largest = np.sort(np.abs(influences - median(influences)))[-count - 1 :]
    excess = largest[1:] - largest[0]
    return math.log(excess.mean() / max(median(excess), 1e-9 * excess.mean())) if excess.any() else 0.0


def tail_rise(influences: Floats) -> float:
    """Hill's estimate of 1 / α, for a tail that falls like x^−α. A reward such as exp(n) has one, where paths go."""
    count = int(1.5 * math.sqrt(len(influences)))
    largest = np.sort(np.abs(influences - median(influences)))[-count - 1 :]
    return float(np.mean(np.log(largest[1:] / largest[0]))) if count >= _FEWEST_EXTREMES and largest[0] else 0.0


def student(confidence: float, freedom: float) -> float:
    """The two-sided quantile of Student's t."""
    z = -NormalDist().inv_cdf((1 - confidence) / 2)
    if freedom < 3 * z * z:
        return _student_by_series(1 - confidence, freedom, z) if freedom > 0 else math.nan
    # Fisher's expansion in 1 / freedom.
    terms = (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + sum(term / freedom ** (order + 1) for order, term in enumerate(terms))


def _student_by_series(tail: float, freedom: float, z: float) -> float:
    """The t above z with P(|T| > t) = tail, for fewer than 3 z² degrees of freedom ν. SciPy's is slow to import.

    With a = ν / 2 and x = ν / (ν + t²) < 3 / 4, that probability is x^a √(1 − x) S / (a B(a, 1/2)), where S is the
    hypergeometric series F(a + 1/2, 1; a + 1; x) (DLMF 8.17.8). Its log is convex in log x, so Newton's method
    descends to the root from t = z.
    """
    a, orders = freedom / 2, np.arange(_SERIES_TERMS)
    log_scale = math.lgamma(a + 1) + math.lgamma(0.5) - math.lgamma(a + 0.5)
    log_x, step = -math.log1p(z * z / freedom), math.inf
    while step > 1e-12 * -log_x:
        x = math.exp(log_x)
        series = 1 + float(np.cumprod(x * (a + 0.5 + orders) / (a + 1 + orders)).sum())
        excess = a * log_x + math.log1p(-x) / 2 + math.log(series) - log_scale - math.log(tail)
        step = excess * (1 - x) * series / a
        log_x -= step
    with np.errstate(over="ignore"):
        return math.sqrt(freedom * float(np.expm1(-log_x)))


def sectioning_stderr(deviations: Floats) -> Floats:
    """The standard error from each section's deviation from the whole estimate (Calvin, Glynn and Nakayama 2006, §10).

    The sections are along the first axis.
    """
    count = len(deviations)
    return np.hypot.reduce(deviations, axis=0) / math.sqrt(count * (count - 1))
