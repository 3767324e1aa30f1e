"""Small files in the styles of other tools, of Level 1, and with submodels."""

import pytest
from networks import checked, math, moves, parameter, reaction, refusal, sbml, species, tag

COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
L2 = '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">'
L3 = '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">'
USES_X = '<listOfReactants><speciesReference species="X"/></listOfReactants>'
MAKES_X = USES_X.replace("Reactants", "Products")

# In each, X starts at 3, is made at the rate 10, and is lost at the rate 2 X.
STYLES = {
    "level 1": f"""<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
        <listOfCompartments><compartment name="c"/></listOfCompartments>
        <listOfSpecies><species name="X" compartment="c" initialAmount="3"/></listOfSpecies>
        <listOfReactions><reaction name="turn">{USES_X}<kineticLaw formula="k * X - sqr(3) - log10(10)">
        <listOfParameters><parameter name="k" value="2"/></listOfParameters></kineticLaw></reaction>
        </listOfReactions></model></sbml>""",
    "shorthand": f"""{L3}<model id="m" substanceUnits="item">
        <listOfCompartments><compartment id="Cell"/></listOfCompartments>
        <listOfSpecies><species id="X" compartment="Cell" initialAmount="3" hasOnlySubstanceUnits="true"/>
        </listOfSpecies><listOfReactions>
        <reaction id="make" reversible="false">{MAKES_X}<kineticLaw>{math("10")}</kineticLaw></reaction>
        <reaction id="lose" reversible="false">{USES_X}<kineticLaw>{math("k * X")}
        <listOfParameters><parameter id="k" value="2" constant="true"/></listOfParameters></kineticLaw></reaction>
        </listOfReactions></model></sbml>""",
    "copasi": f"""{L2}<model metaid="COPASI0" id="m"><annotation><COPASI xmlns="urn:copasi"/></annotation>
        <listOfFunctionDefinitions><functionDefinition id="Constant_flux__irreversible">{math("lambda(v, v)")}
        </functionDefinition></listOfFunctionDefinitions>
        <listOfCompartments><compartment id="compartment" size="2"/></listOfCompartments>
        <listOfSpecies><species id="X" compartment="compartment" initialConcentration="1.5"/></listOfSpecies>
        <listOfReactions><reaction id="make" reversible="false">{MAKES_X}
        <kineticLaw>{math("compartment * Constant_flux__irreversible(5)")}</kineticLaw></reaction>
        <reaction id="lose" reversible="false">{USES_X}<kineticLaw>{math("compartment * k1 * X")}
        <listOfParameters><parameter id="k1" name="k1" value="2"/></listOfParameters></kineticLaw></reaction>
        </listOfReactions></model></sbml>""",
    "bionetgen": f"""{L2}<model id="m"><listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
        <listOfSpecies><species id="X" compartment="cell" initialAmount="3" name="A(b!1).B(a!1)"/></listOfSpecies>
        <listOfParameters><parameter id="total" constant="false"/><parameter id="k" constant="true"/></listOfParameters>
        <listOfRules><assignmentRule variable="total">{math("0 + X")}</assignmentRule></listOfRules>
        <listOfInitialAssignments><initialAssignment symbol="k">{math("max(1, 2)")}</initialAssignment>
        </listOfInitialAssignments><listOfReactions>
        <reaction id="R1" reversible="false"><listOfReactants/>{MAKES_X}<kineticLaw>{math("10")}</kineticLaw></reaction>
        <reaction id="R2" reversible="false">{USES_X}<kineticLaw>{math("k * total")}</kineticLaw></reaction>
        </listOfReactions></model></sbml>""",
    "celldesigner": f"""{L2.replace(" level", ' xmlns:cd="urn:celldesigner" level')}<model id="m">
        <annotation><cd:extension/></annotation>
        <listOfCompartments><compartment id="default" size="1" units="volume"/></listOfCompartments>
        <listOfSpecies><species id="X" compartment="default" initialAmount="3" charge="0"/>
        <species id="s2" name="a1_degraded" compartment="default" initialAmount="0"/></listOfSpecies>
        <listOfReactions><reaction id="re1" reversible="false" fast="false">{USES_X.replace("X", "s2")}{MAKES_X}
        <kineticLaw>{math("10")}</kineticLaw></reaction>
        <reaction id="re2">{USES_X}<kineticLaw>{math("X * 2")}</kineticLaw></reaction>
        </listOfReactions></model></sbml>""",
    "gillespy2": f"""{L3}<model id="A model"><listOfCompartments><compartment id="vol" size="1"/></listOfCompartments>
        <listOfSpecies><species id="X" compartment="vol" initialAmount="3" substanceUnits="mole"/></listOfSpecies>
        <listOfReactions><reaction id="make" reversible="false">{MAKES_X}
        <kineticLaw>{math("10 * vol")}</kineticLaw></reaction>
        <reaction id="lose" reversible="false">{USES_X}<kineticLaw>{math("2 * X")}</kineticLaw></reaction>
        </listOfReactions></model></sbml>""",
    "pysb": sbml(
        species("X", None),
        species("__source", 1),
        parameter("X_0", 3),
        tag("initialAssignment", math("X_0"), symbol="X"),
        reaction("r0", "__source", "__source X", "10 * __source"),
        reaction("r1", "X", "", "2 * X"),
    ),
}


@pytest.mark.parametrize("style", STYLES)
def test_a_file_in_the_style_of_another_tool(style):
    model = checked(STYLES[style])
    assert model.initial[0] == 3
    assert {state[0]: rate for state, rate in moves(model, *model.initial).items()} == {4: 10, 2: 6}


def composed(main, *definitions):
    """`main` is the content of the model, and each definition that of a model `part1`, `part2`, …"""
    parts = [tag("comp:modelDefinition", each, id=f"part{number}") for number, each in enumerate(definitions, 1)]
    header = L3.replace("version1", "version2").replace('version="1"', 'version="2"').replace("level=", COMP)
    return f'{header}<model id="m">{main}</model>\n{tag("comp:listOfModelDefinitions", "".join(parts))}</sbml>'


def content(*parts):
    return sbml(*parts).partition('<model id="network">')[2].partition("</model>")[0]


def submodels(model, *ids, more=""):
    parts = [f'<comp:submodel comp:id="{id}" comp:modelRef="{model}"{more}/>' for id in ids]
    return tag("comp:listOfSubmodels", "".join(parts))


DECAY = content(species("X", 3, metaid="x"), reaction("lose", "X", "", "k * X", local=[("k", 2)]))


def test_submodels_are_flattened_with_their_replacements_and_conversions():
    replaced = '<comp:replacedElement comp:submodelRef="left" comp:metaIdRef="x"/>'
    shared = species("Y", 5, metaid="y").replace("</", f"{tag('comp:listOfReplacedElements', replaced)}</")
    parts = submodels("part1", "left", "right", more=' comp:timeConversionFactor="slower"')
    model = checked(composed(content(shared, parameter("slower", 4)) + parts, DECAY))
    assert [each.name for each in model.variables] == ["Y", "right__X"]
    assert moves(model, *model.initial) == {(4, 3): 2.5, (5, 2): 1.5}
    assert model.warnings == ()


EXTERNAL = '\n<comp:externalModelDefinition comp:id="far" comp:source="other.xml"/>'
EXTERNALS = tag("comp:listOfExternalModelDefinitions", EXTERNAL)
DOUBLINGS = [submodels(f"part{number}", "a", "b") for number in range(2, 40)]


@pytest.mark.parametrize(
    ("text", "blamed", "words"),
    [
        (composed(submodels("part1", "a"), DECAY.replace("<ci> k", "<ci> j")), "<kineticLaw", "j`"),
        (composed("\n" + submodels("part9", "a"), DECAY), "<comp:submodel", "part9"),
        (composed(submodels("part1", "a"), submodels("part1", "b")), "<comp:submodel", "ancestor"),
        (composed(submodels("part1", "a"), *DOUBLINGS, DECAY), "<sbml", "too many bytes"),
        (
            composed(submodels("far", "a")).replace("</sbml>", f"{EXTERNALS}</sbml>"),
            "other.xml",
            "another file",
        ),
    ],
    ids=range(5),
)
def test_a_fault_in_a_submodel_names_its_line(text, blamed, words):
    error = refusal(text)
    assert blamed in text.split("\n")[error.span.line - 1]
    assert words in f"{error.message} {error.hint}"
