"""Parse PRISM text into its syntax tree. What is not supported is refused by name."""

import re
from collections.abc import Iterator
from typing import Any

from cosimla_dsl.errors import CosimlaError, Source, Span, suggestion
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.document import Unsupported
from cosimla_dsl.languages.grammars import COMMON, SPELLED_OUT, Grammar, ParseFailure
from cosimla_dsl.languages.prism import tree
from cosimla_dsl.languages.text import plain, split_at_commas, whole

_OTHER_KINDS = ("mdp", "nondeterministic", "pta", "pomdp", "popta", "ctmdp", "ma", "lts", "smg", "csg", "tsg", "tptg")
_REFUSED = {
    **{kind: f"the model type `{kind}` is not supported: only `dtmc` and `ctmc` are" for kind in _OTHER_KINDS},
    "system": "`system … endsystem` is not supported: all modules run in parallel, and synchronise on shared actions",
    "clock": "`clock` variables are not supported",
    "observables": "`observables` are not supported",
    "observable": "`observable` is not supported",
    "player": "`player` is not supported",
}
PATH_FORMULAS = "path formulas other than one `X`, `F`, `G`, `U`, `W` or `R` are not supported"
# A temporal operator. `R` is one only after an operand: elsewhere it asks for a reward.
_TEMPORAL = r"\b[FGUW]\b|(?<=[\w)\]])(?<!\b[FGUWRX]) ?\bR\b"
# Why a property that does not parse may still be good PRISM. `§` stands for each temporal operator but `X`.
_BEYOND_THE_GRAMMAR = (
    (r"\bHOA\b", "properties given by automata are not supported"),
    (r"\b(multi|quantile) ?\(", "multi-objective and quantile properties are not supported"),
    (r"<<|\[\[", "properties of games are not supported"),
    (r"\b[EA] ?\[", "the path quantifiers `E` and `A` are not supported"),
    (r"§ ?[\^{]", "bounds on a reward or on the number of steps are not supported"),
    (r"\|\|", "conditional probabilities are not supported"),
    (r"\} ?/ ?\{", "ratios of rewards are not supported: divide two `R=? [S]` properties"),
    (r"\} ?\{[^]]*\[|\b[PRS] ?∅ ?(\{|min|max|= ?\?)", "options of the operators `P`, `S` and `R` are not supported"),
    (r"§[^]§]*§|[!&|>] ?§|\([^][(]*§|\[[^][]*\bX ?[<>=≤≥]|[^[ ] ?\bX\b|\bX\b[^]]*[§X]", PATH_FORMULAS),
    (r"\[[^][]*\[", "this form of nested property is not supported"),
)
# How a declaration starts, in a property file.
DECLARATION = re.compile(r"(const|label|formula)\b|(rate|prob)\s+\w")


def _hint(failure: ParseFailure) -> str | None:
    """Return the hint for a syntax error. If the cause is a feature that is not supported, raise that instead."""
    found, expected = failure.found, failure.expected
    if found in _REFUSED and (";" not in expected):
        raise CosimlaError(_REFUSED[found], failure.span)
    if found.startswith("[") and failure.before.rstrip().endswith(("->", "+")):
        raise CosimlaError("intervals of probabilities are not supported", failure.span)
    if found.lower() != found and found.lower() in expected:
        return f"keywords are in lower case: `{found.lower()}`"
    if "module" in expected and (found in syntax.RESERVED or found == "#" or re.search("[dc]tmc", failure.before)):
        return "if this is a model in the .chain language, give the file that ending"
    if found and failure.before.endswith(found) and found in "=&|":
        return f"PRISM writes this with one `{found}`"
    if found in ("#", "%") or failure.after.startswith("*"):
        return "a comment starts with `//`"
    if found == "," and failure.before[-1:].isdigit() and failure.after[:1].isdigit():
        return "write decimals with a point: `0.5`, not `0,5`"
    if ";" in expected and not failure.before.strip():
        return "the statement before this one needs a `;`"
    return suggestion(found, (word for word in expected if word.islower() and len(word) > 2))


def _constant(span: Span, kind: str | None, name: syntax.Name, value: syntax.Node | None) -> tree.Constant:
    return tree.Constant(span, "double" if kind in ("rate", "prob") else kind or "int", name, value)


def _module(span: Span, name: syntax.Name, *parts: syntax.Node) -> tree.Module:
    variables = tuple(part for part in parts if isinstance(part, syntax.State))
    return tree.Module(span, name, variables, tuple(part for part in parts if isinstance(part, tree.Command)))


def _implication(span: Span, *parts: syntax.Node) -> syntax.Node:
    cases = (*map(tree.negated, parts[:-1]), parts[-1])
    return tree.Implications(span, cases, ("or",) * (len(cases) - 1)) if cases[2:] else tree.joined(span, "or", cases)


def _time_bound(span: Span, _: str) -> tree.TimeBound:
    """Parse a time bound such as `<=t` or `[a,b]`, which the grammar cuts out as one token."""
    text = code_of(span)

    def time(start: int, end: int) -> syntax.Node:
        return PRISM.parse(span.part(start, end), "entry")

    if text.startswith("["):
        ends = split_at_commas(text[1:-1])
        if len(ends) != 2:
            raise CosimlaError("a span of time has two ends, as in `F[1,2]`", span)
        comma = 1 + len(ends[0])
        return tree.TimeBound(span, time(1, comma), time(comma + 1, len(text) - 1))
    op = text[:2] if text[1] == "=" else text[0]
    end = time(len(op), len(text))
    return tree.TimeBound(span, None if op[0] in "<≤" else end, None if op[0] in ">≥" else end, op in ("<", ">"))


def _bounded(span: Span, head: syntax.Node, op: str, limit: syntax.Node, *inside: Any) -> tree.PropertyOperator:
    path, braces = inside
    return tree.PropertyOperator(span, head, path, braces, (SPELLED_OUT.get(op, str(op)), limit))


PRISM = Grammar(
    name="prism",
    starts=("model", "entry"),
    lexer="contextual",
    comment="//",
    hint=_hint,
    actions={
        **COMMON,
        "model": lambda span, *statements: statements,
        "entry": lambda span, node: node,
        "property": lambda span, node: node,
        "same": lambda span, node: node,
        "kind": lambda span, word: syntax.Name(span, "dtmc" if word in ("dtmc", "probabilistic") else "ctmc"),
        "constant": _constant,
        "type": lambda span, word: str(word),
        "formula": lambda span, name, value: syntax.Definition(span, "let", name, value),
        "label": tree.Label,
        "variable": lambda span, name, *rest: syntax.State(span, (syntax.Slot(name.span, name, ()),), *rest),
        "interval": syntax.Interval,
        "integers": lambda span: syntax.Interval(span, None, None),
        "boolean": syntax.Boolean,
        "initial": tree.Initial,
        "module": _module,
        "renaming": lambda span, name, base, *pairs: tree.Renaming(span, name, base, pairs),
        "command": lambda span, action, guard, *branches: tree.Command(span, action, guard, branches),
        "action": lambda span, name: name or syntax.Name(span, ""),
        "branch": tree.Branch,
        "only_branch": lambda span, updates: tree.Branch(span, syntax.Literal(span, 1), updates),
        "assignment": lambda span, name, value: syntax.Update(span, name, (), "=", value),
        "rewards": lambda span, name, *items: tree.RewardStructure(span, name, items),
        "payment": tree.RewardItem,
        "implication": _implication,
        "disjunction": lambda span, *parts: syntax.Infix(span, parts, ("or",) * (len(parts) - 1)),
        "conjunction": lambda span, *parts: syntax.Infix(span, parts, ("and",) * (len(parts) - 1)),
        "not": lambda span, operand: syntax.Prefix(span, "not", operand),
        "equal": lambda span, left, right: tree.binary(span, left, "==", right),
        "unequal": lambda span, left, right: tree.binary(span, left, "!=", right),
        "true": lambda span: syntax.Literal(span, True),
        "false": lambda span: syntax.Literal(span, False),
        "reference": lambda span, name: tree.Reference(span, name.text),
        "chosen_rewards": tree.ChosenRewards,
        "asked": tree.PropertyOperator,
        "bounded": _bounded,
        "unary_path": lambda span, op, bound, right: tree.Path(span, None, str(op), bound, right),
        "binary_path": lambda span, left, op, bound, right: tree.Path(span, left, str(op), bound, right),
        "next_path": lambda span, op, right: tree.Path(span, None, "X", None, right),
        "state_path": lambda span, right: tree.Path(span, None, None, None, right),
        "time_bound": _time_bound,
        "apply_to_symbol": lambda span, name, symbol, args: syntax.Apply(span, name.text, (symbol, *args)),
        "name": lambda span, token: syntax.Name(span, str(token)),
        "quoted": lambda span, token: syntax.Name(span, token[1:-1]),
    },
)


def code_of(span: Span) -> str:
    """Return the span's text with blanks in place of its comments."""
    return re.sub(r'("[^"\n]*")|//.*', lambda match: match[1] or " " * len(match[0]), plain(span.text))


def entries(source: Source) -> Iterator[Span]:
    """Yield the statements of a property file. Each is parsed alone, so that one which cannot be spoils no other.

    A `;` ends one. Older files have none after a property: there it ends with its line or its `]`, if it is complete.
    """
    code = code_of(whole(source))
    tokens = list(re.finditer(r'"[^"\n]*"|\w+|!=|<<|\[\[[^][]*\]\]|\S', code))
    first, depth = 0, 0
    for place, token in enumerate(tokens):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        following = tokens[place + 1] if place + 1 < len(tokens) else None
        ends = token[0] == ";" or not following
        if following and depth <= 0 and not DECLARATION.match(code, tokens[first].start()):
            complete = re.match(r'["\w)\]]', token[0]) and re.match(r'["\w(]|!$|<<|\[\[', following[0])
            ends = ends or bool(complete and (token[0] == "]" or "\n" in code[token.end() : following.start()]))
        if ends:
            if tokens[first][0] != ";":
                yield Span(source, tokens[first].start(), token.end())
            first, depth = place + 1, 0


def parse_property(span: Span) -> syntax.Node:
    """Parse one property. Raise `Unsupported` if it is good PRISM that the grammar does not cover."""
    try:
        node: syntax.Node = PRISM.parse(span, "entry")
    except CosimlaError:
        if reason := _beyond_the_grammar(code_of(span)):
            raise Unsupported(reason, span) from None
        raise
    if isinstance(node, tree.Constant | tree.Label | syntax.Definition):
        raise CosimlaError("expected a property, but this is a declaration", span)
    return node


def _beyond_the_grammar(code: str) -> str | None:
    """Name the feature of a property that PRISM's grammar has and ours lacks. Return None for a mere typo."""
    outline = " ".join(re.sub(r'"[^"\n]*"', " label ", code).split())
    if any(outline.count(opening) != outline.count(closing) for opening, closing in ("()", "[]")):
        return None
    outline = re.sub(r"(?<=[§X]) ?\[[^][]*,[^][]*\]", "<=∅ ", re.sub(_TEMPORAL, "§", outline))
    # Parentheses that hold a plain expression become `∅`, from the inside out.
    for _ in range(limits.NESTING):
        outline, replaced = re.subn(r"\((?:(?!\bX\b)[^][()§])*\)", "∅", outline)
        if not replaced:
            break
    return next((reason for pattern, reason in _BEYOND_THE_GRAMMAR if re.search(pattern, outline)), None)


def ambiguities(*roots: syntax.Node) -> list[str]:
    """Warn of each `a^b^c` and `a => b => c`, which PRISM's manual and its parsers do not all group alike."""
    nodes = list(syntax.walk(*roots))
    powers = [node for node in nodes if isinstance(node, syntax.Infix) and node.ops == ("^",)]
    bare_exponents = {power.operands[1] for power in powers if power.operands[1].span.end == power.span.end}
    inner = bare_exponents.intersection(powers)
    chains = [(power.span, "^") for power in powers if power.operands[1] in inner and power not in inner]
    chains += [(node.span, " => ") for node in nodes if isinstance(node, tree.Implications)]
    return [
        f"{span.place}: `a{op}b{op}c` is read as `a{op}(b{op}c)`, but some versions of PRISM or its manual "
        f"say `(a{op}b){op}c`: add parentheses"
        for span, op in chains
    ]
