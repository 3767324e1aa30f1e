"""Queries with `for`."""

import pytest
from dense import checked, refusal

from cosimla_dsl import ir, loads
from cosimla_dsl.ir.interpret import evaluate

# The length is geometric, cut off far out: P(n = k) = 2^-(k + 1).
QUEUE = """\
ctmc m
state n in 0..99
rule come when n < 99 rate 1: n += 1
rule go when n > 0 rate 2: n -= 1
query p for k in 0..3 = mean(n == k)
query pair for i in 1..2, j in i..2 = 10 * i + j
"""


def test_instances_are_named_by_their_indices():
    queries = checked(QUEUE).queries
    assert [query.name for query in queries] == ["p[0]", "p[1]", "p[2]", "p[3]", "pair[1,1]", "pair[1,2]", "pair[2,2]"]
    assert (queries[5].family, queries[5].indices) == ("pair", (("i", 1), ("j", 2)))


@pytest.mark.parametrize(
    ("requests", "expected"),
    [
        (["p[2]"], [("p[2]", "p")]),
        (["pair[1, 2]", "pair[2]"], [("pair[1,2]", "pair"), ("pair[2,2]", "pair")]),
        (["pair[2,2]", "pair"], [("pair[2,2]", "pair"), ("pair[1,1]", "pair"), ("pair[1,2]", "pair")]),
        (["x = p[2]"], [("x", None)]),
        (["x for i in -1..0 = p[i + 1]"], [("x[-1]", "x"), ("x[0]", "x")]),
    ],
)
def test_a_request_picks_instances(requests, expected):
    assert [(query.name, query.family) for query in checked(QUEUE, queries=requests).queries] == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [("sum(pair)", 45), ("max(pair[1])", 12), ("pair[2][2]", 22), ("min(pair[i, 2] for i in 1..2)", 12)],
)
def test_other_queries_use_a_familys_own_indices(text, expected):
    model = checked(QUEUE, queries=[f"x = {text}"])
    assert evaluate(model, model.queries[0].value) == expected


def test_a_family_is_solved():
    more = "query others = 1 - sum(p) + p[0] query law for k in 1..2 = distribution(min(n, k))"
    result = loads(QUEUE + more + " query wait for k in 1..2 from n == k = total(1 until n == 0)").solve(threads=1)
    assert [result[f"p[{k}]"].value for k in range(4)] == pytest.approx([1 / 2, 1 / 4, 1 / 8, 1 / 16], rel=1e-12)
    assert result["others"].value == pytest.approx(9 / 16, rel=1e-12)
    assert result["law[2]"].probabilities == pytest.approx([1 / 2, 1 / 4, 1 / 4], rel=1e-12)
    assert result["wait[2]"].value == pytest.approx([2], rel=1e-12)


def test_instances_share_what_does_not_depend_on_their_index():
    text = "x for k in 1..10000 = mean((n^2 + 1) * k) / mean(n) level n - k"
    model = checked(QUEUE, queries=[text])
    ratios = [query.value for query in model.queries]
    assert len({ratio.args[0].args[0].args[0] for ratio in ratios}) == 1
    assert evaluate(model, ratios[-1].args[0].level, [3]) == 3 - 10_000
    assert (
        len(
            ir.measures_in(
                *(query.value for query in checked(QUEUE, queries=["x for k in 1..9 = k * mean(n)"]).queries)
            )
        )
        == 1
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("query x = p[4]", "there is no query `p[4]` they run from `p[0]` to `p[3]`"),
        ("query x = pair[2, 1]", "there is no query `pair[2,1]`"),
        ("query x = p[1, 1]", "there is no query `p[1,1]`"),
        ("query x = p + 1", "this is the family of queries `p`"),
        ("query x = [p, p][1, 1]", "the family of queries `p` cannot be among"),
        ("query x = mean(p[1])", "`p` is a query"),
        ("query x for i in 1..2 = x[i - 1]", "cycle"),
        ("query x for i in 1..n = 1", "cannot depend on the state"),
        ("query x for i in 0..10000 = 1", "too many queries: the limit is 10,000"),
        ("query x for i in 0..1 = mean(n within i)", "in query `x[0]`"),
        ("query d for i in 1..2 = distribution(n at i) query x = sum(d)", "a distribution is a whole query"),
        ("query x[i] = mean(n == i)", "`query x for i in A..B = …`"),
        ("query x = mean(n == i) for i in 1..2", "`for` comes right after the query's name"),
    ],
)
def test_a_misuse_of_a_family_is_refused(text, words):
    error = refusal(QUEUE + text)
    assert words in f"{error.message} {error.hint}"


def test_an_empty_family_is_warned_of():
    assert "`x` has no results" in checked(QUEUE + "query x for i in 1..0 = mean(n)").warnings[0]


def test_an_index_that_looks_like_a_sweep_is_warned_of():
    text = "ctmc m\nparam K = 3\nstate n in 0..K\nrule up when n < K rate 1: n += 1\nrule down rate n: n -= 1\n"
    (warning,) = checked(text + "query full for K in 1..2 = mean(n == K)").warnings
    assert "does not change the parameter `K`" in warning
    assert not checked(text + "query full for k in 1..2 = mean(n == k)").warnings


def test_a_query_that_reads_a_draw_is_told_what_to_do():
    text = "ctmc m\nstate n in 0..\nrule come rate 1 draw g ~ poisson(2): n = g\nquery size = mean(g)"
    assert "only the updates of `come` can read" in str(refusal(text))
