"""CPU time to parse and check a large model, and one ten times its size. Exits with 1 if a target is missed."""

import argparse
import gc
import itertools
import statistics
import subprocess
import sys
import time

import cosimla_dsl

MOST_GROWTH = 12  # in time, for ten times the size
MOST_SECONDS = 4  # for 100,000 expanded rules

_runs = itertools.count()


def written_rules(count):
    rules = (f"rule r{i} when x < 9 and x != {i} rate 1.5 * x + {i}: x += 1" for i in range(count))
    return "ctmc m state x in 0..9\n" + "\n".join(rules)


def expanded_rules(count):
    return f"""ctmc m state q[100] in 0..
    rule move for i in 1..100, j in 1..{count // 100} when q[i] > 0 rate q[i] / j: q[i] -= 1, q[j % 100 + 1] += 1"""


def unlike_rules(count):
    """One index, so no two instances have a part in common."""
    return f"ctmc m param mu = 2 state x in 0.. rule r for i in 1..{count} when x < i rate mu * (i - x): x += i % 7"


def variables(count):
    return f"ctmc m state q[{count}] in 0.. rule add for i in 1..{count} when sum(q) < 5 rate 1: q[i] += 1"


def prism_modules(count):
    copies = (f"module m{i} = m0 [x0=x{i}] endmodule" for i in range(1, count))
    first = "dtmc module m0 x0 : [0..1]; [tick] x0=0 -> 0.5 : (x0'=1) + 0.5 : true; [tick] x0=1 -> (x0'=0); endmodule"
    return "\n".join([first, *copies])


SIZES = {written_rules: 1000, expanded_rules: 10_000, unlike_rules: 2000, variables: 1000, prism_modules: 20}
MODELS = {model.__name__: model for model in SIZES}


def seconds(model, size):
    text = model(size) + "\n" * next(_runs)  # `loads` remembers a text that it has parsed
    gc.collect()  # or this model pays for freeing the last one
    started = time.process_time()
    cosimla_dsl.loads(text, prism=model is prism_modules).check()
    return time.process_time() - started


def small_and_large(model):
    """The small model runs before and after the large one, since a shared machine changes speed."""
    size = SIZES[model]
    before = [seconds(model, size) for _ in range(2)]
    large = seconds(model, 10 * size)
    after = [seconds(model, size) for _ in range(2)]
    return statistics.mean(before + after), large


def seconds_in(python, model):
    """For the large model, in another interpreter. With -I it ignores PYTHONPATH, and so finds its own package."""
    command = [python, "-I", __file__, "--large", model.__name__]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def report(model, release):
    """Print the model's row, and return the targets that it misses."""
    name = model.__name__.replace("_", " ")
    small, large = small_and_large(model)
    released = seconds_in(release, model) if release else None
    cells = [name, f"{SIZES[model]:,}", f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"]
    print("|", " | ".join([*cells, f"{released:.2f}"] if released else cells), "|", flush=True)

    missed = []
    if large > MOST_GROWTH * small:
        missed.append(f"ten times the {name} cost more than {MOST_GROWTH} times as much")
    if model is expanded_rules and large >= MOST_SECONDS:
        missed.append(f"{name} take {MOST_SECONDS} s or more")
    return missed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", metavar="PYTHON", help="an interpreter that has the release to compare with")
    parser.add_argument("--large", choices=MODELS, help="print only the seconds for this model, at ten times its size")
    arguments = parser.parse_args()
    for model in SIZES:
        seconds(model, 100)  # pays for the imports and the grammars
    if arguments.large:
        model = MODELS[arguments.large]
        print(seconds(model, 10 * SIZES[model]))
        return 0
    missed = [target for model in SIZES for target in report(model, arguments.release)]
    for target in missed:
        print(f"missed: {target}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
