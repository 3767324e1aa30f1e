"""Tests of whether some quantities have settled, from readings of independent paths at random times.

Once a path has settled, and forgets its past between readings, their order makes no difference. Each test compares two
things that are then equally likely to be the larger, so it holds for any law, however skewed or discrete.

Readings are by time, path and quantity.
"""

import numpy as np

from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.inference.interval import student

_FALSE_ALARM = 1e-3  # the level of each test, for all quantities together
_SPREAD_READINGS = 2048  # over all paths; with fewer, `widens` misses a slow growth
_MOST_NUMBERS = 1 << 21  # readings times quantities: 16 MiB. Wide states get fewer readings
# With these, a quantity creeps if its relaxation time is above about a tenth of a path, or a fortieth of a lone one.
_SIGNS_PER_PATH, _FEWEST_SIGNS = 64, 256
_WINDOW = 4  # strides between signs, over which the nearest reading is sought. More would blur near and far
_CLEAR_EXCESS = 0.45  # the mean sign that counts. A random walk gives about 0.75, and a short memory a little above 0
_FEWEST_PAIRS = 8  # of blocks. More would give the t-test more degrees of freedom, but each would hold fewer swings
_CLEAR_GROWTH = 0.05  # (late − early) / (late + early): a spread that grows by under a tenth is taken to have settled


def readings_per_path(paths: int, quantities: int, density: int = 1) -> int:
    """Return how many readings the tests want of each of this many paths, with `density` for each sign of `creeps`."""
    signs = _signs_per_path(paths)
    wanted = max(density * signs, _SPREAD_READINGS // paths)
    return max(min(wanted, _MOST_NUMBERS // max(quantities * paths, 1)), signs)


def creeps(readings: Floats, resolution: Floats | float = 0.0) -> Flags:
    """Flag each quantity that is nearer to its next few readings than to as many that are half a path away.

    It is a sign test: the mean sign must be large, and significant by Hoeffding's inequality. Differences of up to
    `resolution` count as none, and a reading that is NaN is left out. Denser readings let it follow a quantity
    that jumps between more branches, as the offset of two cycles of different lengths does.
    """
    times, paths, quantities = readings.shape
    stride = max(times // _signs_per_path(paths), 1)
    if times < 4 * _WINDOW:
        return np.zeros(quantities, np.bool_)
    margins = _distance(readings, np.roll(readings, times // 2, axis=0), stride) - _distance(readings, readings, stride)
    count = np.sum(~np.isnan(margins), axis=(0, 1))
    excess = np.sum(margins > resolution, axis=(0, 1)) - np.sum(margins < -resolution, axis=(0, 1))
    by_chance = np.sqrt(2 * count * np.log(max(quantities, 1) / _FALSE_ALARM))
    return np.asarray(excess > np.maximum(_CLEAR_EXCESS * count, by_chance))


def widens(readings: Floats) -> Flags:
    """Flag each quantity whose standard deviation is larger in the second half of a path than in the first.

    It is a paired t-test over the paths. If they are few, each half is cut into blocks, to make more pairs.
    """
    times, paths, quantities = readings.shape
    blocks = -(-_FEWEST_PAIRS // paths)
    length, pairs = times // (2 * blocks), blocks * paths
    if length < 2:
        return np.zeros(quantities, np.bool_)
    halves = readings[times - 2 * blocks * length :].reshape(2, blocks, length, paths, quantities)
    early, late = halves.std(axis=2).reshape(2, pairs, quantities)
    growth = (late - early) / np.where(late + early > 0, late + early, 1.0)
    mean, stderr = growth.mean(axis=0), growth.std(axis=0, ddof=1) / np.sqrt(pairs)
    confidence = 1 - 2 * _FALSE_ALARM / max(quantities, 1)
    # The normal quantile is smaller than Student's, whose import is slow. So it is tried first.
    suspects = mean > np.maximum(_CLEAR_GROWTH, student(confidence, np.inf) * stderr)
    return np.asarray(suspects & (mean > student(confidence, pairs - 1) * stderr) if suspects.any() else suspects)


def thinned(readings: Floats, density: int = 1) -> Floats:
    """Keep evenly spaced readings: up to `density` for each of those at which `creeps` takes a sign."""
    count = min(len(readings), density * _signs_per_path(readings.shape[1]))
    return readings[np.arange(count) * len(readings) // count]


def _signs_per_path(paths: int) -> int:
    return max(_SIGNS_PER_PATH, _FEWEST_SIGNS // paths)


def _distance(readings: Floats, others: Floats, stride: int) -> Floats:
    """Return, for one reading in each stride, the distance to the nearest of the `others` in the next few strides."""
    count = len(readings) - (_WINDOW + 1) * stride + 1
    chosen = readings[:count:stride]
    nearest = np.full_like(chosen, np.nan)
    for lag in range(stride, (_WINDOW + 1) * stride):
        np.fmin(nearest, np.abs(others[lag : lag + count : stride] - chosen), out=nearest)
    return nearest
