"""How clocks are written, and what is said of mistakes in them."""

import re

import pytest

from cosimla_dsl import CosimlaError, loads

HEAD = "gsmp m\nparam c = 2\nstate n in 0..\nrule arrive rate 0.5: n += 1\n"


def queue(timing, query="mean(n)"):
    return f"{HEAD}rule serve when n > 0 {timing}: n -= 1\nquery q = {query}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (queue("after 1").replace("gsmp", "ctmc"), "write `gsmp` in place of `ctmc`"),
        (queue("prob 1"), "a gsmp has a `rate` or `after`"),
        (queue("after 2 * exponential(1)"), "a law stands alone"),
        (queue("after if n > 1 then uniform(1, 2) else 1"), "a law stands alone"),
        (queue("after gamma(exponential(1), 1)"), "a law stands alone"),
        (queue("after poisson(2)"), "a law of `draw`"),
        (queue("after gamma(1, 2)") + "let gamma(a, b) = a", "both a law and a function"),
        (queue("after lognorm(1, 2)"), "did you mean `lognormal`"),
        (queue("after normal(1, 2)"), "unknown law `normal`"),
        (queue("rate exponential(1)"), "a rule can fire `after exponential(1)`"),
        (queue("after lognormal(1)"), "write `lognormal(mean, sd)`"),
        (queue("after empirical(1)"), "write `empirical([t1, t2, …])`"),
        (queue("after hyperexponential([1, 2], [1])"), "equally long"),
        (queue("after -1"), "cannot be negative, in rule `serve`"),
        (queue("after -1 / 0"), "cannot be negative"),
        (queue("after weibull(1 / 0, 1)"), "the shape must be above 0, and finite"),
        (queue("after erlang(1.5, 1)"), "phases must be whole"),
        (queue("after triangular(1, 5, 3)"), "between the ends"),
        (queue("after 1 copies 1.5"), "must be whole"),
        (queue("after 1 speed -c"), "not negative"),
        (queue("after 1 copies 1 copies 2"), "only one `copies`"),
        (queue("rate 1 copies n"), "`copies` is for a rule that fires `after`"),
        (queue("after d draw d ~ poisson(1)"), "drawn after the rule is chosen"),
        (queue("after 1") + "tilt serve = 2", "only a rate can have a tilt"),
        (queue("after 1") + "tilt arrive = 2 for ever", "`for time`"),
        (queue("after 1", "mean(flow(serve) at 1)"), "no `flow` at an instant"),
        (queue("after 1", "variance(flow(serve))"), "no `flow` at an instant"),
        (queue("after 1", "mean(flow(serve)^2)"), "no `flow` at an instant"),
        (queue("after 1", "reach(flow(serve) > 0)"), "no `flow` at an instant"),
        (queue("after erlang(c, 1)", "derivative(mean(n) wrt c)"), "the phases or copies"),
    ],
)
def test_mistakes_in_the_text(text, message):
    with pytest.raises(CosimlaError, match=re.escape(message)):
        loads(text).check()


@pytest.mark.parametrize(
    ("timing", "query", "options", "message"),
    [
        ("after 1", "tavc(n)", {}, "no `tavc` with the clock of rule `serve`.*any law allows"),
        ("after erlang(2, 1)", "next(n)", {}, "no `next`"),
        ("after 1", "mean(n at 1)", {"estimator": "exact"}, "has a deadline.*simulation"),
        ("after 1 copies n", "mean(n)", {"estimator": "cosimla"}, "several clocks running.*time-average"),
        ("after 3 - n", "mean(n)", {}, "negative, in rule `serve`, in the state n = 4"),
        ("after uniform(n, 3)", "mean(n)", {}, r"uniform\((\d+), 3\).*in rule `serve`, in the state n = \1"),
        ("after 1 copies 2 - n", "mean(n)", {}, "copies must be whole and not negative.*n = 3"),
    ],
)
def test_mistakes_that_a_run_finds(timing, query, options, message):
    with pytest.raises(CosimlaError, match=f"(?s){message}"):
        loads(queue(timing, query)).solve(seed=1, steps=1e6, **options)


@pytest.mark.parametrize("options", [{}, {"estimator": "time-average"}])
def test_time_that_stops_after_a_while(options):
    text = "gsmp m state x in 0..2 rule go after x == 0 and true: x = 1 + x % 2 query q = mean(x)"
    with pytest.raises(CosimlaError, match=r"time has stopped passing: rule `go`.*x = [12]"):
        loads(text).solve(seed=1, steps=1e4, **options)


def test_a_bad_time_at_the_target_is_no_fault():
    result = loads(queue("after 3 - n", "reach(n == 4)")).solve(seed=1, paths=100)
    assert result["q"].value == pytest.approx(1)


def test_the_new_words_are_not_reserved():
    text = """gsmp gsmp
        param speed = 2 param copies = 1 param time = 3 param gamma = 1
        state after in bool
        rule after when not after after gamma copies copies speed speed: after = true
        tilt time = time for time
        rule time when after rate time: after = false"""
    tidy = loads(text).emit("chain")
    assert "rule after when not after after gamma copies copies speed speed: after = true" in tidy
    assert loads(tidy).emit("ir") == loads(text).emit("ir")


def test_there_is_no_matrix():
    with pytest.raises(CosimlaError, match="no Markov chain"):
        loads(queue("after 1")).matrix()
