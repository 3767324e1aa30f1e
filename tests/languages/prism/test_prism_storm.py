"""Generated PRISM models, against Storm's direct solver."""

import random

import pytest
from dense import answers, checked, document

import cosimla_dsl

stormpy = pytest.importorskip("stormpy")

PROPERTIES = {
    "steady": 'S=? [ "goal" ]',
    "earned": 'R{"pay"}=? [ S ]',
    "eventually": 'P=? [ F "goal" ]',
    "until": 'P=? [ g=0 | x0<2 U "goal" ]',
    "always": "P=? [ G !(x0=2 & b) ]",
    "cost": 'R{"pay"}=? [ F "goal" | x0=2 | "deadlock" ]',
}


def generated(seed):
    """Modules, one a renamed copy, with a global, overlapping commands and two shared actions."""
    pick = random.Random(seed).choice
    continuous = seed % 2

    def guard(own):
        tests = ["true", f"x{own}<N", f"x{own}>0", "(!b)", "low", f"(b => x{1 - own}!=1)", "((g=1) = b)"]
        return f"{pick(tests)} {pick('&||')} {pick(tests)}"

    def update(own, action):
        x = f"x{own}"
        parts = [f"({x}'={pick([f'min({x}+1,N)', f'max({x}-1,0)', f'mod({x}+x{1 - own}+1,3)', 'b?0:N'])})"]
        parts += pick([[]] if own else [[], ["(b'=!b)"], [f"(b'={x}>g)"]])
        return " & ".join(parts + pick([[], [] if action else ["(g'=1-g)"]]))

    def command(own, action):
        chances = pick([["1"], ["p", "1-p"], [f"(x{own}+1)/4", "0.125", f"0.875-(x{own}+1)/4"]])
        weights = [f"{pick(['2', 'pow(2,g)', 'p'])}*({chance})" for chance in chances] if continuous else chances
        return f"[{action}] {guard(own)} -> {' + '.join(f'{weight} : {update(own, action)}' for weight in weights)};"

    def module(own):
        commands = [command(own, action) for action in ["", "", "go", "go", "stop", pick(["", "go", "stop"])]]
        return "\n".join([f"module m{own} x{own} : [0..N];", "" if own else "b : bool;", *commands, "endmodule"])

    return f"""{"ctmc" if continuous else "dtmc"}
const int N = 2; const double p = 0.25; const double q = 0.5;
global g : [0..1];
formula low = x1+g<2;
formula lively = x0=1;
{module(0)}
{module(1)}
module m2 = m1 [x1=x2, p=q, stop={pick(["stop", "halt"])}] endmodule
module idle [] lively -> true; endmodule // Storm pays no reward in a deadlock, so none is offered there
label "goal" = x1=1 & x2=2;
rewards "pay" b & lively : x1+0.5; [go] x0>0 : 3; [] true : x2; [stop] true : 1; endrewards
"""


def storm_answers(path):
    program = stormpy.parse_prism_program(path, prism_compatibility=True)
    properties = stormpy.parse_properties(";".join(PROPERTIES.values()), program)
    model, direct = stormpy.build_model(program, properties), stormpy.environments.exact()
    results = [stormpy.model_checking(model, each, environment=direct) for each in properties]
    return {name: each.get_value(model.initial_states[0]) for name, each in zip(PROPERTIES, results, strict=True)}


@pytest.fixture
def files(tmp_path, seed):
    (tmp_path / "m.prism").write_text(generated(seed))
    (tmp_path / "m.props").write_text("\n".join(f'"{name}": {text};' for name, text in PROPERTIES.items()))
    return tmp_path / "m.prism", tmp_path / "m.props"


@pytest.mark.parametrize("seed", range(4))
def test_the_translation_and_its_tidy_form(files):
    expected = pytest.approx(storm_answers(files[0]), rel=1e-9, abs=1e-12)
    parsed = document(*(file.read_text() for file in files))
    assert answers(parsed.check()) == expected
    assert answers(checked(parsed.tidy())) == expected


@pytest.mark.parametrize("seed", range(4, 6))
def test_the_compiled_answers(files):
    result = cosimla_dsl.load(files[0], props=files[1]).solve(estimator="exact")
    found = {name: result[name].value for name in PROPERTIES}
    assert found == pytest.approx(storm_answers(files[0]), rel=1e-9, abs=1e-12)
