"""Each paper's claim, over many seeds, on a model where it should hold. Exits with status 1 if one does not.

A gain counts only if it is three standard errors clear of what the claim needs. Work is all the
simulated steps of a run, with its pilot run and warm-up.
"""

import argparse
import math
import os
import sys
import time
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from cosimla_dsl import load, loads

EXAMPLES = Path(__file__).parents[2] / "examples"
CLEAR = 3  # standard errors

# The age of a part that is replaced with probability 0.1 a step: geometric, with mean 9.
AGE = """dtmc age
state x in 0..
rule wear prob 0.9: x += 1
rule replace prob rest: x = 0
regeneration x == 0
query age = mean(x)
"""
# The last two of a series of digits, of which each is a little more likely to repeat the one before the last.
DIGITS = """dtmc digits
state old, new in 0..9
rule shift for z in 0..9 weight 9 + (z == old): old = new, new = z
query constant = tavc(old + new)
"""
# P(n >= 60) = 2^-60. Swapping the rates makes the way up the likely one.
RARE = """ctmc rare
state n in 0..
rule arrive rate 0.5: n += 1
rule serve when n > 0 rate 1: n -= 1
regeneration n <= 5
tilt arrive = if origin(n) >= 5 then 1 else 0.5
tilt serve = if origin(n) >= 5 then 0.5 else 1
tilt until n >= 60
query overflow = mean(n >= 60)
"""


class Figure(NamedTuple):
    value: float
    error: float

    @classmethod
    def mean_of(cls, values):
        return cls(fmean(values), stdev(values) / math.sqrt(len(values)))

    def __str__(self):
        return f"{self.value:.3g} ± {self.error:.2g}"


def replicate(model, runs, **options):
    return [model.solve(seed=seed, threads=1, **options) for seed in range(1, runs + 1)]


def values_of(results):
    return [answer.value for result in results for answer in result.results.values()]


def cost(results, known=None):
    """Mean squared error times steps: the steps that an error of 1 would take. With no known answer, the variance."""
    values, steps = values_of(results), fmean(result.work.steps for result in results)
    centre = fmean(values) if known is None else known
    return Figure.mean_of([(value - centre) ** 2 * steps for value in values])


def cycle_length(results):
    return Figure.mean_of([result.work.steps / result.work.paths for result in results])


def report(text, holds):
    print(f"{'ok   ' if holds else 'FAILS'} {text}", flush=True)
    return holds


def gain(what, baseline, improved, least=1):
    ratio = baseline.value / improved.value
    error = math.hypot(baseline.error / baseline.value, improved.error / improved.value)
    text = f"{what}: {baseline} against {improved}, a ratio of {ratio:.3g} ± {error:.0%}"
    return report(text, math.log(ratio / least) > CLEAR * error)


def cosimla(runs):
    """Far fewer steps than a time average for the same error: taken to mean a tenth."""
    walk = load(EXAMPLES / "walk.chain")
    for rho, steps, settings in (0.8, 10**6, [(20, 250), (50, 250)]), (0.95, 4 * 10**6, [(100, 200), (200, 200)]):
        known = rho / (1 - rho)
        baseline = cost(replicate(walk, runs(100), estimator="time-average", params={"rho": rho}, steps=steps), known)
        for size, paths in settings:
            params = {"rho": rho, "M": size, "k": 0}
            improved = cost(replicate(walk, runs(100), estimator="cosimla", params=params, paths=paths), known)
            yield gain(f"MSE × steps, time-average against cosimla, rho={rho} M={size}", baseline, improved, least=10)


def splitting(runs):
    """Every stock level that triggers an order has the same row, so splitting regenerates at each order."""
    text = (EXAMPLES / "inventory.chain").read_text().replace("state stock in ..S", "state stock in ..S init 0")
    model = loads(f"{text}regeneration stock == 0\n")
    both = [
        replicate(model, runs(100), estimator=estimator, query="constant = tavc(cost)", steps=200_000)
        for estimator in ("regen", "splitting")
    ]
    yield gain("steps in a cycle, regen against splitting", *map(cycle_length, both))
    yield gain("variance of tavc × steps, regen against splitting", *map(cost, both))


def longer_splits(runs):
    """One step shares its targets with a tenth of the states, and two steps with all of them."""
    model = loads(DIGITS)
    known = model.solve(estimator="exact")["constant"].value
    both = [replicate(model, runs(100), estimator="splitting", split_steps=m, steps=400_000) for m in (1, 2)]
    yield gain("steps in a cycle, splits of one step against two", *map(cycle_length, both))
    yield gain("MSE of tavc × steps, splits of one step against two", *(cost(results, known) for results in both))


def semi_regen(runs):
    """Shares matter where rows differ in variance, and that of x^2 lies mostly in rows that one path seldom visits."""
    walk = load(EXAMPLES / "walk.chain")

    def cost_of(query, known, k, **options):
        return cost(replicate(walk, runs(100), query=query, params={"k": k}, steps=10**6, **options), known)

    mean = "square = mean(x^2)", 0.8 * (1 + 0.8) / (1 - 0.8) ** 2
    optimal, path = (cost_of(*mean, 30, estimator="semi-regen", allocation=name) for name in ("optimal", "path"))
    yield gain("MSE × steps of mean(x^2), one path against optimal shares", path, optimal)
    slope = "slope = derivative(mean(x) wrt rho)", 1 / (1 - 0.8) ** 2
    regen, optimal = cost_of(*slope, 0, estimator="regen"), cost_of(*slope, 30, estimator="semi-regen")
    yield gain("MSE × steps of the derivative, regen against semi-regen", regen, optimal)


def low_bias(runs):
    """One run's error is about eight times the smallest gain, so it takes thousands of runs to see that clearly."""
    model = loads(AGE)

    def bias(form):
        results = replicate(model, runs(3200), estimator="regen", paths=8, low_bias=form)
        return Figure.mean_of([value - 9 for value in values_of(results)])

    plain = bias(None)
    for form in "plug-in", "complete", "taylor", "jackknife":
        left = bias(form)
        holds = abs(plain.value) - abs(left.value) > CLEAR * math.hypot(plain.error, left.error)
        yield report(f"bias after 8 cycles, plain against {form}: {plain} against {left}", holds)


def tilt(runs):
    """To 5% means the half-width of the 95% interval, so about one run in twenty may be further off."""
    model, known = loads(RARE), 2.0**-60
    # A run that needs the limit has long missed its second, and should not hold up the rest.
    options = {"estimator": "semi-regen", "rtol": 0.05, "max_steps": 3 * 10**7, "threads": 1}
    model.solve(seed=0, **options)  # compiles
    errors, seconds, sound = [], [], True
    for seed in range(1, runs(20) + 1):
        started = time.process_time()
        result = model.solve(seed=seed, **options)
        seconds.append(time.process_time() - started)
        errors.append(result["overflow"].value / known - 1)
        sound &= not (result.warnings or result.missed_tolerance)
    count, close = len(errors), sum(abs(error) <= 0.05 for error in errors)
    enough = close >= 0.95 * count - CLEAR * math.sqrt(0.95 * 0.05 * count)
    yield report(
        f"a probability of {known:.1e}: within 5% in {close} of {count} runs, root mean square error "
        f"{math.hypot(*errors) / math.sqrt(count):.1%}, {fmean(seconds):.2f} s of CPU and at most {max(seconds):.2f}"
        f"{'' if sound else ', with warnings'}",
        enough and sound and max(seconds) < 1,
    )


CLAIMS = {
    claim.__name__.replace("_", "-"): claim for claim in (cosimla, splitting, longer_splits, semi_regen, low_bias, tilt)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", nargs="+", choices=CLAIMS, default=CLAIMS, help="only these")
    parser.add_argument("--scale", type=float, default=1, help="multiply the number of runs by this")
    arguments = parser.parse_args()

    def runs(usual):
        return max(round(usual * arguments.scale), 2)

    verdicts = [holds for name in arguments.claims for holds in CLAIMS[name](runs)]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
