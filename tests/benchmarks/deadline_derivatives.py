"""Compare derivatives with a deadline on random small chains with complex steps through SciPy.

For each kind of chain, it prints how many intervals hold the true value, and the largest relative error.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "methods"))

from random_slopes import KINDS, RandomChain, queries_of

import cosimla_dsl

REFERENCE_ERROR = 1e-11


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=20, help="of each kind")
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--paths", type=int, help="simulate this many paths, instead of solving")
    given = parser.parse_args()
    options = {"estimator": "simulation", "paths": given.paths} if given.paths else {"rtol": 1e-6}
    for kind in given.kinds:
        pairs = []
        for seed in range(given.chains):
            chain = RandomChain.of(kind, seed)
            queries, truths = queries_of(chain, "ab" if chain.is_discrete or given.paths else "abT")
            result = cosimla_dsl.loads(chain.text).solve(query=queries, seed=seed, **options)
            pairs += zip(result.results.values(), truths, strict=True)
        held = sum(each.low - REFERENCE_ERROR <= truth <= each.high + REFERENCE_ERROR for each, truth in pairs)
        worst = max(abs(each.value / truth - 1) for each, truth in pairs if abs(truth) > 1e-6)
        print(f"{kind}: {held} of {len(pairs)} intervals hold the truth; the largest relative error is {worst:.1e}")


if __name__ == "__main__":
    main()
