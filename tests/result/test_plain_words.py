"""The summaries of distributions, and the lines under the table."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

from cosimla_dsl import Distribution, Estimate, loads
from cosimla_dsl.result import law_summary
from cosimla_dsl.result.accuracy import accuracy_note
from cosimla_dsl.result.approach import Approach, Way, in_words
from cosimla_dsl.result.law_cells import in_one_line, summaries

QUEUE = """\
ctmc queue
state n in 0..
state on in 0..1
rule arrive rate 0.8: n += 1
rule serve when n > 0 rate 1: n -= 1
rule flip rate 1: on = 1 - on
"""
CUT = QUEUE + "truncation n <= 10\n"


def law_of(values, probabilities, outside=0.0, error=0.0):
    kind = "estimate" if error else "exact"
    return Distribution(kind, np.array(values), np.array(probabilities), outside, error, np.zeros(len(values), bool))


def test_a_geometric_law_is_summed_up_by_its_closed_forms():
    values = np.arange(200)[::-1]
    law = law_of(values, 0.2 * 0.8**values, 0.8**200)
    assert (law_summary.mean(law), law_summary.deviation(law)) == pytest.approx((4, math.sqrt(20)))
    assert law_summary.quantiles(law, [0, 0.2, 0.36, 0.37]) == [0, 0, 1, 2]
    assert in_one_line(law) == "mean 4, sd 4.472, 5% quantile 0, median 3, 95% quantile 13; exact"
    rough = in_one_line(replace(law, kind="estimate", tv_error=0.02))
    assert rough == "mean 4, sd 4.5, 5% quantile 0, median 3, 95% quantile 13; probabilities within 0.02"


@pytest.mark.parametrize("power", [2, 3])
def test_a_mean_or_deviation_that_is_infinite_does_not_pass_for_finite(power):
    masses = np.arange(1.0, 1e6) ** -power
    masses /= masses.sum()
    law = law_of(np.arange(1, 50_001), masses[:50_000], masses[50_000:].sum())
    assert in_one_line(law).endswith("the true mean and sd may be far off")


def test_names_and_pairs_have_summaries_of_their_own():
    named = law_of(["up", "down"], [0.25, 0.5], 0.25)
    assert in_one_line(named) == "P(up) 0.25, P(down) 0.5; leaves out values with a probability of 0.25"
    assert summaries([law_of(["up"], [1.0]), named])[0] == {"P(up)": "1", "P(down)": "0"}
    assert in_one_line(law_of(list("abcdefg"), [0.1] * 6 + [0.4])) == "most likely g, probability 0.4; exact"
    pair = replace(law_of([[0, 4], [2, 0]], [0.5, 0.5]), names=("a", "b"))
    assert in_one_line(pair) == "mean(a) 1, sd(a) 1, mean(b) 2, sd(b) 2, correlation -1.00; exact"


def test_a_time_course_is_a_table():
    result = loads(QUEUE).solve(query="course for t in 0..1 = distribution(on at t)", threads=1)
    (table,) = result.table().families
    chance = (1 - math.exp(-2)) / 2
    assert table.head[:3] == ["t", "mean", "sd"]
    assert table.rows[1] == ["1", f"{chance:.4f}", f"{math.sqrt(chance * (1 - chance)):.4f}", "0", "0", "1", "exact"]


@pytest.mark.parametrize(
    ("model", "queries", "options", "words"),
    [
        (QUEUE, ["mean(on)"], {}, "solved all 2 states exactly"),
        (QUEUE, ["mean(n > 2 at 1)"], {}, r"solved \d+ states exactly, with a bound on the effect of all others"),
        (CUT, ["mean(n)"], {"steps": 1e4}, r"solved 11 states exactly, and simulated [\d,]+ steps beyond them"),
        (CUT, ["mean(n)"], {"steps": 1e4, "allocation": "sampled"}, "solved 11 states exactly, and simulated .*"),
        (CUT, ["mean(n)"], {"estimator": "truncation"}, "solved the chain cut off at 11 states, with an unknown error"),
        (QUEUE, ["mean(n)"], {"steps": 1e4, "estimator": "semi-regen"}, r"simulated [\d,]+ steps"),
    ],
)
def test_the_last_line_says_what_was_solved_and_simulated(model, queries, options, words):
    result = loads(model).solve(query=queries, seed=1, threads=1, **options)
    assert re.fullmatch(words + r", in [\d.]+ s; seed 1", str(result).splitlines()[-1])


def test_a_clause_names_its_queries_unless_it_holds_for_all():
    approaches = [Approach(Way.ALL_STATES, 11, True, ("a",)), Approach(Way.CLONING, 0, False, ("b", "c"))]
    assert in_words(approaches, 1_260_000, {}) == (
        "solved all 11 states exactly for a, and simulated 1.3 million steps for b, c, "
        "cloning paths to reach rare events"
    )


def test_the_accuracy_is_that_of_the_worst_value():
    answers = {"a": Estimate("estimate", 100, 99.9, 100.17, 0.1), "b": Estimate("exact", 0, 0, 0, 0)}
    assert accuracy_note(answers.items(), {}, False, "") == "each value is within about 0.2%"
    answers["c"] = Estimate("estimate", 0, -1, 1, 0.5)
    assert accuracy_note(answers.items(), {}, True, "wait") == (
        "c: known only roughly; each other value is within about 0.2%, unless a warning says otherwise; "
        "for more digits, wait"
    )


def test_many_queries_share_one_warning():
    queries = [f"{name} = mean(n > {far})" for name, far in zip("abc", (200, 201, 202), strict=True)]
    warnings = loads(QUEUE).solve(query=queries, estimator="regen", paths=8, seed=1, threads=1).warnings
    assert any(warning.startswith("a, b, c: ") for warning in warnings)
