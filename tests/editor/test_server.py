"""The language server, over its protocol. In the texts, `§` is the cursor."""

import re
import sys
from pathlib import Path

import pytest
from client import Client

from cosimla_dsl.ir.laws import COUNT_LAWS, TIME_LAWS
from cosimla_dsl.languages.checking.functions import builtins
from cosimla_dsl.languages.syntax import RESERVED

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL = """\
gsmp shop
param rate = 2 / 8   # a day
param mu = [1, 2 * rate]
let twice(n) = 2 * n
let cap = twice(3)
state n, q[2] in 0..cap
state h in {idle, busy}
rule n for i in 1..2 rate rate * mu[i] draw d ~ uniform(0, 1): q[i] += d, h = busy
rule fix after uniform(1, 2): h = idle
tilt n = 2 * i
query n = mean(n)
query more = n + mean(flow(n)) + sum(mean(q[i]) for i in 1..2)
"""


@pytest.fixture(scope="module")
def editor():
    client = Client({"textDocument": {"documentSymbol": {"hierarchicalDocumentSymbolSupport": True}}})
    yield client
    assert client.leave() == 0


def position(before, encoding="utf-16-le"):
    lines = re.split(r"\r\n|\r|\n", before)
    return {"line": len(lines) - 1, "character": len(lines[-1].encode(encoding)) // len(" ".encode(encoding))}


def ask(editor, what, text):
    editor.send_text(text.replace("§", ""))
    return editor.ask(what, **position(text.partition("§")[0]))


def marked(fragment):
    assert MODEL.count(fragment.replace("§", "")) == 1
    return MODEL.replace(fragment.replace("§", ""), fragment)


def test_mistakes_and_warnings_come_and_go_as_one_types(editor):
    text = "ctmc m\nparam mu = 1\nstate n in 0..\nrule a rate mu2: n += 1\nrule b rate 1: n =+ 1\nquery q = mean(n\n"
    unknown, unfinished, warning = editor.type(text)
    assert unknown["message"] == "unknown name `mu2`\nhint: did you mean `mu`?"
    assert unknown["range"] == {"start": {"line": 3, "character": 12}, "end": {"line": 3, "character": 15}}
    assert (unfinished["severity"], unfinished["range"]["start"]) == (1, {"line": 5, "character": 16})
    assert (warning["severity"], warning["range"]["start"]) == (2, {"line": 4, "character": 15})
    assert warning["message"].startswith("`=+` sets `n`")
    assert editor.type(MODEL) == []


def test_closing_a_file_clears_its_mistakes(editor):
    assert "is empty" in editor.type("", uri="untitled:Untitled-1")[0]["message"]
    editor.notify("textDocument/didClose", textDocument={"uri": editor.uri})
    assert editor.receive()["params"] == {"uri": editor.uri, "diagnostics": []}
    assert editor.ask("hover") is None


def test_a_prism_file_is_read_as_prism(editor):
    text = "dtmc\nmodule m\nx : [0..1];\n[] x=0 -> (x'=y);\nendmodule"
    (mistake,) = editor.type(text, uri="file:///m.pm")
    assert mistake["range"]["start"] == {"line": 3, "character": 14}
    assert editor.ask("completion") == []


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("start", ["\ufeffctmc m ", "\ufeffctmc m\n# \f \x85 😀\u2028 param z = 1\n\n"])
def test_positions_are_the_editors(editor, start, ending):
    declared = (start + "param\xa0𝜇 = 2 × 3 param ").replace("\n", ending)
    used = declared + "µ = 𝜇 − 1\nstate n in 0..\nrule r rate 𝜇 · 𝜇 · ".replace("\n", ending)
    wrong = used + "μ · "
    (mistake,) = editor.type(wrong + "x𝜇: n += 1")
    assert mistake["range"] == {"start": position(wrong), "end": position(wrong + "x𝜇")}
    assert editor.ask("definition", **position(used))["range"]["start"] == position(declared)


@pytest.mark.parametrize(
    ("use", "declaration"),
    [
        ("rate §rate *", "param §rate"),
        ("2 §rate rate", None),
        ("2 * §n\n", "twice(§n)"),
        ("= twi§ce(3)", "let §twice"),
        ("0..cap§", "let §cap"),
        ("= §busy", "idle, §busy"),
        ("mu[§i]", "rule n for §i"),
        ("+= §d", "draw §d"),
        ("2 * §i", "rule n for §i"),
        ("tilt §n", "rule §n"),
        ("flow(§n)", "rule §n"),
        ("mean(§n)", "state §n"),
        ("more = §n", "query §n"),
        ("mean(q[§i])", ") for §i"),
        ("# a §day", None),
    ],
)
def test_a_name_leads_to_its_own_declaration(editor, use, declaration):
    found = ask(editor, "definition", marked(use))
    expected = declaration and position(marked(declaration).partition("§")[0])
    assert (found and found["range"]["start"]) == expected


@pytest.mark.parametrize(
    ("use", "shown"),
    [
        ("rate §rate *", "```chain\nparam rate = 2 / 8   # a day\n```\n\n```text\nrate = 0.25\n```"),
        ("§mu[i]", "mu = [1, 0.5]"),
        ("0..§cap", "cap = 6"),
        ("mean(§q[i])", "q[2] in 0..6"),
        ("~ §uniform", "whole number"),
        ("after §uniform", "on the reals"),
        ("= §mean(n)", "mean(f at t)"),
    ],
)
def test_hover_gives_the_definition_and_the_value(editor, use, shown):
    assert shown in ask(editor, "hover", marked(use))["contents"]["value"]


def test_hover_gives_no_value_that_a_mistake_leaves_in_doubt(editor):
    shown = ask(editor, "hover", "ctmc m\nparam a = 1 +\nparam b = 2 * a\nparam c = §b")["contents"]["value"]
    assert shown == "```chain\nparam b = 2 * a\n```"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("rule r rate §time: stay", "since the start"),
        ("param time = 2 rule r rate §time: stay", "time = 2"),
        ("rule r rate 1: stay tilt r = 1 for §time", None),
        ("query q for k in 1..2 = mean(n == §k)", "k in 1..2"),
    ],
)
def test_hover_knows_time_and_the_index_of_a_query(editor, text, shown):
    found = ask(editor, "hover", f"ctmc m state n in 0.. {text}")
    assert shown in found["contents"]["value"] if shown else found is None


def test_a_comment_cannot_break_out_of_its_block(editor):
    definition = "param p = 1 # ````\n + 1 # ![x](y) <b>"
    shown = ask(editor, "hover", f"ctmc m {definition}\nlet q = §p")["contents"]["value"]
    assert shown.startswith(f"`````chain\n{definition}\n`````\n")


def test_every_built_in_has_hover_text(editor):
    calls = [f"let f = §{name}(" for name in (*filter(str.isidentifier, builtins()), "first", "only", "range")]
    calls += [f"rule r after §{name}(" for name in TIME_LAWS if name]
    calls += [f"rule r rate 1 draw d ~ §{name}(" for name in COUNT_LAWS]
    for call in calls:
        usage, meaning = ask(editor, "hover", call)["contents"]["value"].split("\n\n")
        assert call.partition("§")[2] in usage
        assert meaning.endswith((".", "…")), call


@pytest.mark.parametrize(
    ("typed", "offered", "withheld"),
    [
        ("rule r for k in 1..2 rate m§", {"k", "mu", "twice", "busy", "min"}, {"fix", "more", "i", "weibull"}),
        ("query z = §", {"more", "mean", "cap"}, {"fix"}),
        ("query z = mean(flow(f§", {"fix", "n"}, {"mu", "floor"}),
        ("rule r rate 1 draw e ~ §", set(COUNT_LAWS), {"mu", "weibull"}),
        ("rule r after §", {"weibull", "mu"}, {"poisson", ""}),
        ("let f(x, y) = §", {"x", "y"}, set()),
        ("state a[cap], b in {up, down\nlet z = §", {"a", "b", "up", "down"}, set()),
        ("§", {*RESERVED, "within", "gsmp"}, set()),
        ("# m§", set(), {"mu"}),
    ],
)
def test_completion_suits_the_place(editor, typed, offered, withheld):
    labels = {item["label"] for item in ask(editor, "completion", MODEL + typed)}
    assert offered <= labels
    assert not withheld & labels


def test_the_outline_has_half_typed_statements_too(editor):
    outline = ask(editor, "documentSymbol", MODEL.replace("after uniform(1, 2)", "after ("))
    assert " ".join(each["name"] for each in outline) == "shop rate mu twice cap n q h n fix n more"
    assert outline[9]["detail"] == "rule"
    assert outline[9]["selectionRange"]["start"] == {"line": 8, "character": 5}


def test_the_server_survives_half_typed_files(editor):
    texts = [MODEL[:end] for end in range(0, len(MODEL), 11)]
    texts += [path.read_text()[:-9] for path in EXAMPLES.glob("*.chain")]
    texts += ["\0", "\ud800", "(" * 999, "ctmc m let a = " + "-" * 999 + "1", "#" * 4_000_001]
    for text in texts:
        editor.send_text(text)
        for what in ("hover", "definition", "completion", "documentSymbol"):
            editor.ask(what, text.count("\n"), 9999)
    assert editor.ask("hover", 9999, 0) is None
    assert editor.type(MODEL) == []


def test_another_editor_has_its_own_encoding_and_outline_and_no_numpy_is_loaded(tmp_path):
    with open(tmp_path / "log", "w") as log:
        client = Client({"general": {"positionEncodings": ["utf-8"]}}, python=["-X", "importtime"], stderr=log)
        before = "ctmc é𝜇 state n in 0.. query d = "
        assert client.type(before + "x")[0]["range"]["start"] == position(before, "utf-8")
        assert client.ask("documentSymbol")[1]["location"]["uri"] == client.uri
        assert client.type(MODEL) == []
        assert client.ask("hover", 1, 7)
        assert client.leave(politely=False) == 1
    imported = {line.split("|")[-1].strip() for line in (tmp_path / "log").read_text().splitlines()}
    assert "cosimla_dsl.editor.server" in imported
    assert not imported & {"numpy", "numba", "llvmlite", "scipy"}


def test_a_missing_extra_is_named(cosimlac, monkeypatch):
    monkeypatch.setitem(sys.modules, "pygls.lsp.server", None)
    done = cosimlac("--lsp")
    assert (done.status, done.out) == (1, "")
    assert "cosimla-dsl[editor]" in done.err


@pytest.mark.parametrize("arguments", ["--lsp m.chain", "--lsp --json", "--lsp --verbose", "m.chain --stdio"])
def test_the_server_takes_no_other_arguments(cosimlac, arguments):
    assert cosimlac(*arguments.split()).status == 2
