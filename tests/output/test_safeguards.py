"""What a run writes harms no other file, and no terminal."""

import base64
import json
import re
import sys

import pytest

import cosimla_dsl
from cosimla_dsl import UsageError

MODEL = "ctmc m param p = 1 state n in 0..1 rule flip rate p: n = 1 - n query x = mean(n)"
CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]")


@pytest.mark.parametrize(("option", "other"), [("--record", "--report"), ("--report", "--record")])
def test_a_file_is_replaced_only_by_one_of_its_kind(option, other, tmp_path, cosimlac):
    model, precious, output = (tmp_path / name for name in ("m.chain", "precious.chain", "output"))
    model.write_text(MODEL)
    precious.write_text(MODEL)
    refused = cosimlac(model, option, precious)
    assert (refused.status, refused.out) == (2, "")
    assert f"is not a {option[2:]}" in refused.err
    with pytest.raises(UsageError, match="is not a"):
        getattr(cosimla_dsl, f"save_{option[2:]}")(cosimla_dsl.load(model).solve(), precious)
    assert precious.read_text() == MODEL
    output.touch()
    assert [cosimlac(model, each, output).status for each in (option, option, other)] == [0, 0, 2]


def test_a_record_on_standard_output_follows_the_table(tmp_path, cosimlac, monkeypatch):
    (model := tmp_path / "m.chain").write_text(MODEL)
    with (tmp_path / "out").open("w") as out, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", out)
        assert cosimlac(model, "--record", f"/dev/fd/{out.fileno()}").status == 0
    table, brace, rest = (tmp_path / "out").read_text().partition("{")
    assert table.startswith("query")
    assert json.loads(brace + rest)["kind"] == "cosimla record"


@pytest.mark.parametrize(
    "options",
    [
        ["--check"],
        [],
        ["--csv"],
        ["--json"],
        ["--emit", "ir"],
        ["--sweep", "p=0.1,0.2,\x1b", "--csv"],
        ["--sweep", "p=0.1,\x1b"],
    ],
)
def test_control_characters_in_names_reach_no_output(options, tmp_path, cosimlac):
    model, props, page = tmp_path / "m\x1b[2J.prism", tmp_path / "m.props", tmp_path / "page.html"
    model.write_text("ctmc const double p = 1; module m n : [0..1]; [] true -> p : (n' = 1 - n); endmodule // \x07")
    props.write_text('"up\x1b[2J\x9b\u202e": S=? [ n = 1 ]', encoding="utf-8")
    reports = options[:1] == ["--sweep"] and "--csv" not in options
    done = cosimlac(model, "--props", props, *options, *(["--report", page] if reports else []))
    assert done.status == 0
    html = page.read_text(encoding="utf-8") if reports else ""
    plots = [base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]+)', html)]
    assert len(plots) == reports
    assert not CONTROLS.search("".join([done.out, done.err, html, *plots]))
