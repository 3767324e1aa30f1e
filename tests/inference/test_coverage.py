"""A few cheap rows of the coverage table, with the first half of their seeds."""

import pytest
from benchmarks.coverage_table import ROWS, is_too_few, run, seeds


@pytest.mark.parametrize("query", ["discounted(n rate 0.1)", "mean(n >= 14 at 2)", "total(n within 2)"])
def test_intervals_cover_as_often_as_they_claim(query):
    number = [row.query for row in ROWS].index(query)
    warned, covered = zip(*(run(number, seed) for seed in seeds(number, 200)), strict=True)
    assert not is_too_few(sum(covered), len(covered))
    assert not all(covered)  # true 95% intervals would all cover in one row of 30,000
    assert sum(warned) < 20
