"""Ten times the rules, variables, queries or steps, against the usual number. Compiling includes parsing and checking,
and starts from a cache that holds only what does not depend on the model. Rows of queries and of species give the whole
run after start-up; where they simulate, both sides take the same few steps.
"""

import math
from functools import partial

from speed_parts import models, ours
from speed_parts.table import Row, check, costlier, number

# A rule's rate nests these as the digits of its number say, so that no two rules share their code.
_LAYERS = (
    ("({} + x)", lambda inner, x: inner + x),
    ("sqrt({})", lambda inner, x: math.sqrt(inner)),
    ("max({}, x)", max),
    ("2 / (1 + {})", lambda inner, x: 2 / (1 + inner)),
)
_DEPTH = 4
_TOP = 9
_MOST_GROWTH = 12  # times the cost, for ten times the queries or the species
_QUEUE = "ctmc m state x in 0..100 rule up when x < 100 rate 0.5: x += 1 rule down when x > 0 rate 1: x -= 1\n"
_TWO = "ctmc m state x in 0.. state y in 0.. rule a rate {}: x += 1 rule b {}: x -= 1, y += 1 rule c {}: y -= 1\n"
_TWO_QUEUES = _TWO.format(0.5, "when x > 0 rate 1", "when y > 0 rate 1")
_TWO_POOLS = _TWO.format(1, "rate x", "rate min(y, 3)")


def _birth_and_death(rules, birth, death):
    """The model with these rules for births, and its mean by detailed balance."""
    text = f"ctmc m state x in 0..{_TOP}\n{rules}\nrule down when x > 0 rate {death}: x -= 1\nquery level = mean(x)"
    weights = [math.prod(birth(below) / death for below in range(x)) for x in range(_TOP + 1)]
    return text, sum(x * weight for x, weight in enumerate(weights)) / sum(weights)


def _nested(number, depth):
    """A formula in x with a shape of its own, and its values below the top."""
    formula, values = "(x + 0.5)", [x + 0.5 for x in range(_TOP)]
    for digit in range(depth):
        text, function = _LAYERS[number // len(_LAYERS) ** digit % len(_LAYERS)]
        formula, values = text.format(f"({formula})"), [function(value, x) for x, value in enumerate(values)]
    return formula, values


def _distinct_rules(count):
    rules, births = [], [0.0] * _TOP
    for i in range(count):
        rate, values = _nested(i, _DEPTH)
        rules.append(f"rule up{i} when x < {_TOP} rate {rate}: x += 1")
        births = [total + value for total, value in zip(births, values, strict=True)]
    return _birth_and_death("\n".join(rules), births.__getitem__, 3 * count)


def _instances(count):
    rules = f"rule up for i in 1..{count} when x < {_TOP} rate i / (x + 1): x += 1"
    return _birth_and_death(rules, lambda x: count * (count + 1) / 2 / (x + 1), count**2 // 8)


def _species(count):
    return models.MANY_SPECIES.replace("n = 40", f"n = {count}"), 5 * count


def _questions(count, reward="x >= {k} % 5 + 1 and x != {k} + 200"):
    return "".join(f"query q{k} = mean({reward.format(k=k)})\n" for k in range(count))


def _alike(count):
    return _QUEUE + _questions(count), 0.5


def _family(count):
    return f"{_QUEUE}query q for k in 0..{count - 1} = mean(x >= k % 5 + 1 and x != k + 200)", 0.5


def _unlike(count):
    """The first is the mean of 8x + 0.5."""
    return _QUEUE + "".join(f"query q{k} = mean({_nested(k, 7)[0]})\n" for k in range(count)), 8.5


def _on_two_queues(count):
    return _TWO_QUEUES + _questions(count, "x + {k} * y"), 1.0


def _at_a_time(count):
    """The first is the mean of a Poisson count."""
    return _TWO_POOLS + _questions(count, "x + {k} * y at 2"), 1 - math.exp(-2)


def _ring(count, *, written_out, every, when=""):
    """Each species keeps its mean of 3. The `min` is never met, but it keeps the moment equations from closing."""
    rules = (
        "rule make{tag} rate 3: {own} += 1\n"
        "rule lose{tag} rate min({own}, 1000): {own} -= 1\n"
        "rule hand{tag} rate min({own}, 1000): {own} -= 1, {next} += 1\n"
    )
    asked = count if every else 1
    if not written_out:
        body = rules.format(tag=f" for i in 1..{count}", own="x[i]", next=f"x[i % {count} + 1]")
        return f"ctmc m state x[{count}] in 0.. init 3\n{body}query q for i in 1..{asked} = mean(x[i]{when})", 3.0
    states = "".join(f"state x{i} in 0.. init 3\n" for i in range(count))
    body = "".join(rules.format(tag=i, own=f"x{i}", next=f"x{(i + 1) % count}") for i in range(count))
    return f"ctmc m\n{states}{body}" + "".join(f"query q{i} = mean(x{i}{when})\n" for i in range(asked)), 3.0


def _row(what, figure, unit, large, small, most, faults):
    shown = (f"{number(figure(run))} {unit}" for run in (large, small))
    return Row(what, *shown, costlier(figure(large) / figure(small), most), (large, small), faults)


def model_size(settings):
    simulation = {"estimator": "time-average", "steps": 1_000_000 if settings.quick else 20_000_000}
    for name, model, usual, tiny, options in (
        ("rules of distinct shapes", _distinct_rules, 25, 1, {}),
        ("instances of a `for`", _instances, 1000, 10, {}),
        ("variables, with two rules each", _species, 100, 2, simulation),
    ):
        count = tiny if settings.quick else usual
        runs, faults = [], ()
        for text, truth in (model(10 * count), model(count)):
            runs.append(ours.solve(text, cache=ours.cold_cache(), **options))
            faults += check(truth, runs[-1])
        what = f"{10 * count:,} against {count:,} {name}"
        yield _row(f"{what}: compiling", lambda run: run.preparing, "s", *runs, 10, faults)
        yield _row(f"{what}: solving", lambda run: run.seconds, "s", *runs, 10, faults)
        yield _row(f"{what}: memory", lambda run: run.mebibytes, "MiB", *runs, 10, faults)


def _whole_runs(name, model, count, options):
    """The row for ten times `count` against `count`."""
    runs, faults = [], ()
    for text, truth in (model(10 * count), model(count)):
        runs.append(ours.solve(text, cache=ours.cold_cache(), **options))
        faults += check(truth, runs[-1], rtol=None if runs[-1].steps else 1e-6)
    what = f"{10 * count:,} against {count:,} {name}"
    return _row(what, lambda run: run.preparing + run.seconds, "s", *runs, _MOST_GROWTH, faults)


def queries(settings):
    for name, model, usual, options in (
        ("queries on 101 states", _alike, 1000, {}),
        ("members of a `for` query", _family, 300, {}),
        ("queries of distinct shapes", _unlike, 300, {}),
        ("queries on two queues, `cosimla`", _on_two_queues, 100, {"estimator": "cosimla", "steps": 100_000}),
        ("queries on two queues, `time-average`", _on_two_queues, 100, {"estimator": "time-average", "steps": 10**6}),
        ("queries with a deadline", _at_a_time, 300, {}),
    ):
        yield _whole_runs(name, model, 10 if settings.quick else usual, options)


def species(settings):
    for name, usual, form in (
        ("in an array, one mean", 300, {"written_out": False, "every": False}),
        ("written out, every mean", 300, {"written_out": True, "every": True}),
        ("written out, one mean at a time t", 300, {"written_out": True, "every": False, "when": " at 0.05"}),
        ("in an array, every mean at a time t", 300, {"written_out": False, "every": True, "when": " at 0.05"}),
    ):
        count = 4 if settings.quick else usual
        yield _whole_runs(f"species {name}", partial(_ring, **form), count, {"steps": 10**6})


def memory_by_steps(settings):
    steps = 3_000_000 if settings.quick else 30_000_000
    for estimator in ("cosimla",) if settings.quick else ("cosimla", "semi-regen", "regen", "time-average"):
        text = models.TANDEM if estimator == "cosimla" else models.OPEN_TANDEM
        # The first run fills the cache, for the compiler's memory would hide the sampler's.
        _, large, small = (ours.solve(text, estimator=estimator, steps=n) for n in (steps, 10 * steps, steps))
        what = f"`{estimator}` on tandem, {10 * steps:.0e} against {steps:.0e} steps: memory"
        yield _row(what, lambda run: run.mebibytes, "MiB", large, small, 1.1, check(models.TANDEM_MEAN, large, small))


COMPARISONS = (model_size, queries, species, memory_by_steps)
