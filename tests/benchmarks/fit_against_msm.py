"""Times the fit of a panel beside R's msm, as whole processes, and checks that both find the same maximum.

The data are msm's `cav`, as a CSV file with the columns subject, time and grade. Grade 4 is death, whose time is exact.
Both programs start from the same rates, and print the fitted ones with their intervals.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MODEL = """ctmc cav
param worsen = [0.25, 0.166]
param improve = [0.166, 0.25]
param die = [0.25, 0.166, 0.25]
state grade in 1..4
rule up for g in 1..2 when grade == g rate worsen[g]: grade += 1
rule down for g in 2..3 when grade == g rate improve[g - 1]: grade -= 1
rule death for g in 1..3 when grade == g rate die[g]: grade = 4
"""
SCRIPT = """library(msm)
rates <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), c(0, 0, 0, 0))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- msm(grade ~ time, subject = subject, data = data, qmatrix = rates, deathexact = 4)
print(qmatrix.msm(fit))
cat(sprintf("%.6f", -fit$minus2loglik / 2))
"""
QUERY = "years = total(1 until grade == 4)"


def timed(command):
    started = time.perf_counter()
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return time.perf_counter() - started, output


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the path of the CSV file")
    parser.add_argument("--runs", type=int, default=5, help="of each program, in turn, after one that is not timed")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        model, script = Path(folder, "cav.chain"), Path(folder, "cav.R")
        model.write_text(MODEL)
        script.write_text(SCRIPT)
        ours = [sys.executable, "-m", "cosimla_dsl", model, "--data", arguments.data, "--json"]
        ours += ["--fit", "worsen,improve,die", "--exact-entry", "grade == 4"]
        commands = {
            "msm": ["Rscript", script, arguments.data],
            "cosimla": ours,
            "cosimla, also with a query": [*ours, "--query", QUERY],
        }
        outputs = {name: timed(command)[1] for name, command in commands.items()}
        rounds = [[timed(command)[0] for command in commands.values()] for _ in range(arguments.runs)]
    for name, seconds in zip(commands, zip(*rounds, strict=True), strict=True):
        print(f"{name}: median {statistics.median(seconds):.2f} s, least {min(seconds):.2f} s")
    theirs, own = float(outputs["msm"].split()[-1]), json.loads(outputs["cosimla"])["fit"]["log_likelihood"]
    print(f"log-likelihood: msm {theirs:.5f}, cosimla {own:.5f}")
    return 0 if abs(own - theirs) < 1e-3 else 1


if __name__ == "__main__":
    sys.exit(main())
