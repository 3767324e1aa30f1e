"""Each slip gets its hint, wherever it stands, and the model is right once the hint is followed."""

import pytest
from dense import answers, checked, refusal

from cosimla_dsl.ir.interpret import diagnose

# n is uniform on 0..3, and `up` holds three quarters of the time, independently.
STATEMENTS = [
    "ctmc m",
    "param p = 0.5",
    "state k in 0..",
    "state n in 0..3",
    "state up in bool",
    "rule grow when n < 3 rate 1: n += 1",
    "rule fall when n > 0 rate 1: n -= 1;",
    "rule flip rate if up then 1 else 3: up = not up  # a remark",
    "query size = mean(n)",
]
MODEL = "\n".join(STATEMENTS)

# The slip, what the hint must say, and the text that follows it; `$` stands for the hint's words.
STATEMENT_SLIPS = [
    ("const lam = 0.8", "`param lam = 0.8`", "$"),
    ("const double lam = 0.8;", "`param lam = 0.8`", "$"),
    ("const int N = 5; # servers", "`param N = 5`", "$"),
    ("const N;", "`param N = …`", "param N = 1"),
    ("double lam = 2 * p", "`param lam = 2 * p`", "$"),
    ("var lam = 0.8", "`param lam = 0.8`", "$"),
    ("lam = 0.8", "`param lam = 0.8`", "$"),
    ("  λ=0.8", "`param λ = 0.8`", "$"),
    ("lam := 0.8", "`param lam = 0.8`", "$"),
    ("lam <- 0.8", "`param lam = 0.8`", "$"),
    ("param a = 1; b = 2", "`param b = 2`", "param a = 1; $"),
    ("busy = n > 0", "`let busy = n > 0`", "$"),
    ("formula twice = 2 * n;", "`let twice = 2 * n`", "$"),
    ("f(x) = x^2", "`let f(x) = x^2`", "$"),
    ("more = mean(n) + 1", "`query more = mean(n) + 1`", "$"),
    ("param double lam = 0.8", "`param lam = …`", "param lam = 0.8"),
    ("param lam := 0.8", "write `=`", "param lam = 0.8"),
    ("param lam = 2 p", "`2 * p`", "param lam = $"),
    ("state j = 0", "`state j in 0.. init 0`", "$"),
    ("state i, j := 2;", "`state i, j in 0.. init 2`", "$"),
    ("state j[2] = [1, 0]", "`state j[2] in 0.. init [1, 0]`", "$"),
    ("state j = -1", "`state j in .. init -1`", "$"),
    ("state j init 1", "`state j in 0.. init 1`", "$"),
    ("state j = true", "`state j in bool init true`", "$"),
    ("state j = 0..5", "`state j in 0..5`", "$"),
    ("state j : [0..5] init 1;", "`state j in 0..5`", "$ init 1;"),
    ("state j = {on, off}", "`state j in {on, off}`", "$"),
    ("state j = on", "`state j in DOMAIN init VALUE`", "state j in {on, off} init on"),
    ("state j in 0..5 = 2", "`init 2`", "state j in 0..5 $"),
    ("state j in 0..5 init = 2", "no `=`", "state j in 0..5 init 2"),
    ("param a = 1 const b = 2", "`param b = 2`", "param a = 1 $"),
    ("rule r when k > 0 p: k = 0", "`rate`", "rule r when k > 0 rate p: k = 0"),
    ("rule r when k > 0 up rate p: k = 0", "`… and up`", "rule r when k > 0 and up rate p: k = 0"),
    ("rule r when k > 0 rat p: k = 0", "did you mean `rate`", "rule r when k > 0 rate p: k = 0"),
    ("rule r when up and k = 1 rate p: k = 0", "`==`", "rule r when up and k == 1 rate p: k = 0"),
    ("rule r when up & k = 1 rate p: k = 0", "`and`", "rule r when up and k == 1 rate p: k = 0"),
    ("rule r rate 2 p: k = 0", "`2 * p`", "rule r rate $: k = 0"),
    ("rule r rate p n: k = 0", "`p * n`", "rule r rate $: k = 0"),
    ("rule r rate 2 p n: k = 0", "`2 * p`", "rule r rate $ * n: k = 0"),
    ("rule r rate 2 (1 - p): k = 0", "a product", "rule r rate 2 * (1 - p): k = 0"),
    ("rule r rate 2 k = 0", "put a `:`", "rule r rate 2: k = 0"),
    ("rule r rate 1: k += poisson(2)", "`draw d ~ poisson(2)`", "rule r rate 1 $: k += d"),
    ("rule r rate 1: k = Binomial(k, p)", "`draw d ~ binomial(k, p)`", "rule r rate 1 $: k = d"),
    ("rule r rate 1: k ~ poisson(2)", "`draw d ~ poisson(2)`", "rule r rate 1 $: k = d"),
    ("rule r rate 1 draw d = poisson(2): k = d", "`draw d ~ …`", "rule r rate 1 draw d ~ poisson(2): k = d"),
    (
        "rule r rate 1 draw d ~ poisson(1): k = d + poisson(2)",
        "`draw d0 ~ poisson(2)`",
        "rule r rate 1 draw d ~ poisson(1) $: k = d + d0",
    ),
    ("rule r rate 1: (k'=k+1)", "`k = k+1`", "rule r rate 1: $"),
    ("rule r rate 1:\n (k' = min(k+1, 5)) & (n'=0);", "`k = min(k+1, 5)`", "rule r rate 1: $, n = 0;"),
    ("rule r rate 1: k' = 1", "no prime", "rule r rate 1: k = 1"),
    ("rule r rate 1: (k = 1)", "no parentheses", "rule r rate 1: k = 1"),
    ("rule r rate 1: k := k + 1", "write `=`", "rule r rate 1: k = k + 1"),
    ("rule r rate 1: k <- 0", "write `=`", "rule r rate 1: k = 0"),
    ("rule r rate 1: k == 0", "write `=`", "rule r rate 1: k = 0"),
    ("rule r rate 1: k *= 2", "`k = k * (…)`", "rule r rate 1: k = k * (2)"),
    ("rule r rate 1: k /= 2", "`k = k // (…)`", "rule r rate 1: k = k // (2)"),
    ("rule r rate 1: k //= 2", "`k = k // (…)`", "rule r rate 1: k = k // (2)"),
    ("rule r rate 1: n = 0, k %= 2", "`k = k % (…)`", "rule r rate 1: n = 0, k = k % (2)"),
    ("rule r rate 1: k = round(k / 2)", "`floor((k / 2) + 0.5)`", "rule r rate 1: k = $"),
    ("rule rate p: k = 0", "needs a name", "rule r rate p: k = 0"),
    ("rule rate 2: k = 0", "needs a name", "rule r rate 2: k = 0"),
    ("rule when k > 0 rate p: k = 0", "needs a name", "rule r when k > 0 rate p: k = 0"),
    ("rule\n  for i in 1..2 rate p: k = i", "needs a name", "rule r for i in 1..2 rate p: k = i"),
    ("rule: rate p: k = 0", "needs a name", "rule r rate p: k = 0"),
    ("rule r: rate p: k = 0", "`rule NAME when", "rule r rate p: k = 0"),
    ("reset rate p: k = 0", "`rule NAME when", "rule reset rate p: k = 0"),
    ("rule r rate 1: k += 1; n = 0", "commas", "rule r rate 1: k += 1, n = 0"),
    ("rule r rate 1:\n  k = 1;\n  n -= n", "commas", "rule r rate 1:\n  k = 1,\n  n -= n"),
    ("rule r rate 1:\n  k = 1\n  n = 0", "commas", "rule r rate 1:\n  k = 1,\n  n = 0"),
    ("rule r rate 1: k += 1 & n = 0", "commas", "rule r rate 1: k += 1, n = 0"),
    ("rule r rate 1: k += 1 and n -= n", "commas", "rule r rate 1: k += 1, n -= n"),
]


@pytest.mark.parametrize(("slip", "words", "corrected"), STATEMENT_SLIPS)
def test_a_slip_in_a_statement(slip, words, corrected):
    for place in range(1, len(STATEMENTS) + 1):
        above, below = STATEMENTS[:place], STATEMENTS[place:]
        assert words in (refusal("\n".join([*above, slip, *below])).hint or ""), f"after {above[-1]}"
    assert not checked("\n".join([MODEL, corrected.replace("$", words.strip("`"))])).warnings


QUERY_SLIPS = [
    ("E[n]", "mean(n)", 1.5),
    ("1 + E(n^2)", "mean(n^2)", 3.5),
    ("E{n}", "mean(n)", 1.5),
    ("avg(n)", "mean(n)", 1.5),
    ("P(n > 2)", "mean(n > 2)", 1 / 4),
    ("p(n > 2)", "mean(n > 2)", 1 / 4),
    ("P[n > 2]", "mean(n > 2)", 1 / 4),
    ("P(n = 0)", "mean(n == 0)", 1 / 4),
    ("Pr(up)", "mean(up)", 3 / 4),
    ("prob(up and n < 2)", "mean(up and n < 2)", 3 / 8),
    ("mean(n | up)", "mean(n given up)", 1.5),
    ("E[1 / n | n > 1]", "mean(1 / n given n > 1)", 5 / 12),
    ("2 * P(n > 2 | max(n, k) > 1)", "mean(n > 2 given max(n, k) > 1)", 1 / 2),
    ("mean(n where not up)", "mean(n given not up)", 1.5),
    ("cov(n, n + up)", "mean(n * (n + up)) - mean(n) * mean(n + up)", 5 / 4),
    ("mean(round(n / 2))", "floor((n / 2) + 0.5)", None),
    ("mean(pow(n + 1, 2))", "(n + 1)^2", None),
    ("var(n)", "variance(n)", None),
    ("Var[n]", "variance(n)", None),
    ("std(n)", "sqrt(variance(n))", None),
    ("sd(n + k)", "sqrt(variance(n + k))", None),
    ("percentile(90, n)", "quantile(n, 0.9)", None),
    ("quantile(0.9, n)", "quantile(n, 0.9)", None),
    ("median(n)", "quantile(n, 0.5)", None),
]


@pytest.mark.parametrize(("slip", "fix", "value"), QUERY_SLIPS)
def test_a_slip_in_a_query(slip, fix, value):
    assert f"`{fix}`" in refusal(f"{MODEL}\nquery x = {slip}").hint
    assert f"`{fix}`" in refusal(MODEL, queries=[f"x = {slip}"]).hint
    assert f"`{fix}`" in refusal(MODEL, queries=[slip]).hint
    model = checked(MODEL, queries=[f"x = mean({fix})" if slip.startswith("mean(") and not value else f"x = {fix}"])
    if value:
        assert answers(model)["x"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        ("round(mean(n))", "cannot be rounded"),
        ("mean[n]", "`mean(…)`"),
        ("x := mean(n)", "write `=`"),
        ("query x = mean(n)", "leave out"),
        ("mean(2 n)", "`2 * n`"),
        ("S=? [ n > 0 ]", "`mean(f)`"),
        ("mean(n > 0 || up)", "write `or`"),
        ("p(1 - p)", "a product"),
    ],
)
def test_a_slip_in_the_option(slip, words):
    assert words in refusal(MODEL, queries=[slip]).hint


def test_a_slip_is_not_mistaken_for_another():
    assert "`.prism" not in refusal(f"const c = 1\n{MODEL}").hint
    assert ".prism" in refusal("ctmc\nconst double c = 1;\nmodule m x : bool; endmodule").hint
    assert "`p`" in refusal("ctmc m param p = [1, 2] state n in 1..2 rule r rate P[n]: stay").hint
    assert "`init`" in refusal("ctmc m\nstate n in 0..\nn = 3").hint
    assert "`draw`" in refusal(f"{MODEL}\nrule r rate 1 drew d ~ poisson(1): k = d").hint


def test_rounded_probabilities_are_pointed_to_weights():
    text = "dtmc m state s in 1..3 rule go for j in 1..3 prob [0.333, 0.333, {}][j]: s = j query a = mean(s == 1)"
    for third in (0.333, 0.335):
        assert "`weight`" in diagnose(checked(text.format(third)), (1,)).hint
        model = checked(text.format(third).replace("prob", "weight"))
        assert answers(model)["a"] == pytest.approx(0.333 / (0.666 + third))
    assert "`rule idle prob rest" in diagnose(checked(text.format(0.1)), (1,)).hint
    assert "weight" not in diagnose(checked(text.format(0.335) + " rule idle prob rest: stay"), (1,)).hint
