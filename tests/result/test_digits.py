from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosimla_dsl import Estimate
from cosimla_dsl.result.digits import rounded


@pytest.mark.parametrize(
    ("kind", "value", "low", "high", "shown"),
    [
        ("estimate", 28.000123, 27.999831, 28.000415, ("28.00012", "[27.99983, 28.00042]")),
        ("estimate", 3218.7, 3011.2, 3502.9, ("3220", "[3010, 3510]")),
        ("estimate", 7.8409e8, 7.7e8, 7.98e8, ("7.84e8", "[7.70e8, 7.98e8]")),
        ("estimate", 1.0234e-18, 0.97e-18, 1.08e-18, ("1.023e-18", "[9.70e-19, 1.080e-18]")),
        ("estimate", -0.0001, -0.52, 0.51, ("-0.0001", "[-0.52, 0.51]")),
        ("estimate", 0.0, 0.0, 3e-7, ("0", "[0, 3.0e-7]")),
        ("estimate", 12.3456, 11.111, inf, ("12.3", "[11.1, inf]")),
        ("estimate", 0.0, -inf, inf, ("0", "[-inf, inf]")),
        ("exact", 2 / 3, 2 / 3, 2 / 3, ("0.6666666667", "")),
        ("exact", 0.66666666, 0.666664, 0.666669, ("0.6666667", "[0.6666640, 0.6666690]")),
        ("exact", inf, inf, inf, ("inf", "")),
        ("approximation", 27.01234567, None, None, ("27.0123", "")),
    ],
)
def test_the_interval_sets_the_digits(kind, value, low, high, shown):
    assert rounded(Estimate(kind, value, low, high, None)) == shown


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3))
def test_the_interval_that_is_shown_holds_the_true_one(numbers):
    low, value, high = sorted(numbers)
    _, interval = rounded(Estimate("estimate", value, low, high, 1.0))
    shown_low, shown_high = map(float, interval.strip("[]").split(","))
    assert shown_low <= low <= high <= shown_high
