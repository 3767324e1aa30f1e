"""The endings `basis` and `level` of a query."""

import pytest
from dense import checked, refusal

from cosimla_dsl import ir, loads
from cosimla_dsl.ir.dump import dump
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.rewriting import with_variances
from cosimla_dsl.ir.slicing import Slicer

MODEL = """
ctmc m
param c = 10
state lit in bool
state q[2] in 0..9
state mode in {on, off}
rule blink rate 1: lit = not lit
rule come when q[1] < 9 rate 1: q[1] += 1
rule move when q[1] > 0 and q[2] < 9 rate 2: q[1] -= 1, q[2] += 1
rule go when q[2] > 0 rate 3: q[2] -= 1
"""
STATE = (1, 3, 5, 0)


def hints(model, node, state=STATE):
    """The values of a measure's basis and level in one state."""
    return [evaluate(model, each, state) for each in node.basis], node.level and evaluate(model, node.level, state)


def hints_by_measure(model, query=-1):
    return [hints(model, node) for node in ir.measures_in(model.queries[query].value)]


@pytest.mark.parametrize(
    ("ending", "basis", "level"),
    [
        ("", [], None),
        ("basis q[1] * q[2], lit", [15, True], None),
        ("level c * q[1] - q[2]", [], 25),
        ("level -q[1]", [], -3),
        ("level (q[1] + 1) basis [q[2], 2 * q[2]]", [5, 10], 4),
        ("basis lit, q[i]^2, c + q[i] for i in 1..2 level q[2]", [True, 9, 13, 25, 15], 5),
        ("basis q[i] * q[j] for i in 1..2, j in i..2", [9, 15, 25], None),
        ("basis q, c basis q[1], mode == on", [3, 5, True], None),
    ],
)
def test_every_measure_of_the_query_has_the_hints(ending, basis, level):
    query = f"x = mean(q[1]) / reach(q[2] == 9) {ending}"
    for model in (checked(f"{MODEL} query {query} param last = 1"), checked(MODEL, queries=[query])):
        assert hints_by_measure(model) == [(basis, level)] * 2


def test_hints_pass_to_the_queries_that_use_a_query_and_to_no_other():
    text = """
        query plain = mean(lit)
        query a = mean(lit) basis q[1] level q[1]
        query b = 2 * a
        query d = a + plain basis q[2] level q[2]
    """
    model = checked(MODEL + text)
    found = [hints_by_measure(model, query) for query in range(4)]
    assert found == [[([], None)], [([3], 3)], [([3], 3)], [([3, 5], 5), ([5], 5)]]
    assert hints_by_measure(checked(MODEL + text, queries=["a level q[2]"])) == [([3], 5)]


def test_the_words_are_still_names():
    text = """
        ctmc level
        param basis = 2
        state level in 0..basis
        rule basis when level < basis rate basis: level += 1
        query level = mean(level) level level basis level * basis
        query basis = mean(flow(basis))
    """
    model = checked(text)
    assert hints(model, model.queries[0].value, (1,)) == ([2], 1)
    assert [query.name for query in checked(text, queries=["basis", "level"]).queries] == ["basis", "level"]


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("basis mean(lit)", "cannot depend on a measure"),
        ("level q[1] + flow(go)", "cannot depend on `flow`"),
        ("basis origin(q[1])", "cannot depend on `origin`"),
        ("level poisson(2)", "unknown function `poisson`"),
        ("level q", "expected a number"),
        ("basis mode", "expected a number"),
        ("level c", "must depend on the state"),
        ("level q[1] level q[2]", "only one `level`"),
        ("basis q[i]", "unknown name `i`"),
        ("basis q[i] for i in 1..3", "the index 3 is outside 1..2"),
        ("basis i for i in 1..q[1]", "cannot depend on the state"),
        ("basis q[i] for i in 1..2 level q[i]", "unknown name `i`"),
        ("level x", "only another query can use"),
        ("basis", "expected an expression"),
        ("level = q[1]", "write `level q[1]`"),
        ("\nlevel = 3", "a definition starts with `param`"),
    ],
)
def test_what_is_refused(ending, words):
    error = refusal(f"{MODEL} query x = mean(lit) {ending}")
    assert words in f"{error.message} {error.hint}"


def test_a_variance_keeps_the_hints():
    model = with_variances(checked(MODEL, queries=["mean(q[1]^2) - mean(q[1])^2 basis q level q[2]"]))
    assert model.queries[0].value.kind == "variance"
    assert hints_by_measure(model) == [([3, 5], 5)]


@pytest.mark.parametrize(("level", "value"), [("q[2] - q[1]", 2), ("q[2] + lit", None)])
def test_a_slice_renames_hints_and_drops_those_that_it_cannot_read(level, value):
    model = checked(MODEL, queries=[f"mean(q[2]) basis lit * q[1], q[1], sum(i for i in 1..q[2]) level {level}"])
    slicer, nodes = Slicer(model), [model.queries[0].value]
    smaller, (node,) = slicer.sliced(slicer.needed(nodes), nodes)
    assert [variable.name for variable in smaller.variables] == ["q[1]", "q[2]"]
    assert hints(smaller, node, (3, 5)) == ([3, 15], value)


def test_hints_are_emitted(tmp_path, cosimlac):
    query = "query x = mean(lit) basis q[i] * c, lit for i in 1..2 level q[2]"
    (path := tmp_path / "m.chain").write_text(MODEL + query)
    assert query in cosimlac(path, "--emit", "chain").out
    assert "mean(lit; basis mul(q[1], c), lit, mul(q[2], c); level q[2])" in dump(checked(MODEL + query))


def test_hints_do_not_change_an_exact_answer():
    result = loads(MODEL).solve(query=["plain = mean(q[2])", "hinted = mean(q[2]) basis q, lit level q[2]"])
    assert result["hinted"].value == pytest.approx(result["plain"].value, rel=1e-12)


def test_a_hint_may_use_the_formulas_of_a_prism_model():
    text = "ctmc formula twice = 2 * n; module m n : [0..3]; [] n < 3 -> 1 : (n'=n+1); endmodule"
    model = checked(text, queries=["x = mean(n) basis twice level twice + 1"], prism=True)
    assert hints(model, model.queries[0].value, (2,)) == ([4], 5)
