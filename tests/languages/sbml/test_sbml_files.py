"""SBML files as people save them, and those that must be refused with their line."""

import subprocess
import sys

import pytest
from networks import checked, event, math, parameter, reaction, refusal, sbml, species, tag

from cosimla_dsl import load
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import limits

A, LOSE = species("A", 3), reaction("lose", "A", "", "0.5 * A")
CLEAN = sbml(A, LOSE)
LAYOUT = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false" level='
NOTES = "<notes><p>#1 µM &amp; <b>more</b></p></notes><annotation>" + "<a>" * 9999 + "</a>" * 9999 + "</annotation>"


def with_law(law):
    return sbml(A, reaction("lose", "A", "", law))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("UTF-8", "UTF-16").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("UTF-8", "ISO-8859-1").replace('id="A"', 'id="A" name="é"').encode("latin-1"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "").encode(),
        CLEAN.replace('"true"', '"True"').replace('"false"', '"False"').encode(),
        CLEAN.replace('id="lose"', 'id="lose" fast="false"').replace('id="cell"', 'id="cell" units="1/s"').encode(),
        CLEAN.replace(' xmlns="http://www.w3.org/1998/Math/MathML"', "").encode(),
        f"\n  {CLEAN}\n<!-- saved -->".encode(),
        CLEAN.replace("<listOfCompartments>", f"{NOTES}<listOfCompartments>").encode(),
        CLEAN.replace("level=", LAYOUT).replace("</model>", "<layout:listOfLayouts/></model>").encode(),
    ],
    ids=range(13),
)
def test_a_file_as_it_was_saved_is_the_clean_one(content, tmp_path):
    (tmp_path / "saved.SBML").write_bytes(content)
    (tmp_path / "clean.xml").write_text(CLEAN)
    assert load(tmp_path / "saved.SBML").emit("chain") == load(tmp_path / "clean.xml").emit("chain")


DEEP = "<apply><minus/>" * 50_000 + "<cn>1</cn>" + "</apply>" * 50_000
WIDE = "<apply><plus/>" + "<cn>1</cn>" * 200_000 + "</apply>"
REQUIRING = CLEAN.replace("level=", LAYOUT.replace("false", "true"))
HALF = "<cn> 0.5 </cn>"
FRACTION = tag("speciesReference", species="A", stoichiometry=0.5, constant=True)
# Each file, the text on the line that is to blame, and words of the message.
REFUSED = [
    (CLEAN.replace("</species>", "</specie>"), "</specie>", "not well-formed"),
    (CLEAN[: CLEAN.index("<kineticLaw") + 5], "<kine", "inside the <reaction>"),
    ("<html></html>", "<html", "not SBML"),
    (CLEAN.replace('level="3"', 'level="4"').replace("level3", "level4"), "<sbml", "no known level"),
    (REQUIRING.replace("</model>", "<layout:listOfLayouts/></model>"), "<layout:", "requires the package"),
    (REQUIRING.replace('id="A"', 'id="A" layout:size="2"'), "<species ", "requires the package"),
    (CLEAN.replace('initialAmount="3"', 'initialAmount="3,5"'), "<species ", "not valid SBML"),
    (CLEAN.replace("initialAmount", "initialAmmount"), "<species ", "initialAmmount"),
    (CLEAN.replace(HALF, "<cn>0,5</cn>"), "<cn>", "`0,5`"),
    (CLEAN.replace(HALF, DEEP), "<cn>", "nested too deeply"),
    (CLEAN.replace(HALF, WIDE), "<cn>", "too many operands"),
    (sbml(species("A", 2.5), LOSE), "<species ", "differential equations"),
    (sbml(species("A", 1e-15), LOSE), "<species ", "whole"),
    (sbml(A, parameter("A", 1), LOSE), "<species ", "repeats"),
    (sbml(species("A", 3, hasOnlySubstanceUnits=False), LOSE, size="INF"), "<compartment ", "size"),
    (sbml(A, parameter("k"), reaction("lose", "A", "", "k * A")), "<parameter ", "value"),
    (sbml(A, reaction("lose", [FRACTION], "", "A")), "<speciesReference", "stoichiometry"),
    (sbml(A, reaction("lose", "B", "", "A")), "<speciesReference", "names no species"),
    (sbml(A, reaction("lose", "A", "", None)), "<reaction ", "no <kineticLaw>"),
    (sbml(A, reaction("lose", "A", "", "A", fast=True), version=1), "<reaction ", "fast"),
    (sbml(A, tag("rateRule", math("-A"), variable="A")), "<rateRule", "<rateRule> `A`"),
    (sbml(A, tag("algebraicRule", math("A - 3"))), "<algebraicRule", "algebraic"),
    (sbml(A, LOSE, tag("assignmentRule", math("3"), variable="A")), "<speciesReference", "boundaryCondition"),
    (sbml(A, LOSE, tag("initialAssignment", math("A + 1"), symbol="A")), "<initialAssignment", "cycle"),
    (sbml(A, LOSE, tag("functionDefinition", math("lambda(x, f(x))"), id="f")), "<functionDefinition", "cycle"),
    (sbml(A, LOSE, tag("functionDefinition", math("lambda(x, A)"), id="f")), "<functionDefinition", "arguments"),
    (sbml(A, LOSE, event("late", "A < 1", {"A": "3"}, delay=-2)), "<delay", "<event> `late`"),
    (with_law("rem(" * 40 + "A" + ", 2)" * 40), "<kineticLaw", "too many terms"),
    (CLEAN.replace("</kineticLaw>", math("A") + "</kineticLaw>"), "<kineticLaw", "second <math>"),
    (with_law("delay(A, 1)"), "<kineticLaw", "delay"),
    (with_law("rateOf(A)"), "<kineticLaw", "rateOf"),
    (CLEAN.replace(HALF, "<apply><root/><cn>8</cn><degree><cn>3</cn></degree></apply>"), "<degree", "before"),
    (CLEAN.replace(HALF, "<apply><neq/><cn>1</cn><cn>2</cn><cn>1</cn></apply>"), "<neq", "3 operand"),
    (with_law("k * A"), "<kineticLaw", "`k`"),
]


@pytest.mark.parametrize(("text", "blamed", "words"), REFUSED, ids=[words for *_, words in REFUSED])
def test_a_refusal_names_the_line(text, blamed, words):
    error = refusal(text)
    assert blamed in text.split("\n")[error.span.line - 1]
    assert words in f"{error.message} {error.hint}"


@pytest.mark.parametrize("declared", ['[<!ENTITY k SYSTEM "{}">]', 'SYSTEM "{}"', '[<!ENTITY k "0.5">]'])
def test_no_entity_is_read(declared, tmp_path):
    (tmp_path / "rate.txt").write_text("0.5")
    doctype = f"<!DOCTYPE sbml {declared.format((tmp_path / 'rate.txt').as_uri())}>"
    error = refusal(CLEAN.replace("<sbml", f"{doctype}\n<sbml").replace(HALF, "<cn>&k;</cn>"))
    assert "DOCTYPE" in error.message
    assert error.span.line == 2


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    (tmp_path / "large.xml").write_text(CLEAN + " " * limits.XML_BYTES)
    with pytest.raises(CosimlaError, match="too many bytes"):
        load(tmp_path / "large.xml")


def test_the_longest_sum_that_is_let_through_is_read():
    text = CLEAN.replace(HALF, "<apply><plus/>" + "<cn>1</cn>" * 4900 + "</apply>")
    assert checked(text).initial == (3,)


def test_without_libsbml_the_extra_is_named(tmp_path):
    (tmp_path / "clean.xml").write_text(CLEAN)
    script = "import sys; sys.modules['libsbml'] = None; from cosimla_dsl.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "clean.xml"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "cosimla-dsl[sbml]" in done.stderr
    assert "Traceback" not in done.stderr
