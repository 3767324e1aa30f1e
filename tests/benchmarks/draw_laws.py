"""Tests long runs of each law of `draw` against SciPy, by chi-square, in the vectorised step and in the general one.

The arguments lie at the seams between the algorithms, and at the ends of what the laws allow. The outermost cells
expect about 20 draws each. Exits with 1 if a p-value is so small that one run in a thousand would show it by chance.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1]))
from reference import checked

from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import lanes_for

BINOMIALS = [(1, 0.3), (2, 0.5), (19, 0.5), (20, 0.5), (39, 0.5), (40, 0.5), (41, 0.51), (100, 0.8), (2001, 0.01)]
BINOMIALS += [(4 * 10**9, 0.25), (10**15, 3e-15), (10**15, 2.1e-14), (10**6, 1 - 2.0**-15)]
LAWS = [
    *(("poisson(a + zero)", mean, 0, stats.poisson(mean)) for mean in (1e-3, 3, 9.999, 10, 19.999, 20, 20.5, 300)),
    *(("poisson(a + zero)", mean, 0, stats.norm(mean - 0.5, mean**0.5)) for mean in (1e9, 1e15)),
    *(("binomial(a + zero, b)", n, p, stats.binom(n, p) if n < 1e15 else stats.poisson(n * p)) for n, p in BINOMIALS),
    *(("geometric(a + zero)", p, 0, stats.geom(p, loc=-1)) for p in (0.999, 0.3, 1e-12)),
    *(("bernoulli(a + zero)", p, 0, stats.bernoulli(p)) for p in (1e-4, 0.5, 0.9999)),
    ("uniform(a + zero, b)", -5, 10**12, stats.randint(-5, 10**12 + 1)),
    ("categorical([a, zero, b])", 1, 999, stats.rv_discrete(values=([1, 3], [0.001, 0.999]))),
]
SWEEPS = 8192  # of one walk


def program_of(law, a, b, general):
    """A variable that is always 0 keeps the draw from an alias table."""
    text = f"dtmc m param a = {a!r} param b = {b!r} state x in .. init 0 state zero in 0.."
    program = compile_model(checked(f"{text} rule r prob 1 draw z ~ {law}: x = z"), Request(Horizon()))
    assert "step" in program.sections
    sections = {name: source for name, source in program.sections.items() if not (general and name == "step")}
    return replace(program, sections=sections)


def p_value(program, truth, draws, seed):
    tail = np.geomspace(20 / draws, 0.01, 12)
    edges = np.unique(np.floor(truth.ppf([*tail, *np.linspace(0.02, 0.98, 97), *(1 - tail)])))
    edges = edges[truth.sf(edges) * draws > 5]
    counts, starts = np.zeros(len(edges) + 1), np.zeros((lanes_for(program), 2), np.int64)
    while counts.sum() < draws:
        values = run_walk(program, Walk((*seed, int(counts.sum())), starts, 1, SWEEPS)).states[:, :, 0].ravel()
        counts += np.bincount(np.searchsorted(edges, values), minlength=len(counts))
    return stats.chisquare(counts, np.diff([0, *truth.cdf(edges), 1]) * counts.sum()).pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=float, default=2e7, help="of each law in each step (default: 2e7)")
    draws, found = parser.parse_args().draws, []
    print("| law | a | b | p, vectorised | p, general |\n|---|--:|--:|--:|--:|")
    for number, (law, a, b, truth) in enumerate(LAWS):
        found += [p_value(program_of(law, a, b, general), truth, draws, (number, general)) for general in (0, 1)]
        print(f"| {law} | {a:.6g} | {b:.6g} | {found[-2]:.3f} | {found[-1]:.3f} |", flush=True)
    return int(not np.min(found) > 1e-3 / len(found))


if __name__ == "__main__":
    sys.exit(main())
