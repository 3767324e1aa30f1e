"""`--check` finds every mistake, and none that follows from another. A `§` marks each place that it must name."""

import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_mutated_files import SAMPLES, WORDS, mutated

from cosimla_dsl.errors import CosimlaError, Source
from cosimla_dsl.languages import parse
from cosimla_dsl.languages.review import review

HEAD = "ctmc m\nparam mu = [1, 2]\nstate n in 0..3\nstate h in {idle, busy}\n"
BODIES = [
    # Syntax.
    "param a = 1 + §* 2\nparam b = a §)\nrule r rate a * b * §c: n += 1",
    "param a = 1 + §* 2 param b = §) let c = a + b + §d",
    "param a = 1 +\n§param b = §1__0\nlet c = a + b",
    "rule r # a rule, in this state\n  when n §= 0\n  rate 1:\n  n += 1\nquery q = mean(flow(r)) + §z",
    "rule r rate §*:\nn += 1,\nh = idle\nlet a = §z",
    "rule r rate 1\n§n += 1\nlet a = §z",
    "param a = [1]\n§lam = 0.8\n§nu = 2\nrule r rate lam * nu * §a: stay",
    "§rul r rate 1: n += 1\ntilt r = 2\n§Param a = 1\nlet b = a",
    "state §state in {up, down}\nrule r when state == up rate 1:\n  state = down\nlet a = §z",
    "param a = 1 // the §old rule for a state\nlet b = a + §z",
    "let f(x) = (x\n§let b = f(1)\nlet c = b + §z",
    "state g in {up, down\n§rule r when g == up rate 1: g = down, n = §z",
    "§dtmc again\nrule r rate §z: stay",
    "let next(i) §i + 1\nrule r rate next(n): stay",
    "truncation n rule h §<= 1",
    "state k in 0..\nlam §= 1\nrule r when §k rate lam: stay",
    # Names.
    "let a = §x + §y\nlet b = §f(a) + x + f(1)\nrule r rate a * b: §k += 1\ntilt §s = 1",
    "param a = 1\nparam §a = [1]\nrule r rate a: n = a[1]\nlet b = §z",
    "rule r for i in 1..2 rate 1: stay\nrule §r rate 1: stay\nquery q = mean(flow(r[2]))",
    "§let a = b\nlet b = a\n§let f(x) = f(x)\nrule r rate a + f(1): §n = mu",
    "§query a = b\nquery b = a\nquery c = a + 1\nquery d = §n",
    "rule r rate 1 draw §n ~ poisson(1): n += 1\nlet a = §z",
    # Types and values.
    "let a = §mu + 1\nrule r rate a: stay\nrule s rate a: stay\nquery q = mean(a)",
    "let a = mu[§3]\nrule r rate a: stay\nrule s rate a: stay",
    "let f(x) = §x + 1\nrule r rate f(mu): stay\nrule s rate f(h): stay",
    "rule r for i in 1..9 rate mu[§i]: stay\nquery q = mean(flow(r[7]))",
    "rule r when §n rate §h: §h = 1, n = n > 0 and §1",
    "rule r for i in 1..2 when i < §z rate 1: n = mu[i + 1], n += mu[3]",
    "param a = §0 / 0\nparam b = 2 * a\nstate k in 0..b\nrule r rate b: k += 1, §h = 2",
    "state k in 0..3 init §4\nrule r when §k rate 1: stay",
    "rule r rate 1 draw §b ~ bernouli(0.5): n = if b then 1 else 0\ntruncation §n\nregeneration §h",
    "rule r §prob 1: stay\nrule s prob 1: n = §z",
    "query a = mean(§mu)\nquery b = 2 * a\nquery c = §reach(n > 0 until 2)",
]
WHOLE = [
    "§param a = 1\nstate n in 0..\nrule r prob a: n += §z",
    "§ctms m\nstate n in 0..\nrule r after 1: n += §z",
    "ctmc m\nstate n §= 0\nrule r rate 1: n += 1",
    "dtmc m\nstate n in 0..\nrule r §rate 1: stay\nrule s rate 1: stay\nquery q = mean(n at 0.5)",
    "dtmc\nconst §int N = 2;\nmodule m\nx : [0..N];\nendmodule",
]
PRISM = [
    "dtmc\nconst N = 2 +§;\nmodule m\nx : [0..N] §int 0;\n[] x=0 -> (x'=1)\n§endmodule\nrewards true : §; endrewards",
    "dtmc\nmodule m\nx : [0..1];\n[] §y=0 -> (x'=1);\n[] x=1 -> (x'=§z);\nendmodule",
    "dtmc\n§modul m\nx : [0..1];\n[] x=0 -> (x'=1);\nendmodule",
]


@pytest.mark.parametrize(
    ("marked", "format"),
    [(text, "chain") for text in (*(HEAD + body for body in BODIES), *WHOLE)] + [(text, "prism") for text in PRISM],
)
def test_the_marked_mistakes_are_found_and_no_others(marked, format):
    text = marked.replace("§", "")
    for mistake in reversed(review(Source("m", text), format).mistakes):
        text = text[: mistake.span.start] + "§" + text[mistake.span.start :]
    assert text == marked


def assert_agrees_with_a_run(text, format="chain", props=None):
    source, props = Source("m", text), props and Source("p", props)
    found = review(source, format, props)
    try:
        expected = parse(source, format, props).check().warnings
    except CosimlaError as error:
        expected = error
    if isinstance(expected, tuple):
        assert (found.mistakes, tuple(found.warnings)) == ([], expected)
    elif found.text.unread or "starts with" in expected.message or "one model" in expected.message:
        assert found.mistakes
    else:
        assert str(found.first) == str(expected)
    return found


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 2), st.sampled_from(WORDS)), max_size=4),
)
def test_a_damaged_file_has_the_mistake_that_a_run_reports(sample, edits):
    text, props = sample
    assert_agrees_with_a_run(mutated(text, edits), "prism" if props else "chain", props)


def test_a_slip_in_one_statement_of_an_example_is_one_mistake():
    text = (Path(__file__).parents[2] / "examples" / "network.chain").read_text()
    for word in re.finditer(r"(?m)^\w+ +\w+", text):
        assert len(assert_agrees_with_a_run(f"{text[: word.end()]} ? {text[word.end() :]}").mistakes) == 1


def test_the_command_lists_them_with_the_warnings(tmp_path, cosimlac):
    path = tmp_path / "m.chain"
    path.write_text(HEAD + "let a = mu + 1\nrule r rate 1: n =+ 1\nlet b = 2 // hours\nlet c = (")
    done = cosimlac(path, "--check", "--json")
    assert (done.status, done.out) == (1, "")
    assert re.findall(r"m.chain:(\d+):\d+: error", done.err) == ["5", "7", "8"]
    assert re.findall(r"warning: .*m.chain:(\d+)", done.err) == ["6"]
    assert "a comment starts with `#`" in done.err
    assert done.err.endswith("\n3 mistakes\n")
    assert cosimlac(path).err.count("error:") == 1


def test_the_list_is_cut_off(tmp_path, cosimlac):
    path = tmp_path / "m.chain"
    path.write_text(HEAD + "let a = )\n" * 200)
    done = cosimlac(path, "--check")
    assert done.err.count("error:") == 50
    assert done.err.endswith("50 mistakes, and there may be more\n")


def test_a_limit_ends_the_check():
    lets = "".join(f"let a{i + 1} = sqrt(a{i})\n" for i in range(300))
    (mistake,) = review(Source("m", f"{HEAD}let a0 = n\n{lets}let b = sqrt(sqrt(a199))")).mistakes
    assert "nested too deeply" in mistake.message


def test_an_option_is_blamed_only_for_its_own_mistakes(queue_file, cosimlac):
    assert cosimlac(queue_file, "--check", "--query", "q = mean(z)").status == 2
    assert cosimlac(queue_file, "--check", "--set", "z=1").status == 2
    queue_file.write_text(queue_file.read_text().replace("0.8", "0,8"))
    done = cosimlac(queue_file, "--check", "--set", "rho=0.5")
    assert (done.status, done.err.count("error:")) == (1, 1)


def test_a_broken_definition_is_gone_through_once():
    lets = "".join(f"let a{i + 1} = a{i} + a{i}\nlet f{i + 1}(x) = f{i}(x) + f{i}(x)\n" for i in range(40))
    (mistake,) = review(Source("m", f"{HEAD}let a0 = z\nlet f0(x) = z\n{lets}rule r rate a40 * f40(1): stay")).mistakes
    assert mistake.message == "unknown name `z`"
