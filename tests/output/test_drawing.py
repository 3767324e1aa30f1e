import html
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import pytest

from cosimla_dsl import load, loads, save_report
from cosimla_dsl.output.drawing import image
from cosimla_dsl.output.drawing.diagram import Diagram, Edge

EXAMPLES = Path(__file__).parents[2] / "examples"
SWITCH = "ctmc switch\nparam r = 2\nstate n in 0..1\nrule flip rate r: n = 1 - n\nquery on = mean(n)"
needs_dot = pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")


def drawn(model, **options):
    """Return the nodes' attributes by their labels, and the edges as (source, label, target), all in plain text."""

    def plain(label):
        lines = re.sub("</?b>", "", label[1:-1]).split("<br/>")
        return "; ".join(html.unescape(line).strip() for line in lines)

    text = (loads(model) if isinstance(model, str) else model).emit("dot", **options)
    label = r'\[label=(""|<.*>)(.*)\]'
    nodes = {id: (plain(label), rest) for id, label, rest in re.findall(rf"(?m)^  (n\d+) {label}", text)}
    edges = {
        (nodes[source][0], "dashed" if "dashed" in rest else plain(label), nodes[target][0])
        for source, target, label, rest in re.findall(rf"(n\d+) -> (n\d+) {label}", text)
    }
    return dict(nodes.values()), edges


def test_a_small_chain_has_its_reachable_states_and_their_rates():
    nodes, edges = drawn(
        """ctmc pair
        param mu = 1
        state n in 0.. init 1
        rule come when n < 2 rate 3: n += 1
        rule go rate mu * n: n -= 1""",
        params={"mu": 0.25},
    )
    assert edges == {
        ("n = 0", "come: 3", "n = 1"),
        ("n = 1", "come: 3", "n = 2"),
        ("n = 1", "go: 0.25", "n = 0"),
        ("n = 2", "go: 0.5", "n = 1"),
    }
    assert [label for label, style in nodes.items() if "peripheries=2" in style] == ["n = 1"]


def test_weights_and_draws_are_shown_as_probabilities():
    _, edges = drawn("""dtmc sky
        state sky in {dry, wet}
        rule toss when sky == dry weight 3 draw rain ~ bernoulli(0.2): sky = if rain then wet else dry
        rule wait when sky == dry weight 1: stay""")
    assert edges == {("dry", "toss: 0.15", "wet"), ("dry", "toss: 0.6; wait: 0.25", "dry")}


def test_a_probability_near_one_is_not_rounded_to_it():
    _, edges = drawn("dtmc m\nstate n in 0..1\nrule fail prob 1e-6: n = 1\nrule hold prob rest: stay")
    assert ("n = 0", "hold: 0.999999", "n = 0") in edges


def test_a_clock_is_shown_by_its_law():
    _, edges = drawn(load(EXAMPLES / "maintenance.chain"))
    assert ("running", "fail; after weibull(3, 1000)", "broken") in edges


def test_each_initial_state_of_a_prism_model_is_marked():
    text = "dtmc module m x : [0..3]; [] x<3 -> (x'=x+1); endmodule init x<2 endinit"
    nodes, _ = drawn(loads(text, prism=True))
    assert ["peripheries=2" in nodes[f"x = {x}"] for x in range(4)] == [True, True, False, False]


@pytest.mark.parametrize(
    ("rule", "as_states"),
    [
        ("when n < 29 rate 1: n += 1", True),
        ("when n < 30 rate 1: n += 1", False),
        ("rate 1 draw k ~ uniform(0, 1000000000): n = k % 2", False),
        ("when n < 2 rate time: n += 1", False),
        ("rate 1: n -= 1", False),
    ],
)
def test_states_are_drawn_only_if_they_are_few_and_tell_all(rule, as_states):
    nodes, _ = drawn(f"ctmc m\nstate n in 0..\nrule go {rule}")
    assert ("n = 0" in nodes, "n" in nodes) == (as_states, not as_states)


def test_rules_are_drawn_once_and_as_they_are_written():
    _, edges = drawn("""gsmp shop
        state queue, busy[3] in 0..
        rule open at 8: queue += 5
        rule start for i in 1..3 when busy[i] == 0 now: first queue -> busy[i]
        rule end each busy after 2: busy ->""")
    start, end = "start; for i in 1..3; when busy[i] == 0; now; first queue → busy[i]", "end; each busy; after 2"
    assert edges == {
        ("open; at 8", "5", "queue"),
        ("queue", "", start),
        (start, "", "busy[1..3]"),
        ("busy[1..3]", "", end),
        (end, "", ""),
    }


def test_a_reaction_is_a_box_and_its_catalyst_has_a_dashed_arrow():
    nodes, edges = drawn("""ctmc enzyme
        state a, b, e in 0.. init 1000
        let speed(k) = k * e
        rule pair when a > 1 rate speed(2): a -= 2, b += 1""")
    rule = "pair; when a > 1; rate speed(2)"
    assert edges == {("a", "2", rule), ("e", "dashed", rule), (rule, "", "b")}
    assert "plaintext" not in nodes[rule]


def test_an_sbml_event_is_drawn_apart_from_the_reactions(tmp_path):
    pytest.importorskip("libsbml")
    math = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
    event = f"""<listOfEvents><event id="purge" useValuesFromTriggerTime="true">
        <trigger initialValue="false" persistent="true">{math("<apply><gt/><ci>mRNA</ci><cn>9</cn></apply>")}</trigger>
        <listOfEventAssignments><eventAssignment variable="mRNA">{math("<cn>0</cn>")}</eventAssignment>
        </listOfEventAssignments></event></listOfEvents></model>"""
    path = tmp_path / "purged.xml"
    path.write_text((EXAMPLES / "transcription.xml").read_text().replace("</model>", event))
    _, edges = drawn(load(path))
    assert {("burst; rate bursts", "5", "mRNA"), ("purge; as soon as mRNA > 9; mRNA = 0", "", "mRNA")} <= edges


@needs_dot
def test_names_stay_text():
    names = ['"]; a -> b', "\\N \\n \\", "<b>&lt;</b> & >", "a\x00\x1b\n\uffffb"]
    diagram = Diagram("", edges=[Edge(0, 0, names)])
    diagram.add("rule", names)
    svg = ElementTree.fromstring(image.image_of(diagram).svg)
    shown = [text.text.strip() for text in svg.iter("{http://www.w3.org/2000/svg}text")]
    assert shown == 2 * [*names[:3], "a" + 4 * "\ufffd" + "b"]


@needs_dot
def test_graphviz_accepts_every_example():
    diagrams = [load(path).emit("dot") for path in EXAMPLES.glob("*.chain")]
    done = subprocess.run(["dot", "-Tsvg"], input="".join(diagrams).encode(), capture_output=True, check=True)
    assert done.stdout.count(b"</svg>") == len(diagrams)


def test_a_large_diagram_is_left_out():
    picture = image.image_of(Diagram("", edges=[Edge(0, 0)] * 1000))
    assert not picture.svg
    assert "too large" in picture.caption


@needs_dot
def test_a_slow_layout_is_given_up(monkeypatch):
    monkeypatch.setattr(image, "_MOST_SECONDS", 0)
    assert "did not lay it out" in image.image_of(Diagram("")).caption


def section_on_the_model(outcome, folder):
    pytest.importorskip("matplotlib")
    save_report(outcome, folder / "page.html")
    page = (folder / "page.html").read_text(encoding="utf-8")
    return unquote(re.search(r'(?s)<section id="diagram">.*?</section>', page)[0])


@needs_dot
def test_a_report_shows_the_states_of_one_run_and_the_rules_of_a_sweep(tmp_path):
    model = loads(SWITCH)
    assert "flip: 2" in section_on_the_model(model.solve(), tmp_path)
    assert "rate r" in section_on_the_model(model.sweep({"r": [1, 3]}), tmp_path)


def test_a_report_without_graphviz_says_how_to_get_it(tmp_path, monkeypatch):
    result = loads(SWITCH).solve()
    monkeypatch.setenv("PATH", str(tmp_path))
    section = section_on_the_model(result, tmp_path)
    assert "graphviz.org/download" in section
    assert "<img" not in section
