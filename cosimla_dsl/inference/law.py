"""A long-run law, with a bound on the sum of its errors (Zheng, Infanger and Glynn 2022, §3)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.interval import student
from cosimla_dsl.ir.conditional import ELSEWHERE
from cosimla_dsl.runtime.hash_table import HashTable

SECTIONS = 32  # of the sample; enough for a covariance, and each costs a solve
_DRAWS = 1000  # of the Gaussian errors
_FARTHEST_LEVEL = 0.99  # the quantile that so many draws can still see


@immutable
class Law:
    """The probabilities of the values of one or two expressions."""

    values: Any
    probabilities: Floats
    outside: float
    on_edge: Flags
    noise: float  # the bound on the summed error that simulation causes
    solver_error: float
    # A law under a condition keeps the errors of the law that it was cut from. Divided by this, they bound its own.
    scale: float = 1.0

    @classmethod
    def of(cls, table: HashTable, masses: Floats, on_edge: Flags, noise: float, solver_error: float) -> Law:
        """`table` holds the bits of each pair of values. `masses` has one more entry, for all other values."""
        values = table.vectors.view(np.float64)
        order = np.lexsort(values.T[::-1])
        return cls(values[order], masses[order], float(masses[-1]), on_edge[order], noise, solver_error)

    def conditioned(self) -> Law:
        """The law given that the first value is not `ELSEWHERE`. It has no values if none was met.

        If the masses are off by e in all, and those that are kept add up to p, the result is off by at most 2e / p.
        """
        kept = (self.values[:, 0] != ELSEWHERE) & (self.probabilities > 0)
        chance = float(self.probabilities[kept].sum())
        total = (chance + self.outside) or 1.0
        # The mass `outside` is known to meet the condition only if the mass that does not has a place of its own.
        unassigned = 0.0 if np.any(self.values[:, 0] == ELSEWHERE) else self.outside
        return replace(
            self,
            values=self.values[kept],
            probabilities=self.probabilities[kept] / total,
            outside=self.outside / total,
            on_edge=self.on_edge[kept],
            noise=self.noise + unassigned,
            scale=chance / 2,
        )


def pooled(shares: Floats, confidence: float, stream: tuple[int, ...]) -> tuple[Floats, float]:
    """Add up the sections' shares of a law, one section to a row. Return the masses, and their summed error."""
    masses = shares.sum(axis=0)
    shifts = shares - shares.sum(axis=1, keepdims=True) * masses / (masses.sum() or 1.0)
    return masses, summed_error(shifts[shares.any(axis=1)], confidence, stream) if shares.any() else 0.0


def summed_error(shifts: Floats, confidence: float, stream: tuple[int, ...]) -> float:
    """A quantile of Σ |error|, where the errors are Gaussian with the covariance that the sections show."""
    count = len(shifts)
    normals = np.random.default_rng(stream).standard_normal((_DRAWS, count)) * np.sqrt(count / max(count - 1, 1))
    sums = sum(np.abs(normals @ shifts[:, k : k + 4096]).sum(axis=1) for k in range(0, shifts.shape[1], 4096))
    level = min(confidence, _FARTHEST_LEVEL)
    return float(np.quantile(sums, level)) * student(confidence, max(count - 1, 1)) / student(level, np.inf)
