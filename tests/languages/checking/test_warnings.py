"""Valid models that were probably meant otherwise get a warning, and ordinary ones get none."""

import pytest
from dense import answers, checked, refusal

HEAD = """ctmc m
param lam = 0.8 param size = 4 param c = 2 param half = c / 2 param mu = [1, 2]
state n, j in 0.. state x in -1..1 state h in {idle, busy}
rule arrive rate lam: n += 1
rule other rate 1: j += 1, x = 1
"""


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("rule r rate 1: n =+ 1", "`+=`"),
        ("rule r rate 1: j = 0, n =+1", "`+=`"),
        ("rule r rate 1: n=+1", "`+=`"),
        ("rule r rate 1: x =- 1", "`-=`"),
        ("rule r rate 1: x=− 2 * n", "`-=`"),
        ("state q[2] in 0.. rule r for i in 1..2 rate 1: q[i] =+ 1", "`+=`"),
        ("param p = 1 // size", "`#`"),
        ("param p = 3 // size", "`#`"),
        ("param p = 10 // lam", "`#`"),
        ("param p = 8.5 // size", "`#`"),
        ("param p = 20 / 3 // size", "`#`"),
        ("param p = 0.4 // lam / mu[2]", "`#`"),
        ("param p = 100   // size", "`#`"),
        ("param p = size * lam //c", "`#`"),
        ("param p = size\n// c", "`#`"),
        ("rule r rate 1: n += 1 // j", "`#`"),
        ("rule r rate 1: n = n + 1 // size", "`#`"),
    ],
)
def test_a_likely_slip(line, words):
    (warning,) = checked(HEAD + line).warnings
    assert warning.startswith(f"m.chain:{6 + line.count(chr(10))}:")
    assert words in warning


@pytest.mark.parametrize(
    "line",
    [
        *(f"rule r rate 1: {update}" for update in ("x = -1", "x=-1", "x= -1", "x=+1", "n = +1", "n += -1", "n+=+1")),
        *(f"rule r rate 1: n = {value}" for value in ("n // 2", "n // size", "n//size", "(n + 1) // size", "9 // j")),
        "rule r when n>=-1 rate 1 // size: stay",
        "param p = 100 // size",
        "param p = 24 * 60 // size",
        "param p = size // lam",
        "param p = (1 // size)",
        "param p = 1 // size  # none",
        "param p = 1  # size",
    ],
)
def test_an_ordinary_line(line):
    assert not checked(HEAD + line).warnings


def test_prism_has_neither_slip():
    text = "ctmc const c = 1 // c\n; module m x : [-1..1]; [] true -> (x' =- 1); [] true -> (x' =-x); endmodule"
    assert not checked(text, prism=True).warnings


@pytest.mark.parametrize(
    "line",
    ["param p = 1 // n", "param p = 1 // mu", "let p = 1 // idle", "let p = 1 // cost (net)", "query a = mean(n) // c"],
)
def test_an_error_that_a_comment_may_have_caused(line):
    assert "comment starts with `#`" in refusal(HEAD + line).hint


def kinks(statements, of="mean(n)", by="c", **params):
    return checked(HEAD + statements, params, [f"derivative({of} wrt {by})"]).warnings


@pytest.mark.parametrize(
    ("rate", "c", "state"),
    [
        ("min(n, c)", 2, "n = 2"),
        ("min(n, c)", 10**6, "n = 1000000"),
        ("min(n, half)", 6, "n = 3"),
        ("j * min(n, c) + c * j", 2, "n = 2, j = 1"),
        ("min(n + j, c)", 700, "700"),
        ("max(1, 2 * n, c, 3)", 8, "n = 4"),
        ("min(0.1 * n, c)", 0.3, "n = 3"),
        ("1 + abs(n - c)", 5, "n = 5"),
        ("max(c, 2)", 2, "c = 2, so"),
        ("if j > 3 then min(n, c) else 1", 2, "n = 2, j = 4"),
        ("sum(min(i, c) for i in 1..n)", 3, "c = 3"),
        ("max(i * c - i^2 for i in 0..n)", 3, "n = 2"),
        ("1 draw a ~ poisson(1), b ~ poisson(min(a, c))", 3, "c = 3"),
    ],
)
def test_a_kink_in_a_rule(rate, c, state):
    rule = f"rule serve when n > 0 rate {rate}: n -= 1"
    (warning,) = kinks(rule, c=c)
    assert "kink" in warning
    assert state in warning
    assert not kinks(rule, c=c + 0.001)
    assert not kinks(rule, by="lam", c=c)


@pytest.mark.parametrize("of", ["mean(max(n - c, 0))", "mean(n) * min(c, 2)", "mean(min(flow(arrive) * c, 1.6))"])
def test_a_kink_in_a_reward(of):
    assert "kink" in kinks("", of)[0]


@pytest.mark.parametrize(
    "statements",
    [
        "rule r when n > 5 rate min(n, c): stay",
        "rule r rate 1 + max(n - c, 0)^2: stay",
        "rule r rate min(n, c, 1): stay",
        "rule r rate c * min(n, size): stay",
        "rule r rate min(c * n, c * j): stay",
        "rule r rate if n > 5 then min(n, c) else 1: stay",
        "state k in 0..9 rule r when k < 1 rate min(k + 0.5, c) + min(k, c): k += 1",
        "let unused = min(n, c)",
    ],
)
def test_no_kink(statements):
    assert not kinks(statements)


def test_the_slopes_at_a_kink_do_differ():
    text = """ctmc m param c = 1 state n in 0..2 query size = mean(n)
    rule up when n < 2 rate 1: n += 1 rule down rate min(n, c): n -= 1"""
    left, middle, right = (answers(checked(text, {"c": c}))["size"] for c in (1 - 1e-6, 1, 1 + 1e-6))
    assert ((middle - left) / 1e-6, (right - middle) / 1e-6) == pytest.approx((-2 / 3, -1 / 3), rel=1e-4)
    assert "kink at c = 1" in checked(text, queries=["derivative(size wrt c)"]).warnings[0]
