"""The models of `tests/benchmarks/models`, each with the options and the true values of its `#:` lines.

A line reads `#: OPTIONS => name=value ... within TOLERANCE`. `to ACCURACY` says how well the true values are known.
"""

import json
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

from speed_parts import ours
from speed_parts.processes import process

_MODELS = Path(__file__).parents[1] / "models"


@dataclass(frozen=True)
class Case:
    path: Path
    options: tuple[str, ...]
    truths: dict[str, float]
    within: float  # the largest relative half-width that will do
    accuracy: float

    @property
    def name(self):
        asked = [self.options[k + 1] for k, flag in enumerate(self.options) if flag == "--query"]
        return " ".join([f"{self.path.parent.name}/{self.path.stem}", *asked])

    def run(self, *flags, cache=None, packages=None, limit=None):
        """A whole process, which is stopped after `limit` seconds. Its `text` is the JSON."""
        command = [*ours.COMMAND, self.path, *self.options, *flags, "--seed", 1, "--json"]
        whole = process(command, cache, packages, limit)
        return whole if whole.stopped else replace(whole, steps=json.loads(whole.text)["work"]["steps"])

    def faults(self, *runs):
        """What is wrong with the answers of these runs: too far from the truth, or too wide."""
        finished = [json.loads(run.text)["results"] for run in runs if not run.stopped]
        return tuple(filter(None, (self._fault(name, answers[name]) for answers in finished for name in self.truths)))

    def _fault(self, name, answer):
        truth, value = self.truths[name], float(answer["value"])
        margin = (float(answer["high"]) - float(answer["low"])) / 2
        if not abs(value - truth) <= max(4.5 * (answer["stderr"] or 0), 1.5 * margin) + self.accuracy * abs(truth):
            return f"{name} is {value:.12g} ± {margin:.2g}, not {truth:.12g}"
        if not max(1.96 * (answer["stderr"] or 0), margin / 3) <= max(self.within, self.accuracy) * abs(truth):
            return f"{name} has the half-width {margin:.2g}"
        return None


def cases_in(folder):
    """The cases of `everyday` or `fields`, apart from those that ask only for an honest answer of any width."""
    for path in sorted((_MODELS / folder).glob("*.chain")):
        for line in path.read_text("utf-8").splitlines():
            if line.startswith("#:") and "honest" not in line.split():
                yield _case(path, *map(shlex.split, line[2:].split("=>")))


def _case(path, options, words):
    def setting(word):
        return float(words[words.index(word) + 1]) if word in words else 1e-9

    truths = {name: float(value) for name, is_value, value in (word.partition("=") for word in words) if is_value}
    return Case(path, tuple(options), truths, setting("within"), setting("to"))
