"""Solve a small model on aarch64, and compare with its closed forms. `.ci/aarch64` runs this under emulation."""

import math
import platform
import sys

import cosimla_dsl

# By Jackson's theorem the two queues are independent and geometric, with loads 0.8 and 0.5.
# The truncation set is small, so that a ninth of the law lies outside it and is simulated.
# `exp` makes the generated code call the C library.
MODEL = """ctmc tandem
state a, b in 0..
rule arrive            rate 0.8: a += 1
rule move   when a > 0 rate 1:   a -= 1, b += 1
rule depart when b > 0 rate 1.6: b -= 1
truncation a + b <= 10
query customers = mean(a + b)
query transform = mean(exp(-a / 10))
"""
TRUTHS = {"customers": 4 + 1, "transform": 0.2 / (1 - 0.8 * math.exp(-0.1))}
STANDARD_ERRORS = 5  # how far an answer may be from the truth
PRECISION = 2e-3  # the largest relative standard error, so that a wide interval cannot pass


def main():
    if platform.machine() != "aarch64":
        return f"this is {platform.machine()}, not aarch64"
    result = cosimla_dsl.loads(MODEL).solve(estimator="cosimla", paths=400_000, seed=1, threads=2).to_dict()
    print(f"{result['work']['states']} states solved, {result['work']['steps']} steps simulated")
    sound = True
    for name, truth in TRUTHS.items():
        value, low, high = (float(result["results"][name][field]) for field in ("value", "low", "high"))
        error = (high - low) / (2 * 1.96)
        right = abs(value - truth) <= STANDARD_ERRORS * error and error <= PRECISION * truth
        print(f"{name}: {value:.6f}, standard error {error:.1e}, truth {truth:.6f}: {'right' if right else 'WRONG'}")
        sound &= right
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
