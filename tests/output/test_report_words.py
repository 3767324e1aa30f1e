"""The words that a report takes from a model, and its plots of a time course."""

import logging
import warnings

import numpy as np
import pytest
from scipy import stats

import cosimla_dsl
from cosimla_dsl import languages
from cosimla_dsl.errors import Source
from cosimla_dsl.options import Job
from cosimla_dsl.output.quiet import quietly
from cosimla_dsl.output.subject import Subject

BODY = "ctmc m\nstate n in 0..1\nrule flip rate 1: n = 1 - n\n"
# The count at time t is binomial, with 40 trials and the probability 1 - exp(-t / 10).
DECAY = """ctmc decay
param t = 1
state gone in 0..40
rule lose rate (40 - gone) / 10: gone += 1
"""


def subject_of(text, format="chain", props=None, queries=()):
    job = Job(Source("model", text), format, props and Source("props", props), queries=queries)
    return Subject(job, languages.parse(job.source, format, job.props))


@pytest.mark.parametrize(
    ("top", "title", "introduction"),
    [
        ("", "", []),
        (
            "# A queue\n# It has one server.\n#\n# Time is in hours.",
            "A queue",
            ["It has one server.", "Time is in hours."],
        ),
        ("# A load of 0.5, e.g. Monday's. It is light.", "A load of 0.5, e.g. Monday's", ["It is light."]),
        ("# A sentence that\n# runs on. More.", "A sentence that runs on", ["More."]),
        ("#: => n=0.5\n# param a = 2\n# rule r rate 1: n += 1\n# ------\n## == Why? ===", "Why?", []),
        ("# state of the art in queues", "state of the art in queues", []),
        ("# Run it:\n#   cosimlac a\n#   cosimlac b", "Run it", ["cosimlac a\ncosimlac b"]),
        ("# " + "Long " * 40, "", [("Long " * 40).strip()]),
    ],
)
def test_the_title_and_the_introduction(top, title, introduction):
    found = subject_of(f"{top}\n{BODY}query a = mean(n)").description
    assert (found.title, [each.text for each in found.introduction]) == (title, introduction)


def test_a_caption_belongs_to_one_statement():
    text = f"""{BODY}param p = 1; param q = 2  # of q
        # above a,
        # in two lines
        query a = mean(n)
        query b = mean(n)  # after b
        query c = mean(n)
        # query old = mean(n)
        query d = mean(n)
        query e = (  # within e
            mean(n))
        # of nothing

        query f = mean(n)  #: => 0.5
    """
    found = subject_of(text).description
    assert found.queries == {"a": "above a, in two lines", "b": "after b", "e": "within e"}
    assert found.params == {"q": "of q"}
    assert "b" not in subject_of(text, queries=("b = mean(2 * n)",)).description.queries
    assert subject_of(f"{BODY}reward up = n  # uptime").description.queries == {"up": "uptime"}


def test_the_comments_of_prism():
    model = """// A switch
        // const double old = 2;
        ctmc
        const double p = 1; // flips in an hour
        module m n : [0..1]; [] true -> p : (n' = 1 - n); endmodule"""
    found = subject_of(
        model, "prism", '// On\n"on": S=? [ n = 1 ];\n// S=? [ n = 2 ]\nS=? [ n = 0 ] // Off'
    ).description
    assert (found.title, found.introduction, found.params) == ("A switch", (), {"p": "flips in an hour"})
    assert found.queries == {"on": "On", "S=? [ n = 0 ]": "Off"}


def test_the_names_of_sbml(request):
    pytest.importorskip("libsbml")
    text = (request.config.rootpath / "examples/transcription.xml").read_text(encoding="utf-8")
    assert f"<!-- {subject_of(text, 'sbml').description.title}" in text.replace("<!--\n", "<!-- ")
    for identifier, name in {"transcription": "A &amp; B", "mRNA": "messenger", "bursts": "burst rate"}.items():
        text = text.replace(f' id="{identifier}"', f' id="{identifier}" name="{name}"')
    found = subject_of(text, "sbml").description
    assert (found.title, found.params) == ("A & B", {"bursts": "burst rate"})
    assert found.queries == {"mRNA": "The mean amount of messenger"}
    assert not subject_of(text, "sbml", queries=("mRNA = mean(bursts)",)).description.queries


def drawn(outcome, query):
    axes = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    from cosimla_dsl.output.plots import choice

    (drawing,) = choice.of_answers(outcome, subject_of(DECAY, queries=(query,)))
    drawing.draw(axes)
    return axes


@pytest.mark.parametrize("is_swept", [False, True])
def test_a_distribution_over_time_is_a_fan(is_swept):
    model, times = cosimla_dsl.loads(DECAY), np.array([0, 5, 10, 15])
    query = "law = distribution(gone at t)" if is_swept else "law for k in 0..3 = distribution(gone at 5 * k)"
    outcome = model.sweep({"t": [10, 0, 5, 15]}, query=query) if is_swept else model.solve(query=query)
    axes, truth = drawn(outcome, query), stats.binom(40, 1 - np.exp(-times / 10))
    assert axes.get_xlabel() == ("t" if is_swept else "time")
    median, mean = (line.get_xydata().T for line in axes.lines)
    np.testing.assert_array_equal(median, [times, truth.median()])
    np.testing.assert_allclose(mean, [times, truth.mean()], rtol=1e-4)
    for band, level in zip(axes.collections, (0.01, 0.05, 0.25), strict=True):
        corners = {*zip(times, truth.ppf(level), strict=True), *zip(times, truth.ppf(1 - level), strict=True)}
        assert set(map(tuple, band.get_paths()[0].vertices)) == corners


def test_a_few_values_have_a_curve_each():
    query = "law for k in 0..2 = distribution(gone == 0 at k / 4)"
    _, none_gone = drawn(cosimla_dsl.loads(DECAY).solve(query=query), query).lines
    np.testing.assert_allclose(none_gone.get_xydata(), [[k / 4, np.exp(-k)] for k in range(3)], rtol=1e-4)


def test_an_index_is_a_time_only_if_it_has_one():
    queries = ("a for k in 1..2 = mean(gone at 3 * k)", "b = mean(gone at 1) - mean(gone at 2)", "c = mean(gone)")
    assert subject_of(DECAY, queries=queries).times({}) == {"a[1]": 3, "a[2]": 6}


def test_matplotlib_is_silent_and_comments_stay_text(tmp_path, caplog, recwarn):
    pytest.importorskip("matplotlib")
    text = DECAY.replace("param t = 1", "param 時 = 1  # <b>$\\frac{$") + "query 数 = mean(gone at 時)  # <i>$x"
    cosimla_dsl.save_report(cosimla_dsl.loads(text).sweep({"時": [1, 2]}), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<td>&lt;b&gt;$\\frac{$</td>" in page
    assert "<h3>&lt;i&gt;$x" in page
    with quietly():
        logging.getLogger("matplotlib.font_manager").warning("building the font cache")
    assert not caplog.records
    assert not recwarn.list
    logging.getLogger("matplotlib.font_manager").warning("the user's own")
    warnings.warn("the user's own", stacklevel=1)
    assert len(caplog.records) == len(recwarn.list) == 1
