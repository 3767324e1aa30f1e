import pytest
from dense import checked, document, refusal

from cosimla_dsl import ir
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.dump import dump
from cosimla_dsl.ir.interpret import weights

HEAD = "ctmc m state x in 0..9 init 1\n"


def lines(template, count):
    return "".join(template.format(i=i, j=i + 1) + "\n" for i in range(count))


TOO_MUCH = {
    "brackets": "param a = " + "(" * 10_000 + "1" + ")" * 10_000,
    "signs": "param a = " + "-" * 2_000 + "1",
    "divisions": "let a = x" + " / x" * 1_000,
    "lets": "let a0 = x " + lines("let a{j} = sqrt(a{i})", 1_000) + "rule r rate a1000: stay",
    "functions": "let f0(y) = y " + lines("let f{j}(y) = f{i}(y)", 1_000) + "rule r rate f1000(x): stay",
    "doubling functions": "let f0(y) = y " + lines("let f{j}(y) = f{i}(y + 1) * f{i}(y + 2)", 40) + "let a = f40(x)",
    "doubling sums": "let a0 = x - 1 " + lines("let a{j} = a{i} + a{i}", 60) + "rule r rate a60: stay",
    "doubling lists": "let a0 = [1, 1] " + lines("let a{j} = [a{i}, a{i}]", 60),
    "array": "state q[1e12] in 0..",
    "rules": "rule r for i in 1..1000, j in 1..1000000 rate 1: stay",
    "range": "let a = sum(i for i in 1..9e18)",
    "terms": "rule r for j in 1..10000 rate sum(x * i * j for i in 1..1000): stay",
}


@pytest.mark.parametrize("kind", TOO_MUCH)
def test_too_much_is_refused(kind, monkeypatch):
    monkeypatch.setattr(limits, "EXPRESSION_TERMS", 20_000)
    monkeypatch.setattr(limits, "MODEL_TERMS", 200_000)
    error = refusal(HEAD + TOO_MUCH[kind])
    assert "the limit is" in error.message
    assert error.span


@pytest.mark.parametrize("number", ["9^9^9^9", "choose(1e300, 1e299)", "9" * 10_000])
def test_a_huge_constant_is_refused(number):
    assert any(words in str(refusal(f"{HEAD}param a = {number}")) for words in ("overflows", "too large"))


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("+".join(["x"] * 3000), 3000),
        ("*".join(["x"] * 3000), 1),
        (" and ".join(["x > 0"] * 1000), 1),
        ("max(0, " * 190 + "x" + ")" * 190, 1),
        ("".join(f"if x == {i} then {i} else " for i in range(190, 0, -1)) + "0", 1),
    ],
    ids=["sum", "product", "and", "calls", "else-if"],
)
def test_long_and_deep_expressions_work(rate, expected):
    parsed = document(f"{HEAD}rule r rate {rate}: stay")
    model = parsed.check()
    assert weights(model, (1,)) == [expected]
    assert "rule r" in dump(model)
    assert weights(checked(parsed.tidy()), (1,)) == [expected]


def test_the_graph_grows_in_step_with_the_model():
    def nodes(n):
        model = checked(f"ctmc m state q[{n}] in 0.. rule r for i in 1..{n} when sum(q) < 5 rate q[i]: q[i] += 1")
        return sum(len(node.operands) for node in ir.walk(*(rule.guard for rule in model.rules)))

    assert 1000 <= nodes(1000) <= 10 * nodes(100)
