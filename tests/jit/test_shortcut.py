"""Plain kernels are compiled without Numba. Their results must be Numba's, bit for bit."""

import itertools
from pathlib import Path
from types import FunctionType

import numpy as np
import pytest
from reference import checked

from cosimla_dsl import store
from cosimla_dsl.codegen import sums
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.driver import stages
from cosimla_dsl.ir.nodes import ELEMENTARY
from cosimla_dsl.ir.quantiles import with_chances
from cosimla_dsl.jit import shortcut
from cosimla_dsl.jit.native import Kernel
from cosimla_dsl.options import Options
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.workspace import Workspace

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.chain"))
HEAD = "ctmc m\nparam p = 0.3\nparam w = [0.5, 2, 0]\nstate a, b in ..\nstate q[3] in ..\n"
OPERANDS = (
    "a",
    "b",
    "(a > b)",
    "(a / b)",
    "(p * b)",
)  # whole, whole, a condition, and two reals, one of which may be NaN
OPERATORS = "+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!="
OTHERS = [
    *(
        f"{name}({operand})"
        for name in ("abs", "floor", "ceil", *(op.value for op in ELEMENTARY), "-")
        for operand in OPERANDS
    ),
    *("a // b", "a % b", "(a * b) // 3", "a % -3", "min(a, b)", "max(a / b, p)", "choose(a, 2)", "q[b]", "w[a]"),
    *("if a > 0 then b else a / b", "a > 0 and b / a < 2", "a == 0 or not b // a > 1", "a - b + p - 0.3"),
    *("sum(i * b for i in 1..min(a, 9))", "max(a / i for i in max(b, -9)..2)", "prod(b for i in 1..min(a, 9))"),
]
VALUES = -(2**63), -(2**53) - 1, -7, -2, -1, 0, 1, 2, 3, 7, 2**32, 2**53 + 1, 2**63 - 1


def both_ways(kernel):
    """Raises if the kernel is not plain. One that has no source is left to Numba."""
    shortcut.llvm_text(kernel, "kernel")
    function = FunctionType(
        kernel.function.__code__, kernel.function.__globals__, f"by_numba_{store.key(kernel.source)}"
    )
    function.__annotations__ = kernel.function.__annotations__
    return kernel, Kernel(function)  # its name, in place of the source, makes its cache key


@pytest.mark.parametrize(
    "expressions",
    [[f"{a} {op} {b}" for a, b in itertools.permutations(OPERANDS[1:], 2) for op in OPERATORS[k::2]] for k in (0, 1)]
    + [OTHERS + [f"a {op} b" for op in OPERATORS]],
    ids=["some operators", "the other operators", "functions"],
)
def test_formulas_have_the_values_and_faults_that_numba_gives(expressions):
    model = checked(HEAD + "".join(f"rule r{k} rate {text}: stay\n" for k, text in enumerate(expressions)))
    program = compile_model(model, Request(sums.Horizon()))
    workspace, kernels, value = Workspace(program), both_ways(program.kernel("transitions")), np.zeros(1)

    def outcome(kernel, formula):
        fault = kernel(program.operands["transitions"], np.array([formula]), 1, workspace.lanes, value)
        return fault, value[0].hex()

    for a, b in itertools.product(VALUES, repeat=2):
        workspace.place(np.array([[a, b, 1, -3, 5]]))
        for text, formula in zip(expressions, program.tables.weights, strict=True):
            assert outcome(kernels[0], formula) == outcome(kernels[1], formula), (text, a, b)


def programs(path):
    model = with_chances(checked(path.read_text()))
    options = stages.settled(model, Options(seed=1))
    return [
        group.compile(options)
        for group in stages.measure_groups(stages.plain_questions(model, options, stages.quiet), options)
    ]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_steps_leave_the_lanes_as_numba_does(path):
    for compiled in programs(path):
        program = compiled.program
        name, ends = "step" if "step" in program.sections else "tally", []
        for kernel in both_ways(program.kernel(name)):
            workspace = Workspace(program, lanes.LANES)
            workspace.place(np.tile(compiled.model.initial, (lanes.LANES, 1)))
            workspace.engine((1,))
            for uniforms in np.random.default_rng(1).random((200, lanes.LANES)):
                workspace.lanes[lanes.UNIFORM : lanes.UNIFORM + lanes.LANES] = uniforms.view(np.int64)
                kernel(program.operands[name], workspace.lanes, lanes.LANES - 1)  # some are left over from the vectors
            ends.append(workspace.lanes)
        assert ends[0][lanes.TIME] != 0
        assert np.array_equal(*ends)


def test_a_kernel_that_is_not_plain_is_left_to_numba():
    program = compile_model(checked(HEAD + "rule r rate choose(a, b): stay"), Request(sums.Horizon()))
    kernel, workspace, value = program.kernel("transitions"), Workspace(program), np.zeros(1)
    with pytest.raises(shortcut.NotPlainError):
        shortcut.llvm_text(kernel, "kernel")
    workspace.place(np.array([[7, 4, 0, 0, 0]]))
    assert not kernel(program.operands["transitions"], program.tables.weights, 1, workspace.lanes, value)
    assert value[0] == 35
