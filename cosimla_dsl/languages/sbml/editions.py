"""The levels and versions of SBML: which one a file is in, and the attributes that each requires."""

import re
from collections.abc import Mapping
from typing import NamedTuple

_LAST_VERSION = {1: 2, 2: 5, 3: 2}
_NAMESPACE = re.compile(r"https?://www\.sbml\.org/sbml/level([123])(?:/version([1-5]))?(?:/core)?/?")
_LOCAL_PARAMETERS = (("listOfParameters", "listOfLocalParameters"), ("parameter", "localParameter"))
# The attributes that Level 3 requires, with the values that Level 2 gives them by default.
_DEFAULTS = {
    "compartment": {"constant": "true"},
    "species": {"hasOnlySubstanceUnits": "false", "boundaryCondition": "false", "constant": "false"},
    "parameter": {"constant": "true"},
    "reaction": {"reversible": "true"},
    "speciesReference": {"constant": "true"},
    "event": {"useValuesFromTriggerTime": "true"},
    "trigger": {"initialValue": "true", "persistent": "true"},
    "unit": {"exponent": "1", "scale": "0", "multiplier": "1"},
}
# The attributes that are true or false.
FLAGS = {"fast", *(key for each in _DEFAULTS.values() for key, value in each.items() if value in ("true", "false"))}


class Edition(NamedTuple):
    level: int
    version: int

    def __str__(self) -> str:
        return f"Level {self.level} Version {self.version}"

    @property
    def namespace(self) -> str:
        version = "" if self.level == 1 or self == (2, 1) else f"/version{self.version}"
        return f"http://www.sbml.org/sbml/level{self.level}{version}{'/core' if self.level == 3 else ''}"

    def defaults(self, tag: str) -> dict[str, str]:
        """The attributes that this edition requires of an element, each with the value to assume if it is missing."""
        if self.level < 3:
            return {}
        return _DEFAULTS.get(tag, {}) | ({"fast": "false"} if tag == "reaction" and self.version == 1 else {})

    def local_parameter_tag(self, tag: str) -> str:
        """This edition's tag for a kinetic law's parameter, or their list, whichever edition's tag is given."""
        return next((pair[self.level == 3] for pair in _LOCAL_PARAMETERS if tag in pair), tag)

    def is_idle(self, tag: str, key: str, value: str) -> bool:
        """Whether an attribute belongs to another edition, and says nothing that this one does not."""
        if key == "constant":
            return tag == "localParameter" or (tag == "speciesReference" and self.level < 3)
        return (key, value) == ("fast", "false") and self >= (3, 2)


def stated(attributes: Mapping[str, str]) -> Edition | None:
    """The edition that the attributes of <sbml> give, if there is such an edition."""
    given = [attributes.get(key, "").strip() for key in Edition._fields]
    return next((each for each in _all() if list(map(str, each)) == given), None)


def candidates(namespace: str, attributes: Mapping[str, str]) -> list[Edition]:
    """The editions that <sbml> may mean: one if its namespace and attributes agree, and else the namespace's first."""
    found = [edition] if (edition := stated(attributes)) else []
    if (match := _NAMESPACE.fullmatch(namespace)) and not (edition and edition.namespace == namespace):
        named = Edition(int(match[1]), int(match[2] or 1))
        if named in _all() and named != edition:
            found.insert(0, named)
    return found


def _all() -> list[Edition]:
    return [Edition(level, version) for level, last in _LAST_VERSION.items() for version in range(1, last + 1)]
