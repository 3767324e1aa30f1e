"""Whatever is done to a model's text, the front end answers with a model or a CosimlaError."""

import re

import pytest
from chain_samples import DICE, MACHINE, RING, RUIN
from dense import checked, document
from hypothesis import given, settings
from hypothesis import strategies as st
from prism_samples import PROPERTIES, SERVER, WALK

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.dump import dump
from cosimla_dsl.ir.interpret import diagnose

TILTED = """ctmc t param p = 0.5 param r = [[1, 2], [3, 4]] state n in 0.. state x[2, 2] in {a, b} init b
let f(y) = sum(p^i for i in 1..y) let ok = all(x[i, j] == a for i in 1..2, j in 1..2 when i != j)
rule up for i in 1..2 when i < 2 or ok rate f(n + 1) * r[i, 1 + n % 2] draw d ~ poisson(p): n += d, x[i, 1] = a
tilt up = if origin(n) > i then 1 else p tilt until n > 9 truncation n < 5 regeneration n == 0
query s = derivative(mean(n) / mean(flow(up)) wrt p) query law = distribution(n, x[1, 1])
query v = discounted(n rate p) + tavc(min(n, 3)) * s"""
RENAMED = """dtmc const N = 2; global g : [0..N]; formula f = x < N ? mod(x, 2) : pow(x, 2);
module a x : [0..N]; [s] x < N -> .2 : (x'=x+1) + .3 : true + .5 : (x'=0); [s] f > 0 => g = 0 -> (x'=0); endmodule
module b = a [x=y] endmodule module c = a [x=z] endmodule init x + y + z = 0 & g = N endinit
rewards [s] x > 0 : 1 / x; endrewards"""
SAMPLES = [
    *((text, None) for text in (MACHINE, RING, RUIN, DICE, TILTED)),
    (SERVER.replace("fail;", "fail = 2;"), PROPERTIES),
    (WALK, 'P=? [ x=1 U "deadlock" ]; R{1}=? [ F x=3 ]'),
    (RENAMED, 'P<0.5 [ G !"init" ]'),
]
_TOKEN = r'"\w*"|//.*|=>|\.\.|\d*\.\d+|\w+|[-+<>=!]=|->|=\?|\n|\S'
WORDS = sorted({word for pair in SAMPLES for text in pair for word in re.findall(_TOKEN, text or "")})
WORDS += [
    "0",
    "-1",
    "1e308",
    "9223372036854775807",
    "0.0",
    "[]",
    "(1/0)",
    "[1, 2]",
    "\0",
    "\ud800",
    "\r",
    "é",
    "≤",
    "%",
]


def mutated(text, edits):
    """Each edit is a place, how many tokens to cut there, and what to put in."""
    tokens = re.findall(_TOKEN, text)
    for place, cut, word in edits:
        start = place % (len(tokens) + 1)
        tokens[start : start + cut] = [word]
    return " ".join(tokens)


def exercise(text, props):
    try:
        parsed = document(text, props)
        model = parsed.check()
    except CosimlaError as error:
        str(error).encode()  # it can be rendered and written
        return False
    assert len(checked(parsed.tidy()).rules) == len(model.rules)
    dump(model)
    diagnose(model, model.initial, origin=model.initial)
    return True


@pytest.mark.parametrize(("text", "props"), SAMPLES, ids=range(len(SAMPLES)))
def test_the_samples_are_good(text, props):
    assert exercise(mutated(text, []), props and mutated(props, []))


EDITS = st.lists(
    st.tuples(st.integers(0, 500), st.integers(0, 2), st.sampled_from(WORDS) | st.text(max_size=2)), max_size=2
)


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(SAMPLES), EDITS, st.booleans())
def test_a_mutated_file(sample, edits, in_properties):
    text, props = sample
    exercise(*((text, mutated(props, edits)) if props and in_properties else (mutated(text, edits), props)))


@pytest.mark.parametrize("attempt", ["open(1)", "exec(1)", "__import__(os)", "n.__class__", "`ls`", "{{ 7 }}"])
def test_a_model_can_call_nothing_outside_the_language(attempt):
    with pytest.raises(CosimlaError, match=r"unknown function|unexpected character|expected an expression"):
        checked(f"ctmc m state n in 0..1 rule r rate {attempt}: stay")


def test_no_text_of_a_model_reaches_the_generated_code(cosimlac, tmp_path):
    name = "x'); import os; os.remove('canary') #"
    (tmp_path / "m.prism").write_text(WALK.replace("jumps", name) + f'label "{name}" = x=3;')
    done = cosimlac(tmp_path / "m.prism", "--query", f'"{name}": R{{"{name}"}}=? [ F "{name}" ]', "--emit", "numba")
    assert done.status == 0
    assert "def " in done.out
    assert "canary" not in done.out
