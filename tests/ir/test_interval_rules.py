"""Each interval rule encloses the interpreter's value, with Python numbers and with arrays as the ends."""

import itertools
import math
import random

import numpy as np
import pytest

from cosimla_dsl import ir
from cosimla_dsl.control.starts import bands
from cosimla_dsl.control.starts.bands import Band
from cosimla_dsl.ir import Op, Type
from cosimla_dsl.ir.arithmetic import Evaluator, Fault
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.nodes import ELEMENTARY

INF = math.inf
OPS = sorted(bands.OPS, key=lambda op: op.value)
UNARY = {Op.NEG, Op.NOT, Op.ABS, Op.FLOOR, Op.CEIL, *ELEMENTARY}
TERNARY = {Op.ADD, Op.NET, Op.MIN, Op.MAX, Op.AND, Op.OR, Op.IF}
POINTS = {
    Type.BOOL: [False, True],
    Type.INT: [-INF, ir.INT_MIN, -(2**53) - 1, -7, -3, -2, -1, 0, 1, 2, 3, 7, 2**53 + 1, 2**62 + 3, ir.INT_MAX, INF],
    Type.REAL: [-INF, -1e200, -7.0, -2.5, -2.0, -1.0, -0.3, 0.0, 1e-200, 0.1, 0.3, 1.0, 2.0, 2.5, 3.0, 7.0, 1e200, INF],
}


def random_case(pick, op, number_types):
    """A call of the operator, an interval for each operand, and the interpreter's values at points within those."""
    count = 1 if op in UNARY else 3 if op in TERNARY else 2
    conditions = count if op in (Op.AND, Op.OR, Op.NOT) else int(op is Op.IF)
    args = [ir.Var(Type.BOOL if place < conditions else pick(number_types), place) for place in range(count)]
    box, inside = [], []
    for arg in args:
        first = pick(range(len(POINTS[arg.type])))
        points = POINTS[arg.type][max(first - pick([0, 1, 2, 5, 20]), 0) : first + 1]
        box.append((points[0], points[-1]))
        inside.append([x for x in points if arg.type is Type.REAL or math.isfinite(x)])
    node, values = call(op, *args), []
    corners = list(itertools.product(*inside))
    for point in corners if len(corners) <= 40 else [pick(corners) for _ in range(40)]:
        evaluator = Evaluator()
        evaluator.known.update(zip(args, point, strict=True))
        try:
            values.append(evaluator.value(node))
        except Fault:
            continue
    return node, box, values


@pytest.mark.parametrize("op", OPS)
def test_scalar_bounds_enclose_the_value(op):
    pick, informative = random.Random(0).choice, 0
    for _ in range(400):
        node, box, values = random_case(pick, op, [Type.INT, Type.REAL])
        low, high = Intervals(box.__getitem__).of(node)
        assert all(low <= value <= high for value in values), (node, box)
        informative += bool(values) and (low == high if node.type is Type.BOOL else low > -INF or high < INF)
    assert informative > 40


@pytest.mark.parametrize("op", OPS)
def test_array_bounds_enclose_the_value(op):
    pick = random.Random(0).choice
    cases = [random_case(pick, op, [Type.REAL]) for _ in range(400)]
    ends = np.array([box for _, box, _ in cases], float).transpose(1, 2, 0)  # by operand, end and case
    band = bands.apply(op, [Band(low, low, high, rounding_only=False) for low, high in ends])
    # NumPy's transcendental functions may differ from the interpreter's in the last digit. Only the interpreter takes
    # a NET that cancels to be 0.
    last_digit = op in {Op.POW, *ELEMENTARY} - {Op.SQRT}
    lows, highs = (np.nextafter(band.low, -INF), np.nextafter(band.high, INF)) if last_digit else band[1:3]
    for (_, box, values), low, high in zip(cases, lows, highs, strict=True):
        assert all(low <= value <= high or (op is Op.NET and value == 0) for value in values), box
    bounded = np.isfinite(lows) & np.isfinite(highs)
    assert np.count_nonzero(lows == highs if cases[0][0].type is Type.BOOL else bounded) > 40


@pytest.mark.parametrize(
    ("op", "box", "expected"),
    [
        (Op.ADD, [(2**62, 2**62 + 1), (1, 2)], (2**62 + 1, 2**62 + 3)),
        (Op.MUL, [(0, 2**53 + 1), (3, 3)], (0, 3 * 2**53 + 3)),
        (Op.MUL, [(0, 1), (2, INF)], (0, INF)),
        (Op.FLOORDIV, [(-1, ir.INT_MAX), (2, INF)], (-1, 2**62 - 1)),
        (Op.MOD, [(0, INF), (5, 5)], (0, 4)),
        (Op.MOD, [(6, 8), (5, 5)], (1, 3)),
        (Op.DIV, [(1, INF), (1, INF)], (0, INF)),
        (Op.POW, [(-3, 3), (2, 2)], (0, INF)),
    ],
)
def test_bounds_on_integers_are_exact(op, box, expected):
    assert Intervals(box.__getitem__).of(call(op, ir.Var(Type.INT, 0), ir.Var(Type.INT, 1))) == expected


@pytest.mark.parametrize(
    ("op", "ends", "expected"),
    [
        (Op.SIN, (0.5, 1.5), (math.sin(0.5), math.sin(1.5))),
        (Op.SIN, (1.0, 3.0), (math.sin(3), 1)),
        (Op.SIN, (-8.0, -7.5), (-1, math.sin(-7.5))),
        (Op.SIN, (0.0, INF), (-1, 1)),
        (Op.COS, (-1.0, 2.0), (math.cos(2), 1)),
        (Op.COS, (3.0, 6.0), (-1, math.cos(6))),
        (Op.TAN, (-1.5, 1.5), (math.tan(-1.5), math.tan(1.5))),
        (Op.TAN, (4.7, 4.8), (-INF, INF)),
    ],
)
def test_trigonometric_bounds_are_tight(op, ends, expected):
    assert Intervals(lambda _: ends).of(call(op, ir.Var(Type.REAL, 0))) == pytest.approx(expected, rel=1e-14)
    low, high = np.array(ends)[:, None]
    band = bands.apply(op, [Band(low, low, high)])
    assert (band.low[0], band.high[0]) == pytest.approx(expected, rel=1e-14)


def rounded(value):
    """A band whose only error is a few roundings."""
    return Band.of(np.array([[value], [value * (1 - 1e-15)], [value * (1 + 1e-15)]]))


@pytest.mark.parametrize(
    ("op", "args", "expected"),
    [
        (Op.FLOOR, [rounded(3 - 4e-16)], 3),
        (Op.CEIL, [rounded(3 + 4e-16)], 3),
        (Op.FLOORDIV, [rounded(0.3), Band.at(0.1)], 3),
        (Op.MOD, [rounded(0.3), Band.at(0.1)], 0),
        (Op.MOD, [Band.at(3), Band.at(INF)], 3),
        (Op.DIV, [rounded(0.3), Band.at(0)], INF),
        (Op.EQ, [rounded(0.1 + 0.2), Band.at(0.3)], 1),
        (Op.GT, [rounded(0.1 + 0.2), Band.at(0.3)], 0),
        (Op.GE, [bands.apply(Op.ADD, [Band.at(1), Band.at(-1e-30)]), Band.at(1)], 0),
        (Op.GE, [bands.apply(Op.ADD, [Band.at(INF), Band.at(-INF)]), Band.at(0.5)], 0),
    ],
)
def test_rounding_decides_no_comparison_and_no_whole_part(op, args, expected):
    assert np.ravel(bands.apply(op, args)[:3]).tolist() == [expected] * 3
