"""The time of one more `Model.solve` at parameters not seen before, here and in a checkout of an earlier release.

Each checkout runs in a process of its own, on one thread, and first solves each model a few times to compile and load
its kernels. Exits with status 1 if the two disagree, or if the telegraph model is under 20 times as fast here.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

TELEGRAPH = """\
ctmc telegraph
param on = 1
param off = 1
param make = 30
param lose = 1
state active in bool
state rna in 0..
rule wake when not active rate on: active = true
rule sleep when active rate off: active = false
rule transcribe when active rate make: rna += 1
rule decay rate lose * rna: rna -= 1
"""
QUEUE = """\
ctmc queue
param mu = 6
state n in 0..
rule arrive rate 4: n += 1
rule serve when n > 0 rate mu: n -= 1
"""
CALLS = """\
ctmc calls
param agents = 104
state waiting, talking in 0..
rule call rate 24: -> waiting
rule answer when talking < agents now: first waiting -> talking
rule finish each talking rate 1 / 4: talking ->
"""
STOCK = """\
dtmc stock
param low = 5
state x in 0..60 init 20
rule week prob 1 draw demand ~ poisson(6): x = max((if x <= low then 50 else x) - demand, 0)
"""
TANDEM = """\
ctmc tandem
param lam = 0.8
state a, b in 0..315
rule arrive when a < 315 rate lam: a += 1
rule pass when a > 0 and b < 315 rate 1: a -= 1, b += 1
rule leave when b > 0 rate 1: b -= 1
"""


def gene(k):
    return {"on": 0.8 + k / 100, "off": 2.2 - k / 100, "make": 40 + k / 10}


# The model, the query, and the parameters of the k-th solve.
CASES = {
    "telegraph, mean": (TELEGRAPH, "mean(rna)", gene),
    "telegraph, law": (TELEGRAPH, "distribution(rna)", gene),
    "telegraph, at a time": (TELEGRAPH, "mean(rna at 5)", gene),
    "one server": (QUEUE, "mean(n)", lambda k: {"mu": 5 + k / 10}),
    "many servers, waits": (CALLS, "mean(sojourn(waiting) <= 1/3)", lambda k: {"agents": 100 + k}),
    "stock, 51 states": (STOCK, "mean(40 * (x <= low) + x)", lambda k: {"low": k}),
    "tandem, 99,856 states": (TANDEM, "mean(a + b)", lambda k: {"lam": 0.8 + k / 1000}),
}
TARGETS = {"telegraph, mean": 20, "telegraph, law": 20}
WARM_UPS, SOLVES = 3, 20
AGREEMENT = 1e-3  # the default aim is 1e-4


def measure():
    """Print the median wall and CPU seconds of each case, and its answers, for the package on the path."""
    import cosimla_dsl

    for name, (text, query, params) in CASES.items():
        try:
            model, walls, cpus, answers = cosimla_dsl.loads(text), [], [], []
        except cosimla_dsl.CosimlaError:  # the release lacks a part of the language
            continue
        for k in range(WARM_UPS + SOLVES):
            wall, cpu = time.perf_counter(), time.process_time()
            (answer,) = model.solve(params=params(k), query=query, seed=1, threads=1).results.values()
            walls.append(time.perf_counter() - wall)
            cpus.append(time.process_time() - cpu)
            answers.append(float(answer.probabilities[0]) if query.startswith("distribution") else answer.value)
        print(json.dumps([name, statistics.median(walls[WARM_UPS:]), statistics.median(cpus[WARM_UPS:]), answers]))


def measured_in(checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, __file__, "--measure", checkout], env=environment, text=True)
    return {name: rest for name, *rest in map(json.loads, output.splitlines())}


def compare(release):
    before, after = measured_in(release), measured_in(Path(__file__).resolve().parents[2])
    print(f"{'ms for a solve':24}{'release':>9}{'here':>9}{'ratio':>7}{'release CPU':>13}{'here CPU':>10}{'ratio':>7}")
    passed = True
    for name in CASES:
        wall, cpu, answers = after[name]
        if name not in before and name not in TARGETS:
            print(f"{name:24}{'-':>9}{1e3 * wall:9.1f}{'-':>7}{'-':>13}{1e3 * cpu:10.1f}{'-':>7}")
            continue
        old_wall, old_cpu, old_answers = before[name]
        agree = all(abs(new - old) <= AGREEMENT * abs(old) for new, old in zip(answers, old_answers, strict=True))
        passed &= agree and old_cpu / cpu >= TARGETS.get(name, 0)
        walls = f"{1e3 * old_wall:9.1f}{1e3 * wall:9.1f}{old_wall / wall:7.1f}"
        cpus = f"{1e3 * old_cpu:13.1f}{1e3 * cpu:10.1f}{old_cpu / cpu:7.1f}"
        print(f"{name:24}{walls}{cpus}{'' if agree else '  the answers differ'}")
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not (arguments.release / "cosimla_dsl").is_dir():
        parser.error(f"{arguments.release} is no checkout of cosimla")
    if arguments.measure:
        measure()
    else:
        sys.exit(not compare(arguments.release.resolve()))
