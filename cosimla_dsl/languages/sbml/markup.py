"""An SBML file's XML, made safe for libSBML: no entities, no deep nesting, and nothing but the model.

The clean copy has one element on each line, so a line that libSBML names is an exact place in the user's file.
"""

import re
from dataclasses import dataclass, field
from html import escape
from xml.parsers import expat

from cosimla_dsl.errors import CosimlaError, Source, Span
from cosimla_dsl.ir import limits
from cosimla_dsl.languages.sbml import editions
from cosimla_dsl.languages.sbml.assumptions import Assumption, Kind

_MATHML = "http://www.w3.org/1998/Math/MathML"
_COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_REMARKS = ("notes", "annotation", "annotation-xml", "message")
_SPELLINGS = {"True": "true", "False": "false"}  # as Python prints them
# libSBML nests a sum of n terms n deep, and walks it by recursion in C++.
_MOST_OPERANDS = 5000
_INTEGER = r"[-+]?[0-9]+"
_REAL = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
# What a <cn> of each type holds, with `|` for <sep/>. libSBML would read `0,5` as 0.
_NUMBERS = {
    "real": f"{_REAL}|-?INF|NaN",
    "integer": _REAL,
    "rational": rf"{_INTEGER} *\| *{_INTEGER}",
    "e-notation": rf"{_REAL} *\| *{_INTEGER}",
}


@dataclass
class _OpenElement:
    """An element whose end is still to come."""

    tag: str
    namespace: str
    attributes: dict[str, str]
    span: Span
    depth: int  # as libSBML will nest it
    line: int = 0  # of the copy
    children: int = 0
    tags: set[str] = field(default_factory=set)  # of its children
    text: list[str] = field(default_factory=list)

    @property
    def written_tag(self) -> str:
        return f"comp:{self.tag}" if self.namespace == _COMP else self.tag


class Markup:
    """The clean copy of a file. `text` is the copy, and `span` says where each of its lines came from.

    The header may leave a choice of `editions`. The copy is in the one at the place `choice` among them.
    """

    def __init__(self, source: Source, choice: int = 0) -> None:
        self._source, self._choice = source, choice
        self.editions: list[editions.Edition] = []
        self.assumptions: list[Assumption] = []
        self.has_comp = False
        self.unmarked_reactions: set[int] = set()  # where those without `reversible` start
        self.constraints: dict[int, Span] = {}  # by line of the copy, the <constraint> that it is in
        self._body = source.text.strip(" \t\n\x1a")
        if not self._body:
            raise CosimlaError(f"{source.name} is empty: it has no <sbml> element")
        first = source.text.index(self._body[0])
        self._line_starts = [first, *(first + match.end() for match in re.finditer("\n", self._body))]
        self._pieces = ['<?xml version="1.0" encoding="UTF-8"?>']
        self._spans: list[Span] = []
        self._open: list[_OpenElement] = []
        self._skipping = 0  # how deep inside an element that is left out
        self._packages: dict[str, bool] = {}  # those that are left out, each with whether it is marked required
        self._parser = expat.ParserCreate("utf-8", " ")
        self._parse()
        self.text = "".join(self._pieces)

    def span(self, line: int) -> Span:
        """Return where the element on this line of the copy stands in the user's file, or else the root."""
        return self._spans[line - 2 if 0 <= line - 2 < len(self._spans) else 0]

    def _parse(self) -> None:
        parser = self._parser
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._characters
        try:
            parser.Parse(self._body.encode(errors="replace"), True)
        except expat.ExpatError as error:
            inside = f", inside the <{self._open[-1].tag}> of line {self._open[-1].span.line}" if self._open else ""
            hint = "close every element, quote every attribute, and write `&` and `<` in text as `&amp;` and `&lt;`"
            if not self._body.startswith("<"):
                hint = "a file that ends in .xml or .sbml is read as SBML: give any other model its own ending"
            message = f"this is not well-formed XML: {expat.ErrorString(error.code)}{inside}"
            raise CosimlaError(message, self._here(), hint) from None

    def _here(self, length: int = 0) -> Span:
        start = self._line_starts[self._parser.CurrentLineNumber - 1] + self._parser.CurrentColumnNumber
        return Span(self._source, start, start + length)

    def _doctype(self, name: str, system: str | None, public: str | None, has_declarations: bool) -> None:
        if system or public or has_declarations:
            hint = "SBML needs none: delete it, and write out any entity that it declares"
            raise CosimlaError("a <!DOCTYPE> that declares entities or names a file is not read", self._here(), hint)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        if self._skipping or (self._open and tag in _REMARKS):
            self._skipping += 1
            return
        element = _OpenElement(tag, namespace, attributes, self._here(len(tag) + 1), 0)
        if not self._open:
            self._write(element, self._root(element))
            return
        self._refuse_required_packages(element)
        if namespace in self._packages:
            self._skipping += 1
            return
        parent = self._open[-1]
        if namespace in (self._open[0].namespace, "") and (tag == "math" or parent.namespace == _MATHML):
            element.namespace = _MATHML  # some tools leave out its `xmlns`
        self._nest(element, parent)
        if element.namespace == _MATHML:
            self._write(element, _mathml_attributes(element, parent))
            return
        if any(each.tag == "kineticLaw" for each in self._open[-2:]):
            element.tag = self._edition.local_parameter_tag(tag)
        self._write(element, self._sbml_attributes(element))

    def _write(self, element: _OpenElement, attributes: dict[str, str]) -> None:
        written = "".join(f' {key}="{escape(" ".join(value.split()))}"' for key, value in attributes.items())
        self._pieces.append(f"\n<{element.written_tag}{written}>")
        self._spans.append(element.span)
        if element.tag == "constraint":
            self.constraints[len(self._spans) + 1] = element.span
        elif self._open and (constraint := self.constraints.get(self._open[-1].line)):
            self.constraints[len(self._spans) + 1] = constraint
        element.line = len(self._spans) + 1
        self._open.append(element)

    def _root(self, root: _OpenElement) -> dict[str, str]:
        """Check the <sbml> element, note its edition and its packages, and return the attributes of its copy."""
        hint = "export the model as SBML Level 2 or 3"
        if root.tag != "sbml":
            raise CosimlaError(f"this XML is not SBML: it starts with <{root.tag}>, not <sbml>", root.span, hint)
        self.editions = editions.candidates(root.namespace, root.attributes)
        if not self.editions:
            raise CosimlaError("<sbml> names no known level and version of SBML", root.span, hint)
        edition = self._edition = self.editions[self._choice]
        if (edition.namespace, edition) != (root.namespace, editions.stated(root.attributes)):
            self.assumptions.append(Assumption(Kind.EDITION, str(edition), root.span))
        for key, value in root.attributes.items():
            package, _, attribute = key.rpartition(" ")
            if package and attribute == "required" and package != _COMP:
                self._packages[package] = value.strip() not in ("false", "0")
                if self._packages[package]:
                    self.assumptions.append(Assumption(Kind.PACKAGE, package, root.span))
        copied = {"xmlns": edition.namespace, "level": str(edition.level), "version": str(edition.version)}
        self.has_comp = edition.level == 3 and f"{_COMP} required" in root.attributes
        return copied | ({"xmlns:comp": _COMP, "comp:required": "true"} if self.has_comp else {})

    def _refuse_required_packages(self, element: _OpenElement) -> None:
        """Refuse an element or an attribute of a package that may change what the model means."""
        if element.tag == "externalModelDefinition":
            message = "<externalModelDefinition> names another file, but a model must be whole in one"
            raise CosimlaError(message, element.span, "copy that model into a <comp:modelDefinition>, or flatten it")
        if self._packages:
            for package in (element.namespace, *(key.rpartition(" ")[0] for key in element.attributes)):
                if self._packages.get(package):
                    message = f"<{element.tag}> requires the package {package}, which is not supported"
                    raise CosimlaError(message, element.span, "export the model as core SBML")

    def _sbml_attributes(self, element: _OpenElement) -> dict[str, str]:
        """The attributes that bear on the meaning, with those that are missing filled in."""
        kept = {key.replace(f"{_COMP} ", "comp:"): value for key, value in element.attributes.items()}
        labels = ["sboTerm"]
        labels += ["name"] if self._edition.level > 1 else []  # Level 1 has names in place of ids
        labels += [] if self.has_comp else ["metaid"]  # a submodel's parts may be referred to by it
        kept = {key: value for key, value in kept.items() if " " not in key and key not in labels}
        kept |= {key: _SPELLINGS.get(kept[key], kept[key]) for key in editions.FLAGS & kept.keys()}
        kept = {key: value for key, value in kept.items() if not self._edition.is_idle(element.tag, key, value)}
        if element.tag == "model" and "id" in kept:  # some tools write a title here
            kept["id"] = re.sub(r"\W|^(?=\d)", "_", kept["id"], flags=re.ASCII)
        if element.tag == "reaction" and "reversible" not in kept:
            self.unmarked_reactions.add(element.span.start)
        for key, value in self._edition.defaults(element.tag).items():
            if key not in kept:
                kept[key] = value
                self.assumptions.append(Assumption(Kind.ATTRIBUTE, f'{key}="{value}" in <{element.tag}>', element.span))
        return kept

    def _nest(self, element: _OpenElement, parent: _OpenElement) -> None:
        """Check an element's namespace and depth, and add it to its parent."""
        if element.namespace not in (self._open[0].namespace, _MATHML, _COMP if self.has_comp else _MATHML):
            message = f"<{element.tag}> belongs to neither SBML nor MathML, but to `{element.namespace}`"
            raise CosimlaError(message, element.span, "correct its `xmlns`, or move it into an <annotation>")
        # libSBML would keep only one of the two, in some places without a word.
        if element.tag in parent.tags and parent.namespace != _MATHML and not parent.tag.startswith("listOf"):
            raise CosimlaError(f"<{parent.tag}> has a second <{element.tag}>", element.span, "merge the two")
        parent.tags.add(element.tag)
        parent.children += 1
        parent.text.append("|")
        element.depth = parent.depth + (parent.children if parent.tag == "apply" else 1)
        if len(self._open) > limits.NESTING:
            raise limits.exceeded(f"<{element.tag}> is nested too deeply", limits.NESTING, element.span)
        if element.depth > _MOST_OPERANDS:
            raise limits.exceeded("this <apply> has too many operands", _MOST_OPERANDS, parent.span)

    def _characters(self, text: str) -> None:
        if not self._skipping:
            text = re.sub(r"\s+", " ", text)
            self._open[-1].text.append(text)
            self._pieces.append(escape(text))

    def _end(self, name: str) -> None:
        if self._skipping:
            self._skipping -= 1
            return
        element = self._open.pop()
        self._pieces.append(f"</{element.written_tag}>")
        if element.tag == "cn":
            _check_number(element)


def _mathml_attributes(element: _OpenElement, parent: _OpenElement) -> dict[str, str]:
    # libSBML goes by position alone, so it would swap a later base or degree with the operand.
    if element.tag in ("logbase", "degree") and parent.children != 2:
        raise CosimlaError(f"<{element.tag}> must come before the operand", element.span, "swap the two")
    kept = {key: value for key, value in element.attributes.items() if " " not in key}
    if kept.get("type") == "integer":  # all numbers are reals, and libSBML's integers have 32 bits
        del kept["type"]
    return kept if parent.namespace == _MATHML else kept | {"xmlns": _MATHML}


def _check_number(element: _OpenElement) -> None:
    kind, text = element.attributes.get("type", "real"), "".join(element.text).strip()
    if element.attributes.get("base", "10") != "10" or not re.fullmatch(_NUMBERS.get(kind, _REAL), text):
        hint = "write it in base 10, with a point for decimals, as in <cn>0.5</cn>"
        raise CosimlaError(f"<cn> holds `{text}`, which is not a number of type {kind}", element.span, hint)
