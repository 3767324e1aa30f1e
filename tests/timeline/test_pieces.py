"""The steps of time that are read off a model's text, and the bounds under which smooth rates are thinned."""

import numpy as np
import pytest

from cosimla_dsl import ir, languages
from cosimla_dsl.errors import Source
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.timeline.lowering import without_time
from cosimla_dsl.timeline.pieces import Ending


def lowered(rate, query="total(n within 10)"):
    text = f"ctmc m\nstate n in -3..3\nrule r rate {rate}: n = 0\nquery x = {query}"
    model = languages.parse(Source("m.chain", text)).check({}, ())
    return without_time(model, ir.measures_in(model.queries[0].value))[0]


@pytest.mark.parametrize(
    ("rate", "steps"),
    [
        ("floor(time / 4)", [4, 8]),
        ("ceil(5 - time / 2.5)", [2.5, 5, 7.5]),
        ("(time % 4 < 1)", [1, 4, 5, 8, 9]),
        ("(time % 6) // 4", [4, 6]),
        ("(abs(time - 5) > 2)", [3, 5, 7]),
        ("floor(min(time, 3) / 2)", [2, 3]),
        ("(time * schedule([1, 3], [0, 2]) < 7.5)", [2, 2.5]),
        ("(0.1 * time < 0.3) + (time < 3)", [3]),
    ],
)
def test_the_steps_are_found(rate, steps):
    assert np.unique(lowered(rate).timeline.pieces.starts) == pytest.approx([0, *steps, 10], rel=1e-14)


@pytest.mark.parametrize(
    ("rate", "rests"),
    [
        ("schedule([1, 2, 3], 5)", 10),
        ("min(time, 7)", 7),
        ("if time < 3 then 2 + sin(time) else 1", 3),
        ("1 + (time % 2 < 1 and time < 4.5)", 4.5),
        ("2 + sin(time)", None),
        ("1 / (1 + time)", None),
    ],
)
def test_the_time_from_which_time_has_no_effect(rate, rests):
    pieces = lowered(rate, "total(1 until n == 0)").timeline.pieces
    assert (pieces.end if pieces.ending is Ending.RESTS else None) == rests


@pytest.mark.parametrize(
    "rate",
    [
        "3 + n * sin(time)",
        "exp(n * cos(time))",
        "abs(n - time / 3)",
        "1 / (1 + (n - sin(time))^2)",
        "if n > 3 * cos(time) then time else 1",
        "(n + time) % 2",
        "sum(2 + cos(k * time) for k in 1..n + 3)",
        "[1, time, 5][1 + (n + time > 4)]",
    ],
)
def test_a_ceiling_lies_above_its_rate(rate):
    model = lowered(rate)
    pieces, thinning, source = model.timeline.pieces, model.rules[1].thinning, model.timeline.source
    for piece in np.flatnonzero(pieces.spans > 0)[::3]:
        for n in range(-3, 4):
            times = pieces.starts[piece] + pieces.spans[piece] * np.linspace(0.001, 0.999, 7)
            largest = max(evaluate(source, source.rules[0].weight, [n], time=time) for time in times)
            assert largest <= evaluate(model, thinning.ceiling, [n, piece]) < np.inf
