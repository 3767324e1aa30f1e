from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosimla_dsl import Estimate
from cosimla_dsl.options import Options
from cosimla_dsl.result.digits import rounded


@pytest.mark.parametrize(
    ("kind", "value", "low", "high", "shown"),
    [
        ("estimate", 28.000123, 27.999831, 28.000415, ("28.0001", "[27.9998, 28.0005]")),
        ("estimate", 2.99999999983, 2.9999999997, 3.0, ("3.00000", "[2.99999, 3.00000]")),
        ("estimate", 0.99999877, 0.99999874, 0.9999988, ("0.99999877", "[0.99999874, 0.99999880]")),
        ("estimate", 7.0, 7.0, 7.0, ("7", "[7, 7]")),
        ("estimate", 1 / 3, 1 / 3, 1 / 3, ("0.333333", "[0.333333, 0.333334]")),
        ("estimate", 3218.7, 3011.2, 3502.9, ("3220", "[3010, 3510]")),
        ("estimate", 7.8409e8, 7.7e8, 7.98e8, ("7.84e8", "[7.70e8, 7.98e8]")),
        ("estimate", 1.0234e-18, 0.97e-18, 1.08e-18, ("1.023e-18", "[9.70e-19, 1.080e-18]")),
        ("estimate", -0.0001, -0.52, 0.51, ("-0.0001", "[-0.52, 0.51]")),
        ("estimate", 0.0, 0.0, 3e-7, ("0", "[0, 3.0e-7]")),
        ("estimate", 12.3456, 11.111, inf, ("12.3", "[11.1, inf]")),
        ("estimate", 0.0, -inf, inf, ("0", "[-inf, inf]")),
        ("exact", 2 / 3, 2 / 3, 2 / 3, ("0.666667", "")),
        ("exact", 1 - 1.234e-9, 1 - 1.23401e-9, 1 - 1.23399e-9, ("0.99999999877", "")),
        ("exact", 1 - 2e-16, 1 - 1e-15, 1.0, ("1", "")),
        ("exact", 12345678.9, 12345678.9, 12345678.9, ("12345679", "")),
        ("exact", 0.66666666, 0.666664, 0.666669, ("0.666667", "[0.666664, 0.666669]")),
        ("exact", inf, inf, inf, ("inf", "")),
        ("approximation", 27.01234567, None, None, ("27.0123", "")),
    ],
)
def test_the_interval_sets_the_digits(kind, value, low, high, shown):
    assert rounded(Estimate(kind, value, low, high, None)) == shown


def test_a_tolerance_asks_for_more_digits_but_gets_no_more_than_are_known():
    third = Estimate("exact", 1 / 3, 1 / 3 - 1e-11, 1 / 3 + 1e-11, 0.0)
    assert rounded(third, Options(rtol=0.1)) == ("0.333333", "")
    assert rounded(third, Options(atol=1e-8)) == ("0.333333333", "")
    assert rounded(third, Options(rtol=1e-13)) == ("0.333333333333", "[0.333333333323, 0.333333333344]")


def test_a_value_does_not_look_equal_to_a_bound_that_it_misses():
    assert rounded(Estimate("exact", 0.89999999, 0.89999999, 0.89999999, 0.0, ">= 0.9", False)) == ("0.89999999", "")


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3))
def test_the_interval_that_is_shown_holds_the_true_one(numbers):
    low, value, high = sorted(numbers)
    _, interval = rounded(Estimate("estimate", value, low, high, 1.0))
    shown_low, shown_high = map(float, interval.strip("[]").split(","))
    assert shown_low <= low <= high <= shown_high
