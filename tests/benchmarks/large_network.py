"""A time course of every species of a large reaction network, against its known means and variances.

    python tests/benchmarks/large_network.py [--write FOLDER]

Two SBML files are generated in the form that BioNetGen exports, each with 350 species and 3,700 reactions. `linear`
has reactions of the first order only, so its moment equations close. A matrix exponential gives the true values.
`binding` has reactions of the second order too. The times are CPU seconds of the whole command, with an empty cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

SPECIES, REACTIONS, CONSTANTS, OBSERVABLES = 350, 3700, 24, 12
LAST_TIME, TIMES = 100, 101


class Reaction(NamedTuple):
    reactants: tuple[int, ...]
    products: tuple[int, ...]
    constant: int
    factor: float  # the statistical factor


class Network(NamedTuple):
    amounts: dict[int, int]  # of the species that are there at the start
    constants: list[float]
    reactions: list[Reaction]


def network(binds: bool) -> Network:
    """A ladder of species whose higher rungs are ever rarer, as large complexes are.

    If it `binds`, a third of the reactions up the ladder take one of four free ligands, and the way back frees it.
    """
    random = np.random.default_rng(1)
    ligands = 4 if binds else 0
    # The constants are for binding, for the other steps up, and for the steps down.
    ranges = [(-5.5, -4.5), (-2.7, -1.7), (-2.0, -1.0)]
    constants = [float(f"{10 ** random.uniform(*ranges[k % 3]):.3g}") for k in range(CONSTANTS)]
    reactions = []
    for pair in range(REACTIONS // 2):
        upper = ligands + 1 + pair % (SPECIES - ligands - 1)
        lower = int(random.integers(max(ligands, upper - 80), upper))
        ligand = (int(random.integers(ligands)),) if binds and pair % 3 == 0 else ()
        group, factors = 3 * int(random.integers(CONSTANTS // 3)), random.choice([0.5, 1.0, 1.0, 2.0], 2).tolist()
        reactions.append(Reaction((lower, *ligand), (upper,), group + (not ligand), factors[0]))
        reactions.append(Reaction((upper,), (lower, *ligand), group + 2, factors[1]))
    return Network(dict.fromkeys(range(ligands), 600) | {ligands: 400}, constants, reactions)


def moments(net: Network, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances, by species and time, of a network of the first order. Each count is binomial."""
    generator = np.zeros((SPECIES, SPECIES))
    for (source,), (target,), constant, factor in net.reactions:
        generator[source, target] += factor * net.constants[constant]
    generator -= np.diag(generator.sum(axis=1))
    ((start, molecules),) = net.amounts.items()
    shares = np.array([expm(generator * time)[start] for time in times]).T.clip(0, 1)
    return molecules * shares, molecules * shares * (1 - shares)


def _math(operator: str, operands: list[str]) -> str:
    lines = "".join(f"              {operand}\n" for operand in operands)
    return (
        '          <math xmlns="http://www.w3.org/1998/Math/MathML">\n'
        f"            <apply>\n              <{operator}/>\n{lines}            </apply>\n          </math>\n"
    )


def _annotation(name: str) -> str:
    return f"""        <annotation>
          <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
                   xmlns:bqbiol="http://biomodels.net/biology-qualifiers/">
            <rdf:Description rdf:about="#meta_{name}">
              <bqbiol:isVersionOf>
                <rdf:Bag>
                  <rdf:li rdf:resource="urn:miriam:obo.go:GO%3A0005515"/>
                </rdf:Bag>
              </bqbiol:isVersionOf>
            </rdf:Description>
          </rdf:RDF>
        </annotation>
"""


def _reaction(number: int, reaction: Reaction) -> str:
    text = f'      <reaction id="R{number}" metaid="meta_R{number}" reversible="false">\n{_annotation(f"R{number}")}'
    for side, members in (("Reactants", reaction.reactants), ("Products", reaction.products)):
        references = "".join(f'          <speciesReference species="S{each + 1}"/>\n' for each in members)
        text += f"        <listOf{side}>\n{references}        </listOf{side}>\n"
    factors = [f"<cn> {reaction.factor} </cn>"] * (reaction.factor != 1) + [f"<ci> k{reaction.constant} </ci>"]
    factors += [f"<ci> S{each + 1} </ci>" for each in reaction.reactants]
    return f"{text}        <kineticLaw>\n{_math('times', factors)}        </kineticLaw>\n      </reaction>\n"


def sbml(net: Network) -> str:
    species = "".join(
        f'      <species id="S{k + 1}" metaid="meta_S{k + 1}" compartment="cell" name="Rec(a!1,b~Y{k}).Lig(l!1,l)"\n'
        f'               initialAmount="{net.amounts.get(k, 0)}">\n{_annotation(f"S{k + 1}")}      </species>\n'
        for k in range(SPECIES)
    )
    parameters = "".join(f'      <parameter id="k{k}" value="{value}"/>\n' for k, value in enumerate(net.constants))
    parameters += "".join(f'      <parameter id="Total{k}" constant="false"/>\n' for k in range(OBSERVABLES))
    rules = "".join(
        f'      <assignmentRule variable="Total{k}">\n'
        + _math("plus", [f"<ci> S{each + 1} </ci>" for each in range(4, SPECIES, k + 1)])
        + "      </assignmentRule>\n"
        for k in range(OBSERVABLES)
    )
    reactions = "".join(_reaction(number, each) for number, each in enumerate(net.reactions, 1))
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version3" level="2" version="3">
  <model id="network">
    <listOfUnitDefinitions>
      <unitDefinition id="substance"><listOfUnits><unit kind="item"/></listOfUnits></unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
    <listOfSpecies>\n{species}    </listOfSpecies>
    <listOfParameters>\n{parameters}    </listOfParameters>
    <listOfRules>\n{rules}    </listOfRules>
    <listOfReactions>\n{reactions}    </listOfReactions>
  </model>
</sbml>
"""


def timed(path: Path, *arguments: str) -> tuple[dict, float]:
    """The JSON of one run of the command with an empty cache, and its CPU seconds."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "cosimla_dsl", str(path), "--seed", "1", "--json", *arguments]
        before = os.times()
        done = subprocess.run(command, env=os.environ | {"COSIMLA_CACHE": cache}, stdout=subprocess.PIPE, check=True)
        after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return json.loads(done.stdout), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="only write the two files there")
    folder = parser.parse_args().write
    with tempfile.TemporaryDirectory() as scratch:
        for name, net in (("linear", network(binds=False)), ("binding", network(binds=True))):
            path = Path(folder or scratch, f"{name}.xml")
            path.write_text(sbml(net), encoding="utf-8")
            if folder:
                continue
            result, seconds = timed(path, "--times", f"0:{LAST_TIME}:{TIMES}")
            work, course = result["work"], result["course"]
            print(f"{name}: {path.stat().st_size / 1e6:.1f} MB, {seconds:.1f} s of CPU")
            print(f"  {work['paths']:,} paths, {work['steps']:,} steps, {len(result['warnings'])} warnings")
            if name == "linear":
                means, variances = moments(net, np.array(course["times"]))
                for measure, truth in (("mean", means), ("sd", np.sqrt(variances))):
                    curves = [each[measure] for each in course["variables"].values()]
                    low, high = (np.array([curve[end] for curve in curves], float) for end in ("low", "high"))
                    covered = (low - 1e-9 <= truth) & (truth <= high + 1e-9)
                    print(f"  {covered.mean():.1%} of {truth.size:,} intervals of the {measure} hold the true value")


if __name__ == "__main__":
    main()
