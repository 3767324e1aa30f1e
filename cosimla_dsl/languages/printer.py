"""Print a program from any of the languages as neat .chain text, for `--emit chain`."""

import bisect
import re
from collections.abc import Iterable, Mapping, Sequence

from cosimla_dsl import ir
from cosimla_dsl.errors import Source, printable
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.functions import builtins
from cosimla_dsl.languages.checking.names import Names
from cosimla_dsl.languages.text import canonical, is_letter

_LINE_WIDTH = 110
# The levels of precedence, from the loosest to the tightest.
_IF, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(10)
_LEVELS = {
    **{"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "^": _POWER},
    **dict.fromkeys(syntax.COMPARISONS, _COMPARE),
    **dict.fromkeys(("*", "/", "//", "%"), _PRODUCT),
}


def tidy(program: syntax.ParsedProgram, model: ir.Model, comment: str) -> str:
    """Return the program as the text of a .chain file. `model` is its checked form.

    `comment` is what starts a comment in the model's source, or empty if no comment is to be kept.
    """
    names = Names(program, builtins())
    written = syntax.walk(program.header, *program.statements)
    spelled = spellings(node.text for node in written if isinstance(node, syntax.Name))
    printer = Printer(program, model.params, spelled)
    kept = set(names.with_references(program.asked))
    if names.function("mean"):  # the built-in one cannot be written; with no query, the rewards' means are implied
        kept -= {name for name, query in names.queries.items() if getattr(query.value, "builtin", False)}
    statements = [each for each in program.statements if not isinstance(each, syntax.Query) or each.name.text in kept]
    sources = dict.fromkeys(each.span.source for each in (program.header, *statements))
    notes = {source: _Comments(source, comment) for source in sources}
    lines: list[str] = []
    last: syntax.Node | None = None
    for node in (program.header, *statements):
        above, beside = notes[node.span.source].of(node)
        if last and type(last) is not type(node) and above[:1] != [""]:
            lines.append("")
        lines += [*above, *_wrapped(printer.statement(node))]
        if isinstance(node, syntax.Query) and node.bound:
            lines[-1] += f"  # is it {node.bound[0]} {printer.show(node.bound[1])}?"
        lines[-1] += beside
        last = node
    lines += notes[program.header.span.source].remaining()
    lines += [f"# {' '.join(warning.split())}" for warning in program.warnings]
    return printable(re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip()).replace("\ufffd", "?") + "\n"


class _Comments:
    """The source's comments and blank lines. Each is given out once, with the statement that it is next to."""

    def __init__(self, source: Source, mark: str) -> None:
        self._lines = source.text.split("\n") if mark else []
        self._starts = [0, *(match.end() for match in re.finditer("\n", source.text))]
        self._mark = mark
        self._given: set[int] = set()

    def of(self, node: syntax.Node) -> tuple[list[str], str]:
        """Return the lines to put above the statement, and the text to put after it."""
        if not self._lines:
            return [], ""
        first, last = (bisect.bisect(self._starts, at) - 1 for at in (node.span.start, node.span.end))
        inside = list(filter(None, self._take(range(first, last + 1))))
        above = self._take(range(self._top(first), first))
        return ([*above, *inside], "") if len(inside) > 1 else (above, "".join(f"  {note}" for note in inside))

    def remaining(self) -> list[str]:
        """Return the comments at the end of the source."""
        return self._take(range(self._top(len(self._lines)), len(self._lines)))

    def _top(self, line: int) -> int:
        """Return the first line of the unused comments and blank lines that stand just above this line."""
        while line and line - 1 not in self._given and not self._lines[line - 1].partition(self._mark)[0].strip():
            line -= 1
        return line

    def _take(self, lines: Iterable[int]) -> list[str]:
        """Mark these lines as used, and return the comment of each that was not, or "" where it has none."""
        fresh = [line for line in lines if line not in self._given]
        self._given.update(fresh)
        parts = [self._lines[line].partition(self._mark) for line in fresh]
        return [f"#{note}".expandtabs(4).rstrip() if mark else "" for _, mark, note in parts]


def spellings(names: Iterable[str]) -> dict[str, str]:
    """Map each name that is not valid in .chain to a new one that is.

    PRISM allows names that .chain does not, and a query may have no name but its own text.
    """
    wanted = dict.fromkeys(names)
    used = {*wanted, *syntax.RESERVED}
    spelled = {}
    for name in wanted:
        stem = re.sub("_+", "_", "".join(char if is_letter(char) else "_" for char in canonical(name))).strip("_")
        stem = stem if stem[:1].isidentifier() else f"_{stem}"
        if name in syntax.RESERVED or not (name[:1].isidentifier() and all(map(is_letter, name))):
            count, choice = 1, f"{stem}_" if stem in syntax.RESERVED else stem
            while choice in used:
                count += 1
                choice = f"{stem}_{count}"
            spelled[name] = choice
            used.add(choice)
    return spelled


class Printer:
    """Writes statements and expressions, with parentheses only where precedence needs them.

    `params` are the values of the parameters, which only definitions need. `spelled` maps names to their replacements.
    """

    def __init__(
        self,
        program: syntax.ParsedProgram,
        params: Mapping[str, object] | None = None,
        spelled: Mapping[str, str] | None = None,
    ) -> None:
        self._program = program
        self._params = params or {}
        self._spelled = spelled or {}

    def _name(self, name: syntax.Name) -> str:
        return self._spelled.get(name.text, name.text)

    def statement(self, node: syntax.Node) -> str:
        match node:
            case syntax.Header():
                opening = self._after("period", node.period) + self._after("init", node.initial)
                return f"{node.kind} {self._name(node.name)}{opening}"
            case syntax.Definition():
                formals = "" if node.formals is None else f"({self._list(node.formals)})"
                return f"{node.keyword} {self._name(node.name)}{formals} = {self._defined(node)}"
            case syntax.State():
                slots = ", ".join(self._name(slot.name) + self._subscripts(slot.sizes) for slot in node.slots)
                return f"state {slots} in {self.domain(node.domain)}{self._after('init', node.initial)}"
            case syntax.Rule():
                return self._rule(node)
            case syntax.Region():
                return f"{node.keyword} {self.show(node.condition)}" + (" for time" if node.for_time else "")
            case syntax.Tilt():
                return f"tilt {self._name(node.rule)} = {self.show(node.value)}" + (
                    " for time" if node.for_time else ""
                )
        assert isinstance(node, syntax.Query)
        loops = f" {self._loops(node.loops)}" if node.loops else ""
        title = self._name(node.name) + loops + self._after("from", node.starts)
        return " ".join([f"query {title} = {self.show(node.value)}", *map(self._hint, node.hints)])

    def _after(self, word: str, node: syntax.Node | None) -> str:
        return f" {word} {self.show(node)}" if node else ""

    def _hint(self, node: syntax.BasisHint | syntax.LevelHint) -> str:
        if isinstance(node, syntax.LevelHint):
            return f"level {self.show(node.value)}"
        loops = f" {self._loops(node.loops)}" if node.loops else ""
        return f"basis {self._list(node.functions)}{loops}"

    def _defined(self, node: syntax.Definition) -> str:
        """Write a definition's value. If --set has replaced some of its elements, write the resulting numbers."""
        if node.name.text not in self._program.elements:
            return self.show(node.value)
        return str(self._params[node.name.text]).lower()

    def domain(self, domain: syntax.Node) -> str:
        if isinstance(domain, syntax.Interval):
            return self._range(domain.low, domain.high)
        return f"{{{self._list(domain.names)}}}" if isinstance(domain, syntax.Choices) else "bool"

    def _range(self, *ends: syntax.Node | None) -> str:
        low, high = (self.show(end, _SUM) if end else "" for end in ends)
        return f"{low}..{high}"

    def _loops(self, loops: Sequence[syntax.Loop]) -> str:
        return "for " + ", ".join(f"{loop.index} in {self._range(loop.low, loop.high)}" for loop in loops)

    def timing(self, node: syntax.Rule) -> str:
        """Write the clause that says how fast or when a rule fires, such as `rate mu` or `now`."""
        weight = self.show(node.weight) if node.weight else "rest"
        return "now" if node.keyword.text == "now" else f"{node.keyword.text} {weight}"

    def heading(self, node: syntax.Rule) -> list[str]:
        """Write a rule's name, and each of its clauses before the colon."""
        parts = [self._name(node.name)]
        parts += [self._loops(node.loops)] if node.loops else []
        parts += [f"each {self._places(node.each)}"] if node.each else []
        parts += [f"when {self.show(node.guard)}"] if node.guard else []
        parts.append(self.timing(node))
        draws = [f"{self._name(draw.name)} ~ {draw.law}({self._list(draw.args)})" for draw in node.draws]
        parts += [f"draw {', '.join(draws)}"] if draws else []
        return parts

    def _rule(self, node: syntax.Rule) -> str:
        parts = self.heading(node)
        parts[0] = f"rule {parts[0]}"
        parts[-1] += ":"
        parts.append(", ".join(map(self._update, node.updates)) or "stay")
        return ("\n    " if sum(map(len, parts)) + len(parts) > _LINE_WIDTH else " ").join(parts)

    def _update(self, node: syntax.Update | syntax.Move) -> str:
        if isinstance(node, syntax.Update):
            return f"{self.element(node.target, node.indices)} {node.op} {self.show(node.value)}"
        target = self._places([node.target] if node.target else [])
        return " ".join(filter(None, [node.job, self._places(node.sources), "->", target]))

    def _places(self, places: Sequence[syntax.Place]) -> str:
        listed = ", ".join(self.element(place.name, place.indices) for place in places)
        return f"({listed})" if len(places) > 1 else listed

    def element(self, name: syntax.Name, indices: Sequence[syntax.Node]) -> str:
        """Write a variable with its indices, if it has any."""
        return self._name(name) + self._subscripts(indices)

    def _list(self, nodes: Iterable[syntax.Node]) -> str:
        return ", ".join([self.show(node) for node in nodes])

    def _subscripts(self, indices: Sequence[syntax.Node]) -> str:
        return f"[{self._list(indices)}]" if indices else ""

    def _each(self, node: syntax.Each) -> str:
        return f"{self.show(node.body)} {self._loops(node.loops)}{self._after('when', node.condition)}"

    def show(self, node: syntax.Node, least: int = _IF) -> str:
        """The expression, in parentheses if it binds less tightly than `least`."""
        text, level = self._form(node)
        return text if level >= least else f"({text})"

    def _form(self, node: syntax.Node) -> tuple[str, int]:
        """Return the expression's text, and how tightly its outermost operator binds."""
        match node:
            case syntax.Literal():
                text = _literal(node)
                return text, _SIGN if text.startswith("-") else _ATOM
            case syntax.Name():
                return self._name(node), _ATOM
            case syntax.Prefix(op="not"):
                return f"not {self.show(node.operand, _NOT)}", _NOT
            case syntax.Prefix():
                return node.op + self.show(node.operand, _POWER), _SIGN
            case syntax.Infix(ops=("^",)):
                return f"{self.show(node.operands[0], _ATOM)}^{self.show(node.operands[1], _SIGN)}", _POWER
            case syntax.Infix():
                level = _LEVELS[node.ops[0]]
                first, *others = [self.show(operand, level + 1) for operand in node.operands]
                return first + "".join(f" {op} {text}" for op, text in zip(node.ops, others, strict=True)), level
            case syntax.If():
                head = f"if {self.show(node.condition, _OR)} then {self.show(node.then, _OR)}"
                return f"{head} else {self.show(node.otherwise)}", _IF
            case syntax.Apply(args=(syntax.Each() as each,)):
                return f"{node.function}({self._each(each)})", _ATOM
            case syntax.Apply(word=None):
                return f"{node.function}({self._list(node.args)})", _ATOM
            case syntax.Apply():
                rest = "".join(self._after(word, arg) for word, arg in node.phrases.items()).replace(" , ", ", ")
                return f"{node.function}({self.show(node.args[0])}{rest})", _ATOM
            case syntax.Index():
                return self.show(node.base, _ATOM) + self._subscripts(node.indices), _ATOM
            case syntax.Clock():
                return self.show(node.law) + self._after("copies", node.copies) + self._after("speed", node.speed), _IF
            case syntax.Listing():
                return f"[{self._list(node.items)}]", _ATOM
            case syntax.Each():
                return f"[{self._each(node)}]", _ATOM
        assert isinstance(node, syntax.Ensure)
        return self._form(node.value)


def _literal(node: syntax.Literal) -> str:
    """Write a number as the user did, if the text at its place is this very number."""
    written = node.span.text if node.span.end - node.span.start < 40 else ""
    if re.fullmatch(r"[0-9]+(_[0-9]+)*(\.[0-9]+)?([eE][-+]?[0-9]+)?", written) and not isinstance(node.value, bool):
        same_type = isinstance(node.value, int) == written.replace("_", "").isdigit()
        if same_type and float(written) == node.value:
            return written
    return repr(node.value).lower()


def _wrapped(statement: str) -> list[str]:
    """Break long lines after a comma, or before `and`, `or`, `else` or `+`."""
    lines: list[str] = []
    for line in statement.split("\n"):
        first, *pieces = re.split(r"(?<=,) | (?=(?:and|or|else|\+) )", line)
        lines.append(first)
        for piece in pieces:
            if len(lines[-1]) + len(piece) < _LINE_WIDTH:
                lines[-1] += f" {piece}"
            else:
                lines.append(f"    {piece}")
    return lines
