"""The generated kernels against the interpreter of the IR, on random expressions and random models."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from reference import checked

from cosimla_dsl import CosimlaError
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen import sums
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir import interpret
from cosimla_dsl.ir.nodes import ELEMENTARY
from cosimla_dsl.jit import toolchain
from cosimla_dsl.jit.convention import CHECKED
from cosimla_dsl.jit.native import Kernel
from cosimla_dsl.runtime import lanes, stepper
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.workspace import KernelFault, Workspace

HEAD = "param p = 0.3\nparam c = 2\nparam w = [0.5, 2, 0]\nstate a, b in ..\nstate q[3] in ..\n"
LEAVES = st.sampled_from(["a", "b", "q[1]", "q[3]", "sum(q)", "p", "c", "0", "1", "2", "3", "0.5", "(-1)"])
FORMS = [
    *(f"({{}} {op} {{}})" for op in ("+", "-", "*", "/", "//", "%", "^")),
    *(f"({{}} {op} {{}})" for op in ("<", "<=", ">", ">=", "==", "!=")),
    *(f"{name}({{}})" for name in ("abs", "floor", "ceil", *(op.value for op in ELEMENTARY), "-")),
    *(f"{name}({{}}, {{}})" for name in ("min", "max", "choose")),
    "({}^2)",
    "choose({}, 2)",
    "(a + b + c + {} + {})",
    "(if {} > 0 then {} else {})",
    "({} > 0 and {} < 2)",
    "({} == 0 or not {} > 1)",
    "q[b + 1]",
    "w[a]",
    "sum(i * {} for i in 1..a)",
    "max({} - i for i in b..2)",
]
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: st.builds(lambda form, args: form.format(*args), st.sampled_from(FORMS), st.tuples(*[inner] * 3)),
    max_leaves=9,
)


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def accepted(text):
    try:
        return checked(text)
    except CosimlaError:
        return None


def interpreted(model, expr, state):
    try:
        value = float(interpret.evaluate(model, expr, state))
    except interpret.Fault:
        return None
    return value


@seeded(4)
@given(st.lists(EXPRESSIONS, min_size=50, max_size=50, unique=True))
def test_formulas_agree_with_the_interpreter(expressions):
    rule_texts = [f"rule r{k} rate {text}: stay\n" for k, text in enumerate(expressions)]
    rule_texts = [text for text in rule_texts if accepted(f"ctmc m\n{HEAD}{text}")]
    model = checked(f"ctmc m\n{HEAD}{''.join(rule_texts)}")
    program = compile_model(model, Request(sums.Horizon()))
    workspace, kernel, value = Workspace(program), program.kernel("transitions"), np.zeros(1)
    for a, b in itertools.product(range(-2, 4), repeat=2):
        state = a, b, 1, -3, a * b
        workspace.place(np.array([state]))
        kernel(program.operands["transitions"], program.tables.stores, workspace.rules.kept, workspace.lanes, value)
        for rule, formula, text in zip(model.rules, program.tables.weights, rule_texts, strict=True):
            fault = kernel(program.operands["transitions"], np.array([formula]), 1, workspace.lanes, value)
            expected = interpreted(model, rule.weight, state)
            if expected is None:
                assert fault or math.isnan(value[0]), (text, state)
            else:
                assert not fault, (text, state)
                assert value[0] == pytest.approx(expected, rel=1e-12, abs=1e-300), (text, state)


RATES = st.sampled_from(["1", "p", "a + 1", "c * b + p", "1 / (1 + a)", "abs(a - b)", "2 - a", "choose(a, 2)", "w[b]"])
GUARDS = st.sampled_from(["", "when a > 0", "when b < c", "when a != b and b > 0", "when on", "when not on or a == 1"])
PLAIN = ["a += 1", "a -= 1, b += 1", "b = a, a = b", "on = not on", "b = (a * a + 1) % 3", "stay", "a = max(a - c, 0)"]
GENERAL = [
    "draw z ~ binomial(a, p): a = z",
    "draw y ~ uniform(0, b), z ~ poisson(y): a = min(z, 3), on = y > 0",
    "draw z ~ geometric(0.6): b = z % 3",
    "draw z ~ categorical([1, a, p]), y ~ bernoulli(p): q[min(z, 2)] = y",
    ": q[a + 1] += 1, q[b + 1] -= 1",
    ": q[1] = 1, q[b] = 0",
]


def models(updates):
    def text(kind, rule_parts, reward):
        lines = [
            f"rule r{k} {guard} {kind} {rate} {update if ':' in update else ': ' + update}"
            for k, (guard, rate, update) in enumerate(rule_parts)
        ]
        head = "param p = 0.3\nparam c = 2\nparam w = [0.5, 2, 0]\nstate a, b in 0..3\nstate on in bool\n"
        header = "ctmc m" if kind == "rate" else "dtmc m"
        return "\n".join([header, head, "state q[2] in -1..1", *lines, f"query r = mean({reward})"])

    return st.builds(
        text,
        st.sampled_from(["rate", "weight"]),
        st.lists(st.tuples(GUARDS, RATES, st.sampled_from(updates)), min_size=2, max_size=5),
        st.sampled_from(["a * b + on", "flow(r0) + 2 * flow(r1)", "1 / (a + 0.5)"]),
    )


STATES = [(a, b, on, 0, 1) for a in range(4) for b in range(4) for on in (0, 1)]


def compiled(text):
    model = accepted(text)
    assume(model)
    reward = sums.Sum(sums.times(model.queries[0].value.args[0], sums.HOLD))
    return model, compile_model(model, Request(sums.Horizon(), (reward,)))


@seeded(12)
@given(models(PLAIN + GENERAL))
def test_assembled_rows_agree_with_the_interpreter(text):
    model, program = compiled(text)
    for state in STATES:
        space = Space(program)
        if interpret.diagnose(model, state):
            with pytest.raises(KernelFault):
                space.explore(np.array([state]), rows=1)
            continue
        space.explore(np.array([state]), rows=1)
        rows, expected = space.exact_rows(), Counter()
        total = sum(interpret.weights(model, state))
        for _, target, weight in interpret.transitions(model, state):
            expected[target] += weight / total
        del expected[state]
        found = dict(zip(map(tuple, space.states.tolist()), rows.moves.toarray()[0], strict=True))
        for target in {*found, *expected}:
            assert found.get(target, 0) == pytest.approx(expected[target], rel=1e-12, abs=1e-18)
        hold = 1 / total if model.continuous and total else 1
        reward = interpret.evaluate(model, model.queries[0].value.args[0], state)
        assert rows.sums[0, 2:] == pytest.approx([hold, reward * hold], rel=1e-12)


@seeded(10)
@given(models(PLAIN))
def test_both_steps_fire_the_rule_that_the_interpreter_would(text):
    model, program = compiled(text)
    uniforms = np.random.default_rng(0).random((8, len(STATES)))
    for vectorised, draws in itertools.product((True, False), uniforms):
        for state, uniform in zip(STATES, draws, strict=True):
            workspace = Workspace(program, 8)
            workspace.place(np.array([state] * 8))
            workspace.lanes[lanes.UNIFORM : lanes.UNIFORM + 8].view(float)[:] = uniform
            if vectorised:
                program.kernel("step")(program.operands["step"], workspace.lanes, 8)
            else:
                stepper.step(workspace.rules, workspace.scratch, workspace.lanes, 8)
            expected = next_state(model, state, uniform)
            assert (workspace.lanes[lanes.SIGNAL] == lanes.FAULT) == (expected is None)
            assert tuple(workspace.states[0]) == (expected or state)


def next_state(model, state, uniform):
    """None for a fault."""
    try:
        weights = np.cumsum(interpret.weights(model, state))
        if not weights[-1]:
            return state
        rule = model.rules[np.searchsorted(weights, uniform * weights[-1], "right")]
        new = list(state)
        for update in rule.updates:
            new[update.first] = new[update.first] * update.adds + int(interpret.evaluate(model, update.value, state))
    except interpret.Fault:
        return None
    inside = all(v.low <= value <= v.high for v, value in zip(model.variables, new, strict=True))
    return tuple(new) if inside else None


def source(text, **params):
    model = checked(text, params)
    reward = sums.Sum(sums.times(model.queries[0].value.args[0], sums.HOLD))
    return compile_model(model, Request(sums.Horizon(), (reward,)))


QUEUE = """ctmc queue
param lambda = 1
param c = 3
param M = 10
state n in 0..100 * M
rule arrive when n != c rate lambda: n += 1
rule serve when n > 0 rate min(n, c) * lambda: n -= 1
truncation n <= M
query jobs = mean(n + c * (n > M))
"""


def test_parameters_change_no_code():
    assert source(QUEUE).source == source(QUEUE, **{"lambda": 0.25, "c": 2.5, "M": 7}).source


def test_rules_of_one_shape_share_their_code():
    text = "ctmc m\nparam n = 1\nstate x[n] in 0..\nrule up for i in 1..n rate i / (1 + x[i]): x[i] += 1\n"
    small, large = (source(text + "query s = mean(sum(x))", n=n) for n in (64, 512))  # whole blocks of a kept sum
    assert small.source.count("\n") == large.source.count("\n")


def test_no_name_of_the_model_reaches_the_module():
    text = "ctmc __import__\nparam exec = 1\nstate 名前 in 0..1\nrule eval rate exec: 名前 = 1 - 名前\nreward os = 名前"
    module = source(text).source
    assert module.isascii()
    assert not any(name in module for name in ("__import__", "exec", "eval"))


@pytest.mark.skipif(not CHECKED, reason="needs COSIMLA_CHECKED=1")
def test_generated_kernels_are_checked_too():
    program = source(QUEUE)
    workspace = Workspace(program)
    with pytest.raises(IndexError, match=r"in kernel cosimla_model\.step$"):
        program.kernel("step")(program.operands["step"], workspace.lanes[: program.layout.state], 8)
    workspace.place(np.array([[1]]))
    with pytest.raises(IndexError, match=r"in kernel cosimla_model\.transitions, in kernel \S+stepper\.step$"):
        stepper.step(workspace.rules, workspace.scratch._replace(trees=np.zeros(3)), workspace.lanes, 1)


@pytest.mark.skipif(CHECKED, reason="bounds checks are branches")
def test_the_step_vectorises():
    listing = toolchain.assembly(source(QUEUE).kernel("step"))
    assert "divpd" in listing or ".2d" in listing  # on x86, or on Arm


def test_a_kernel_refuses_an_array_of_the_wrong_type():
    def first(values: Floats, unused: Ints) -> int:
        return 0

    with pytest.raises(TypeError, match="float64"):
        Kernel(first, "first")(np.zeros(1, np.float32), np.zeros(1, np.int64))
