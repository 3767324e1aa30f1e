"""The predicted work of a step follows what the step has to compute."""

import pytest
from reference import checked

from cosimla_dsl.codegen import network, step_work
from cosimla_dsl.codegen.program import compile_model, with_functions
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request

MODEL = "ctmc m\nparam p = 2\nstate x[{size}] in 0..\nrule up for i in 1..{size} rate {rate}: x[i] += 1\n"


def compiled(rate, size=1):
    model = checked(MODEL.format(rate=rate, size=size))
    return model, compile_model(model, Request(Horizon()))


def work_of_rate(rate):
    model, program = compiled(rate)
    return with_functions(program, model, [model.rules[0].weight])[0].function_works[0]


@pytest.mark.parametrize(
    ("rate", "calls"),
    [
        ("exp(x[i])", 1),
        ("log(1 + exp(x[i]))", 2),
        ("x[i]^p", 1),
        ("x[i]^2", 0),
        ("choose(x[i], 3)", 0),
        ("x[i] % 7", 0),
    ],
)
def test_only_what_the_printer_leaves_to_a_library_costs_a_call(rate, calls):
    assert (work_of_rate(rate) - work_of_rate("x[i]")) // step_work._LIBRARY_CALL == calls


def test_what_is_constant_costs_nothing():
    assert work_of_rate("exp(p) * log(p + 1) * x[i]") == work_of_rate("p * x[i]")


@pytest.mark.parametrize(("size", "calls"), [(4, 4), (64, 1)], ids=["vectorised", "general"])
def test_a_vectorised_step_weighs_every_rule_and_a_general_one_only_those_that_changed(size, calls, monkeypatch):
    monkeypatch.setattr(network, "_FEWEST_RULES", size + 1)  # so that the larger model takes the general step
    plain, costly = (compiled(rate, size)[1].step_work for rate in ("1 + x[i]", "exp(x[i])"))
    assert costly - plain == pytest.approx(calls * step_work._LIBRARY_CALL, abs=2)  # both are rounded up


def test_a_kept_sum_is_not_priced_in_full_in_every_rule():
    """Eight times as many terms add one level of blocks."""
    small, large = (compiled("1 + x[i] * sum(x)", size)[1].restart_work / size for size in (64, 512))
    assert large == pytest.approx(small, rel=0.1)
