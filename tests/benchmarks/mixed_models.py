"""Compare the answers of the random models in tests/mixed with each other, and with a plain simulator.

Models are taken seed by seed until there are enough comparisons; each gives about 150. A comparison's resolution is the
least relative difference that it would call a disagreement. Exits with status 1 if there is any disagreement.
"""

import argparse
import itertools
import multiprocessing
import os
import sys
from collections import defaultdict
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from mixed.comparison import examine
from mixed.models import random_case


def examined(seed):
    case = random_case(seed)
    return case, examine(case)


def outcomes(first_seed, jobs):
    """Each case with its outcome, in the order of the seeds, without end."""
    seeds = itertools.count(first_seed)
    if jobs == 1:
        yield from map(examined, seeds)
    with multiprocessing.Pool(jobs) as pool:
        while True:
            yield from pool.imap(examined, list(itertools.islice(seeds, 4 * jobs)))


def print_case(case, outcome):
    counts = f"{len(outcome.comparisons)} comparisons, {len(outcome.disagreements)} disagreements"
    print(f"seed {case.seed} ({case.family}): {counts}")
    for warning in dict.fromkeys(itertools.chain(*outcome.warnings)):
        print(f"  warning: {warning}")
    if outcome.disagreements:
        print(*outcome.disagreements, "", case.text(), sep="\n")
    sys.stdout.flush()


def print_summary(finished):
    kinds = defaultdict(list)
    for comparison in itertools.chain(*(outcome.comparisons for outcome in finished)):
        kinds[comparison.kind].append(comparison)
    kinds["all"] = list(itertools.chain(*kinds.values()))
    print("\n| kind | comparisons | disagreements | median resolution | 90th percentile |\n|---|---|---|---|---|")
    for kind, comparisons in kinds.items():
        median, coarse = np.quantile([each.resolution for each in comparisons] or [np.nan], [0.5, 0.9])
        disagreements = sum(not each.agrees for each in comparisons)
        print(f"| {kind} | {len(comparisons)} | {disagreements} | {median:.1%} | {coarse:.1%} |")
    runs = sum(outcome.runs for outcome in finished)
    warned = sum(len(outcome.warnings) for outcome in finished)
    failed = sum(len(outcome.failures) for outcome in finished)
    print(f"\n{len(finished)} models and {runs} runs, of which {warned} warned; {failed} more ended in an error")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--comparisons", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="models at a time, each in a process of its own")
    arguments = parser.parse_args()
    finished, made = [], 0
    for case, outcome in outcomes(arguments.first_seed, arguments.jobs):
        print_case(case, outcome)
        finished.append(outcome)
        made += len(outcome.comparisons) + len(outcome.failures)
        if made >= arguments.comparisons:
            break
    print_summary(finished)
    return int(any(outcome.disagreements for outcome in finished))


if __name__ == "__main__":
    sys.exit(main())
