import base64
import html
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import cosimla_dsl
from cosimla_dsl import Distribution
from cosimla_dsl.result.run import Checkpoint

choice = pytest.importorskip("cosimla_dsl.output.plots.choice", exc_type=ImportError)
canvas = pytest.importorskip("cosimla_dsl.output.plots.canvas", exc_type=ImportError)

MARKUP = "</pre><script>document.title = 'ran'</script><img src=x> $\\frac{ & co"


def texts_of_plots(page):
    """Matplotlib draws text as outlines, each after a comment that holds it."""
    images = [base64.b64decode(image).decode() for image in re.findall(r'base64,([^"]+)"', page)]
    return [[html.unescape(text).strip() for text in re.findall(r"<!-- (.*?) -->", image)] for image in images]


def test_the_command_in_a_report_gives_the_same_digits(queue_file, cosimlac, monkeypatch):
    monkeypatch.chdir(queue_file.parent)
    options = ["--set", "M=2 * 4", "--sweep", "rho=0.5:0.7:3", "--paths", "200", "--json"]
    first = cosimlac(queue_file, *options, "--report", "page.html")
    page = (queue_file.parent / "page.html").read_text(encoding="utf-8")
    command = shlex.split(html.unescape(re.search(r'id="command">(.*?)</pre>', page)[1]))
    again = cosimlac(*command[1:], "--json")
    assert [point["results"] for point in again.json] == [point["results"] for point in first.json]
    assert queue_file.read_text().strip() in html.unescape(re.sub("</?span.*?>", "", page))
    assert [{"rho", "length", "idle"} & {*texts} for texts in texts_of_plots(page)] == [
        {"rho", "length"},
        {"rho", "idle"},
    ]
    assert not re.search(r"https?:|<script|<link", page)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1000),
        np.array([3]),
        np.array([0.5, 1e9, np.inf]),
        np.array(["idle", MARKUP]),
        np.array([[0, 0]]),
        np.indices((400, 3)).reshape(2, -1).T,
        np.array([[0, "idle"], [1, MARKUP]], dtype=object),
    ],
    ids=lambda values: f"{values.dtype}{values.shape}",
)
def test_every_shape_of_distribution_is_drawn(queue_model, values):
    masses = 0.5 ** np.arange(1, len(values) + 1)
    law = Distribution("exact", values, masses, 0.0, 0.0, masses == masses[-1], ("$x$", "y"))
    (drawing,) = choice.of_answers(replace(queue_model.solve(paths=100, seed=1), results={"law": law}, history=()))
    plot = canvas.render(drawing)
    assert b"<!-- $x$ -->" in plot.svg
    assert (b"edge of" in plot.svg) == (values.shape not in [(1000,), (1,), (1200, 2)])  # out of sight; all there is


def test_a_sweep_of_distributions_with_a_failed_point(queue_model, tmp_path):
    sweep = queue_model.sweep({"rho": [0.5, -1, 0.7]}, query="law = distribution(n)", paths=100, seed=1)
    cosimla_dsl.save_report(sweep, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "No answer at rho = -1" in page
    assert {"rho", "n", "median"} <= {*texts_of_plots(page)[0]}


def test_a_missing_extra_names_the_install_command(queue_file, cosimlac, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = cosimlac(queue_file, "--report", queue_file.with_suffix(".html"))
    assert (done.status, done.out) == (1, "")
    assert "pip install 'cosimla-dsl[plot]'" in done.err


# A report may run no script, so a page that frames it does the looking.
FRAME = """<iframe src="page.html" width="1000" height="3000" onload="
  const page = this.contentDocument;
  for (const part of page.querySelectorAll('details')) part.open = true;
  document.title = [...page.images].map(image => image.naturalWidth > 0) + ' scripts=' + page.scripts.length;
  document.body.textContent = page.body.innerText"></iframe>"""


def test_a_browser_shows_the_plots_and_takes_the_model_as_text(queue_file, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("needs Chromium")
    model = cosimla_dsl.loads(f"# {MARKUP}\n{queue_file.read_text()}")
    result = model.solve(query=["law = distribution(n)", "length"], steps=1e5, seed=1)
    cosimla_dsl.save_report(replace(result, warnings=(MARKUP,)), tmp_path / "page.html")
    (tmp_path / "frame.html").write_text(FRAME)
    quiet = "gpu quic background-networking component-update sync"
    flags = ["--headless", "--no-first-run", *(f"--disable-{feature}" for feature in quiet.split())]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--allow-file-access-from-files", "--dump-dom"]
    done = subprocess.run([browser, *flags, (tmp_path / "frame.html").as_uri()], capture_output=True, timeout=120)
    seen = html.unescape(done.stdout.decode())
    assert re.search("<title>true(,true)+ scripts=0</title>", seen)
    assert seen.count(MARKUP) == 3  # the title, the warning and the model's text
    assert "cosimlac model.chain --query 'law = distribution(n)' --query length --steps 100000 --seed 1" in seen


def test_the_answers_come_first_and_the_method_is_folded(queue_model, tmp_path):
    result = queue_model.solve(query=["law for k in 1..1 = distribution(n)", "length"], steps=1e5, seed=1)
    history = (Checkpoint(result.work.steps // 2, result.results),)
    cosimla_dsl.save_report(replace(result, history=history), tmp_path / "page.html")
    answers, method = (tmp_path / "page.html").read_text(encoding="utf-8").split('<details id="convergence">')
    assert ["probability" in texts for texts in texts_of_plots(answers)] == [True]
    assert ["simulated steps" in texts for texts in texts_of_plots(method)] == [True, True]
