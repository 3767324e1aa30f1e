"""Two cheap rows of the papers' tables of mean squared errors; tests/benchmarks/mse_table.py has them all."""

import runpy
from pathlib import Path

import pytest

TABLE = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "mse_table.py"))
CHEAP = [row for row in TABLE["ROWS"] if row.size == 10 and row.model == "walk"]


@pytest.mark.parametrize("row", CHEAP, ids=lambda row: f"{row.model}-k{row.level}")
def test_the_mean_squared_error_is_the_asymptotic_variance(row):
    mse, error = TABLE["measure"](row, 400)
    assert error < 0.15 * row.theory
    assert abs(mse - row.theory) < TABLE["ALLOWED"] * error
