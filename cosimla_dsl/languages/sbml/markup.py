"""An SBML file's XML, made safe for libSBML: no entities, no deep nesting, and nothing but the model.

The clean copy has one element on each line, so a line that libSBML names is an exact place in the user's file.
"""

import re
from dataclasses import dataclass, field
from html import escape
from xml.parsers import expat

from cosimla_dsl.errors import CosimlaError, Source, Span
from cosimla_dsl.ir import limits

_MATHML = "http://www.w3.org/1998/Math/MathML"
_REMARKS = ("notes", "annotation", "annotation-xml", "message")
_LABELS = ("name", "metaid", "sboTerm")
# libSBML nests a sum of n terms n deep, and walks it by recursion in C++.
_MOST_OPERANDS = 5000
_INTEGER = r"[-+]?[0-9]+"
_REAL = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
# What a <cn> of each type holds, with `|` for <sep/>. libSBML would read `0,5` as 0.
_NUMBERS = {
    "real": f"{_REAL}|-?INF|NaN",
    "integer": _INTEGER,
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
    children: int = 0
    tags: set[str] = field(default_factory=set)  # of its children
    text: list[str] = field(default_factory=list)


class Markup:
    """The clean copy of a file. `text` is the copy, and `span` says where each of its lines came from."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._body = source.text.strip(" \t\n\x1a")
        if not self._body:
            raise CosimlaError(f"{source.name} is empty: it has no <sbml> element")
        first = source.text.index(self._body[0])
        self._line_starts = [first, *(first + match.end() for match in re.finditer("\n", self._body))]
        self._pieces = ['<?xml version="1.0" encoding="UTF-8"?>']
        self._spans: list[Span] = []
        self._open: list[_OpenElement] = []
        self._skipping = 0  # how deep inside an element that is left out
        self._optional: set[str] = set()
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
        if self._skipping or (self._open and (tag in _REMARKS or namespace in self._optional)):
            self._skipping += 1
            return
        element = _OpenElement(tag, namespace, attributes, self._here(len(tag) + 1), 0)
        if self._open:
            self._nest(element, self._open[-1])
        else:
            self._root(element)
        kept = {key: value for key, value in attributes.items() if " " not in key and key not in _LABELS}
        if not self._open or namespace != self._open[-1].namespace:
            kept["xmlns"] = namespace
        written = "".join(f' {key}="{escape(" ".join(value.split()))}"' for key, value in kept.items())
        self._pieces.append(f"\n<{tag}{written}>")
        self._spans.append(element.span)
        self._open.append(element)

    def _root(self, root: _OpenElement) -> None:
        """Check the <sbml> element, and note the optional packages, whose elements are left out."""
        if root.tag != "sbml":
            hint = "export the model as SBML Level 2 or 3"
            raise CosimlaError(f"this XML is not SBML: it starts with <{root.tag}>, not <sbml>", root.span, hint)
        if (level := root.attributes.get("level", "").strip()) not in ("2", "3"):
            message = f"<sbml> has level {level or 'unset'}, but only Levels 2 and 3 are read"
            raise CosimlaError(message, root.span, "export the model as SBML Level 2 or 3")
        for key, value in root.attributes.items():
            package, _, attribute = key.rpartition(" ")
            if package and attribute == "required":
                if value.strip() not in ("false", "0"):
                    hint = "export the model as core SBML; libSBML can flatten one that uses `comp`"
                    message = f"<sbml> requires the package {package}, which is not supported"
                    raise CosimlaError(message, root.span, hint)
                self._optional.add(package)

    def _nest(self, element: _OpenElement, parent: _OpenElement) -> None:
        """Check an element's namespace and depth, and add it to its parent."""
        if element.namespace not in (self._open[0].namespace, _MATHML):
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
        self._pieces.append(f"</{element.tag}>")
        if element.tag == "cn":
            _check_number(element)


def _check_number(element: _OpenElement) -> None:
    kind, text = element.attributes.get("type", "real"), "".join(element.text).strip()
    if element.attributes.get("base", "10") != "10" or not re.fullmatch(_NUMBERS.get(kind, _REAL), text):
        hint = "write it in base 10, with a point for decimals, as in <cn>0.5</cn>"
        raise CosimlaError(f"<cn> holds `{text}`, which is not a number of type {kind}", element.span, hint)
