"""Odd models at the edges of what the exact check reads."""

import pytest
from lyapunov_models import queue, read

from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.polynomials import Polynomial
from cosimla_dsl.proofs import NoProof
from cosimla_dsl.proofs.check import checked
from cosimla_dsl.proofs.function import Function
from cosimla_dsl.proofs.regions import Cover
from cosimla_dsl.proofs.search import find_proof


def after_six_flags(declaration, rules):
    """A model whose last variable is small, but comes too late to have coefficients of its own."""
    flags = ", ".join(f"flag[{k}] = true" for k in range(1, 7))
    return read(f"""ctmc m; state n in 0..; state flag[6] in bool; state {declaration}
    rule hoist rate 1: {flags}; {rules}; query f = mean(n)""")[0]


def restarted(draws, jump):
    return read(f"""ctmc m; state n in 0..; rule serve when n > 0 rate 1: n -= 1
    rule refill when n == 0 rate 1 draw {draws}: n += {jump}; query f = mean(n)""")[0]


def test_a_truth_value_that_is_no_phase_may_be_false():
    rules = "rule arrive rate 1: n += 1; rule fail rate 1: up = false; rule serve when up and n > 0 rate 2: n -= 1"
    cover = Cover(after_six_flags("up in bool init true", rules), ())
    with pytest.raises(NoProof, match="drift"):
        checked(cover, Function(Polynomial.count(0) * 2, {}), 1)


def test_named_values_in_a_function_are_written_so_that_they_parse():
    model = after_six_flags("mode in {low, mid, top}", "rule go rate 1: mode = top, n += 1")
    written = Function(Polynomial.count(7) ** 2 * 3, {}).written(Cover(model, ()))
    parsed, (function,) = read(
        f"ctmc m; state mode in {{low, mid, top}}; rule r rate 1: stay; query f = mean({written.text})"
    )
    assert [evaluate(parsed, function, [code]) for code in range(3)] == [0, 3, 12]


@pytest.mark.parametrize(
    ("draws", "jump"),
    [
        ("d ~ geometric(0.4)", "2^d"),
        ("d ~ geometric(0.4)", "floor(1 / 0.5^d)"),
        ("d ~ poisson(2)", "prod(k for k in 1..d)"),
        ("d ~ geometric(0.4), e ~ poisson(2^d)", "e"),
        ("d ~ geometric(0.4), e ~ geometric(0.5^d)", "e"),
        ("d ~ geometric(0.4), e ~ uniform(0, d)", "4^e"),
    ],
)
def test_a_jump_from_the_core_with_an_infinite_mean_gets_no_proof(draws, jump):
    """The queue takes as long to empty as the jump is high, so it is null recurrent."""
    with pytest.raises(NoProof, match="`refill` may have an infinite mean"):
        find_proof(restarted(draws, jump))


def test_a_jump_from_the_core_need_not_be_a_polynomial():
    model = restarted("d ~ geometric(0.4), e ~ uniform(1, 50)", "d^2 // 3 + floor(sqrt(d)) + 2^e")
    assert find_proof(model).outside_text == "n > 0"


def test_a_tower_of_powers_is_refused_at_once():
    with pytest.raises(NoProof, match="degree is above"):
        find_proof(read(queue(1, "((n^12)^12)^12"))[0])


@pytest.mark.parametrize(("birth", "death"), [("0.3", "(0.1 + 0.2)"), ("0.7 * 0.1", "0.07"), ("1 / 3", "1 / 30 * 10")])
def test_a_rounding_error_does_not_make_a_null_recurrent_chain_stable(birth, death):
    """The stationary measure falls like 1 / n."""
    with pytest.raises(NoProof, match="no polynomial"):
        find_proof(read(queue(f"{birth} * (n^2 + n + 1)", f"{death} * n^2"))[0])


def test_a_threshold_keeps_the_rounding_error_that_it_has_in_a_run():
    assert 0.1 * 3 * 10 > 3
    assert find_proof(read(queue("if n < 0.1 * 3 * 10 then -1 else 0.5"))[0]).core == [(0, 3)]


def test_a_long_range_counts_against_the_allowance():
    rules = "rule arrive rate sum(1 / j for j in 1..9000000 + up): n += 1; rule serve rate n: n -= 1"
    with pytest.raises(NoProof, match="limit"):
        find_proof(read(f"ctmc m; state n in 0..; state up in bool; {rules}; query f = mean(n)")[0])


def test_the_rounding_of_a_root_does_not_prove_a_critical_chain_stable():
    """Far out the two rates are equal, up to the last digit of √18, so the drift is that of a fair walk or above."""
    for up, down in ("sqrt(18)", "3 * sqrt(2)"), ("3 * sqrt(2)", "sqrt(18)"):
        model, rewards = read(f"""ctmc m; state n in 0..; rule up rate {up} * n^2 + 1: n += 1
        rule down rate {down} * n^2: n -= 1; query f = mean(n)""")
        with pytest.raises(NoProof):
            find_proof(model, rewards)
