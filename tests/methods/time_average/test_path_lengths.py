"""The correlation of neighbouring segments, by which a time average decides to make its paths longer."""

import numpy as np
import pytest
from scipy import signal

from cosimla_dsl.inference.batches import Segments


def test_segments_are_correlated_along_a_path_and_not_across_paths():
    noise = np.random.default_rng(1).normal(size=(4096, 4))  # by segment and path
    lasting, common = signal.lfilter([1], [1, -0.6], noise, axis=0), noise[:, :1].repeat(4, axis=1)
    times = np.full(noise.size, 2.0)
    segments = Segments(4, 1, 4)
    segments.sums = np.column_stack([times, 5 + lasting.ravel(), 5 + common.ravel(), 3 * times])
    assert segments.correlations(np.array([1, 2, 3]), 0) == pytest.approx([0.6, 0, 0], abs=4 / 64)
