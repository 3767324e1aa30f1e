"""The efficiency, 1 / (variance × CPU seconds), of `control-variates` over `time-average`, in default runs.

The seconds are those of the whole solve, with its pilot runs, fits and checks. A brief run compiles the model first.
"""

import argparse
import sys
import time
from statistics import geometric_mean

from cosimla_dsl import loads

RING = """ctmc ring
state q[10] in 0..
rule arrive for i in 1..10 rate 0.45: q[i] += 1
rule pass for i in 1..10 when q[i] > 0 rate 1 / 2: q[i] -= 1, q[i % 10 + 1] += 1
rule leave for i in 1..10 when q[i] > 0 rate 1 / 2: q[i] -= 1
query x = mean(sum(q))
"""
CLOSED = """ctmc closed
state q[10] in 0..100 init [if i == 1 then 100 else 0 for i in 1..10]
rule pass for i in 1..10 when q[i] > 0 rate 1 + i / 20: q[i] -= 1, q[i % 10 + 1] += 1
query x = mean(q[1])
"""
EXCLUSION = """ctmc exclusion
state s[50] in bool
rule enter when not s[1] rate 1: s[1] = true
rule hop for i in 1..49 when s[i] and not s[i + 1] rate 1: s[i] = false, s[i + 1] = true
rule exit when s[50] rate 1: s[50] = false
query x = mean(flow(exit))
"""
LEAST_GAIN, LEAST_MEAN_GAIN = 2, 5


def first_queue():
    """By mean value analysis."""
    lengths = [0.0] * 10
    for jobs in range(1, 101):
        stays = [(1 + length) / (1 + (k + 1) / 20) for k, length in enumerate(lengths)]
        lengths = [jobs * stay / sum(stays) for stay in stays]
    return lengths[0]


CASES = {
    "Ten queues in a ring, at a load of 0.9": (RING, 90),
    "100 jobs among ten stations": (CLOSED, first_queue()),
    "Exclusion process on 50 sites": (EXCLUSION, 52 / 202),
}


def timed(text, estimator, seed):
    """The result of a default run, and its CPU seconds."""
    model = loads(text)
    model.solve(estimator=estimator, steps=1e6, seed=seed)
    began = time.process_time()
    return model.solve(estimator=estimator, seed=seed), time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    seed, gains, right = parser.parse_args().seed, [], True
    print("| model | plain: error, seconds | controlled: error, seconds | control | gain |")
    print("|---|--:|--:|---|--:|")
    for name, (text, truth) in CASES.items():
        timings = [timed(text, each, seed) for each in ("time-average", "control-variates")]
        runs = [run for run, _ in timings]
        plain, controlled = (run["x"].stderr ** 2 * seconds for run, seconds in timings)
        gains.append(plain / controlled)
        right &= all(abs(run["x"].value - truth) <= 4.5 * run["x"].stderr and not run.warnings for run in runs)
        cells = " | ".join(f"{run['x'].stderr / truth:.1e}, {seconds:.0f}" for run, seconds in timings)
        print(f"| {name} | {cells} | {runs[1].sets.partition('by ')[2]} | {gains[-1]:.1f} |", flush=True)
    print(f"\nGeometric mean: {geometric_mean(gains):.1f}.{'' if right else ' An answer was wrong, or had a warning.'}")
    return 0 if right and min(gains) >= LEAST_GAIN and geometric_mean(gains) >= LEAST_MEAN_GAIN else 1


if __name__ == "__main__":
    sys.exit(main())
