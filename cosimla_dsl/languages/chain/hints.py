"""The likely fix for each common slip that stops the parser."""

import re

from cosimla_dsl.errors import Span, suggestion
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.grammars import ParseFailure
from cosimla_dsl.languages.syntax import COMMENT_HINT
from cosimla_dsl.shell import query_option

PRISM_HINT = "this looks like a PRISM model: give the file the ending .prism"
_DECIMALS = "write decimals with a point: `0.5`, not `0,5`; and thousands as `1000` or `1_000`"
_COMMAS = "updates are separated by commas"
_DOMAINS = "a domain is a range such as `0..9`, `0..` or `..`; or `bool`; or names, `{idle, busy}`"
_RULE = "a rule is written `rule NAME when CONDITION rate R: UPDATES`"
_MOVE = "a move is written `-> b`, `first a -> b` or `first a ->`, with `last`, `any` or `all` for other jobs"
_ONE_TIMING = "a rule that fires `at` a time has no rate or clock; to start one then, write `when time >= T`"
# The hint for each character that other notations use and this language does not.
BORROWED = {
    "&": "write `and`",
    "∧": "write `and`",
    "|": "write `or`; for an absolute value, `abs(x)`",
    "∨": "write `or`",
    "!": "write `not`",
    "¬": "write `not`",
    "?": "write `if condition then a else b`",
    "'": "an update is written `x = e`, with no prime",
    '"': "names are written without quotes",
    "…": "a range is written with two dots: `0..9`",
    "∞": "leave the bound out: `0..`",
    "√": "write `sqrt(x)`",
    "∈": "write `in`",
    "—": "write `-`",
    "\\": "a statement may run over several lines with no mark",
    "\x1b": "remove the terminal's colour codes from the file",
    "\ufffd": "save the file as UTF-8",
    **dict.fromkeys("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "write a power with `^`: `x^2`"),
}

# Parts of the patterns below.
_NAME = r"[^\W\d]\w*"
_TARGET = rf"\b{_NAME}(?:\[[^][]*\])*"
_BALANCED = r"(?:[^][()\n]|[(\[](?:[^][()\n]|[(\[][^][()\n]*[)\]])*[)\]])+?"
_END = r" *(?:[;#]|$)"
_AVERAGE = r"\b(?:mean|E|P|Pr|prob|avg) *[(\[] *"
_TYPE = r"(?:double|float|real|int|integer|bool)\b"
_UPDATES = r":(?:(?!\b(?:rule|let|reward|query|truncation|regeneration|tilt|if)\b)[^:])*"
_STATE = rf"\bstate +({_TARGET}(?: *, *{_TARGET})*)"

# Patterns for the line and the one before it, with `§` where parsing stopped. The first that matches gives the hint.
_SLIPS = (
    (rf"({_TARGET}) *§(?:/|//)=", r"write `\1 = \1 // (…)`, which rounds down"),
    (rf"({_TARGET}) *§(\*\*?|[%^])=", r"write `\1 = \1 \2 (…)`"),
    (r"//.*§|§//|§/\*", COMMENT_HINT),
    (r"^\s*§(%|--)|^\s*-§-", "a comment starts with `#`"),
    (r"\d§,\d|\d,§\d", _DECIMALS),
    (r"\d\.\d+§\.\d|\d[ ']§\d{3}\b|\d§'\d{3}", "write a large number as `1000000`, `1_000_000` or `1e6`"),
    (r"\d\s*(§%\s*$|%\s*§?\s*$)", "`%` is the remainder: write 5% as `0.05`"),
    (r"\b[PSR]§? *=§? *§?\? *\[", "outside PRISM models, write `mean(f)` for the long run, or `reach(condition)`"),
    (rf"[:,]\s*(?:\w+ +)?(?:{_TARGET})? *(?:§-\s+>|§=>|=§>|§→)", "the arrow of a move is `->`"),
    (r"§=[<>]|<§>", "the comparisons are `==`, `!=`, `<`, `<=`, `>` and `>=`"),
    (r"§\+\+|§--", "write `x += 1` or `x -= 1`"),
    (r"\brule\b[^:]*:[^:]*(?:§(?:\w+ *)?->|->[^,\n]*§(?![-+]?=)|\b(?:first|last|any|all) +(?:§\(|\w+ *§))", _MOVE),
    (r"\brule\b[^:]*§each\b", "`each` comes after the rule's name and its `for`, and before `when`"),
    (r"\brule\b[^:(]*\beach +[^:(]*§,", "several places are written `each (a, b)`"),
    (r"§->|-§>|^(?=.*§) *§?\[\w*§?\].*->", _RULE),
    (r"[-+*/^<>=]\s*§if\b", "put this `if … then … else …` in parentheses"),
    # States and rules.
    (rf"{_STATE} *§:?[:=] *\[?([^][\n]*\.\.[^][;\n]*?)\]?(?= +init|{_END})", r"write `state \1 in \2`"),
    (rf"{_STATE} *§:?[:=] *(bool\b|\{{.*\}})", r"write `state \1 in \2`"),
    (rf"{_STATE} *§(?::?=|init) *(true|false)\b", r"a variable needs a domain: `state \1 in bool init \2`"),
    (rf"{_STATE} *§(?::?=|init) *(-.+?){_END}", r"a variable needs a domain: `state \1 in .. init \2`"),
    (rf"{_STATE} *§(?::?=|init) *([\d[].*?){_END}", r"a variable needs a domain: `state \1 in 0.. init \2`"),
    (rf"{_STATE}\s*§(?!in\b)", rf"write `state \1 in DOMAIN init VALUE`: {_DOMAINS}"),
    (r"\binit *§:?=", "`init` takes its value with no `=`"),
    (rf"{_STATE} +in\b[^=\n]*§:?= *(.+?){_END}", r"the first value is given with `init \2`"),
    (r"\brule\s+(§(when|for|if)\b|(rate|prob|weight) *§)|\brule *§:", "a rule needs a name: `rule NAME …`"),
    (r"\brate\b[^:]*§(copies|speed)\b", r"`\1` is for a rule that fires `after` a time; a rate can be multiplied"),
    (r"\b(?:copies|speed)\b[^:]*§after\b|\bwhen\b[^:]*§(?:copies|speed)\b", "write `after LAW copies N speed S`"),
    (r"\bafter\b[^:]*§(?:rate|prob|weight)\b|\brate\b[^:(]*§after\b", "a rule has a `rate`, or fires `after` a time"),
    (r"\brule\b[^:(]*\b(?:at\b[^:]*§(?:rate|after)|(?:rate|after)\b[^:(]*§at)\b", _ONE_TIMING),
    (r"\brule\b[^:([]*\bat\b[^:([]*§,", "several times are a list: `at [8, 20]`"),
    (r"\brule\b[^:]*§every\b", "give the model a `period`, and let the rule fire `at` a time within it"),
    (rf"^\s*§period +([\w.].*?){_END}", r"the period follows the model's name: `ctmc NAME period \1`"),
    (r"\b(?:[dc]tmc|gsmp)\b.*\bperiod *§:?=", "`period` takes its value with no `=`"),
    (r"\bquery +(\w+) *§\[ *([^\W\d]\w*) *\]", r"a family of queries is written `query \1 for \2 in A..B = …`"),
    (r"\bquery\b[^=\n]*(?:\bfrom\b.*|=.*)§for\b", "`for` comes right after the query's name"),
    (r"^\s*§gsmp\b", "`gsmp NAME` is the first statement of a model, in place of `ctmc NAME`"),
    (r"\brule +\w+ *§: *(when|for|rate|prob|weight)\b(?! *[-+]?=)", _RULE),
    (
        rf"(?:§\(|[:,]\s*\((?=[^()]*§')) *({_TARGET})§?' *= *({_BALANCED}) *\)",
        rf"write `\1 = \2`, with no prime or parentheses; {_COMMAS}",
    ),
    (rf"[:,]\s*\( *{_TARGET} *§[-+]?=", f"an update has no parentheses around it; {_COMMAS}"),
    (rf"{_UPDATES}(§&&?\s*{_TARGET}'? *[-+]?=(?!=)|\band\s+{_TARGET} *§[-+]=)", _COMMAS),
    (rf"[:,]\s*({_TARGET}) *§~ *(\w+\(.*\))", r"put `draw d ~ \2` before the rule's `:`, and write `\1 = d`"),
    (r"\bdraw +(\w+) *§(:?=|<-|in\b)", r"a draw is written with a tilde: `draw \1 ~ …`"),
    (r"§:=|:§=|\w *§<-", "write `=`"),
    (rf"\b(param|let) +({_TYPE} +§|§{_TYPE} +)({_NAME})", r"a definition has no type: `\1 \3 = …`"),
    # After a query, these names pass for its endings.
    (
        rf"^\s*(basis|level) *§:?= *(.+?){_END}",
        r"a definition starts with `param`, `let` or `query`; a hint is `\1 \2`",
    ),
    (rf"\b(basis|level) *§:?= *(.+?){_END}", r"a hint has no `=`: write `\1 \2`"),
    # Expressions.
    (
        rf"{_AVERAGE}({_BALANCED}) *§(?:\|(?!\|)|(?:when|if|where)\b) *({_BALANCED}) *[)\]]",
        r"a mean under a condition is `mean(\1 given \2)`; for either condition, write `or`",
    ),
    (rf"\b(?:P|Pr|prob) *[(\[] *({_BALANCED}) *§= *([\w.]+) *[)\]]", r"in a query, write `mean(\1 == \2)`"),
    (rf"\b(?:E|P|Pr) *§\{{({_BALANCED})\}}", r"in a query, write `mean(\1)`"),
    (r"\b\d+§[^\W\d]|\d *§\(|\)§[\w(]", "a product needs its sign: `2 * x`"),
    (r"^\s*§?(?:[dc]tmc|gsmp)\s*§?\s*$", "the model needs a name: `ctmc my_model`"),
    (r"^\s*(?:[dc]tmc|gsmp)\s+\w+\s*§[-.]", "a name has only letters, digits and `_`"),
    (r"\bin\s*\[[^]]*§\.\.", "a range has no brackets: `0..9`"),
    (r"^\s*param\b.*§,", "each parameter needs a `param` of its own"),
)
_BARE_RULE = rf"(?!draw\b)({_NAME} +)?(when|for|rate|prob|weight)\b[^=]+.*:(?!=)"
# A definition with no keyword, or with that of another language.
_DEFINITION = (
    rf"(?P<words>(?:(?:const|constant|parameter|var|val|def|define|formula|rate|prob|{_TYPE}) +)*)"
    rf"(?P<name>{_NAME})(?P<formals>\([\w, ]*\))?(?P<indices>(?:\[[^=]*\])?) *"
    rf"(?:(?P<op>:?=(?!=)|[-+]=|<-) *(?P<value>.*?))?{_END}"
)


def likely_fix(failure: ParseFailure) -> str | None:
    """Return the hint for a syntax error, or None if it looks like no known slip."""
    if re.search(r"(?m)^[^#\n]*\bendmodule\b", failure.span.source.text):
        return PRISM_HINT
    return _for_case(failure) or _for_statement(failure) or _for_pattern(failure) or _for_token(failure)


def _for_case(failure: ParseFailure) -> str | None:
    """Return the hint for a keyword that is written with capitals."""
    found = failure.found
    if found.lower() != found and found.lower() in failure.expected:
        return f"keywords are in lower case: `{found.lower()}`"
    for word in re.findall(r"\w+", failure.before or failure.previous)[-1:]:
        if word not in syntax.RESERVED and word.lower() in syntax.RESERVED:
            return f"keywords are in lower case: `{word.lower()}`"
    return None


def _for_statement(failure: ParseFailure) -> str | None:
    """Return the hint for text that stands where a statement should begin, but lacks a statement's keyword."""
    text = failure.found + failure.after
    first_word = re.fullmatch(rf"\s*({_NAME})(\([\w, ]*\))?\s*", failure.before)
    if failure.previous.endswith(("..", "->")) and first_word and first_word[1] not in syntax.RESERVED:
        text = failure.before.lstrip() + text  # its first word has passed for a bound or a target
    elif "param" not in failure.expected or "//" in failure.before:
        return None
    if re.match(_BARE_RULE, text):
        return _RULE
    match = re.match(_DEFINITION, text)
    if not match or not (match["words"] or match["op"]):
        return None
    name, value = match["name"], match["value"] or "…"
    variables, last_keyword = _outline(failure.span)
    if match["op"] in ("+=", "-=") or (name in variables and not match["words"]):
        if last_keyword == "rule":
            return _COMMAS
        return f"only a rule can change `{name}`; its first value is given by `init`, after its domain"
    if match["indices"]:
        return f"a list is defined as a whole: `param {name} = […]`"
    keyword = "param"
    if re.search(r"\b(mean|variance|tavc|bias|total|reach|discounted|distribution) *\(", value):
        keyword = "query"
    elif match["formals"] or "formula" in match["words"] or variables & set(re.findall(_NAME, value)):
        keyword = "let"
    return f"write `{keyword} {name}{match['formals'] or ''} = {value}`"


def _outline(place: Span) -> tuple[set[str], str]:
    """Return the state variables of a text that does not parse, and the keyword of the last statement before here."""
    text = place.source.text
    slots = re.findall(r"\bstate\b([^\n]{0,300}?)\bin\b", re.sub("#.*", "", text))
    variables = set(re.findall(_NAME, re.sub(r"\[[^][]*\]", "", " ".join(slots))))
    keywords = re.findall(r"\b(param|let|state|rule|reward|query)\b", re.sub("#.*", "", text[: place.start]))
    return variables, keywords[-1] if keywords else ""


def _for_pattern(failure: ParseFailure) -> str | None:
    """Return the hint of the first pattern in `_SLIPS` that matches the text around the error."""
    if ".." in failure.expected and re.search(r"\bin\s+(int|integer|nat|N|Z)\s*$", failure.before or failure.previous):
        return _DOMAINS
    lines = f"{failure.previous}\n{failure.before}§{failure.found[:100]}{failure.after}".replace("\t", " ")
    for pattern, hint in _SLIPS:
        if match := re.search(pattern, lines, re.MULTILINE):
            return match.expand(hint)
    return None


def _for_token(failure: ParseFailure) -> str | None:
    """Return the hint that follows from the token that was found and those that were expected."""
    found, expected = failure.found, failure.expected
    if found[:1] in BORROWED:
        return BORROWED[found[0]]
    if found == "==" and "+=" in expected:
        return "to set a variable, write `=`"
    # A `=` can end the condition after `from`, so the parser may have closed the expression before it stumbles.
    if found == "=" and expected & {"COMPARES", "rate", "then", "else", ")", "]", ":", "param"}:
        if ":" in failure.before or failure.before.lstrip().startswith(("param", "let")):
            return f"to compare, write `==`; {_COMMAS}"
        return "to compare, write `==`"
    if found == "query" and failure.span.source.name == "--query":
        return f"leave out the word `query`: {query_option('NAME = …')}"
    if "NAME" in expected and found in syntax.RESERVED:
        if failure.before.strip():
            return f"`{found}` is a reserved word, so it cannot be a name"
        if re.fullmatch(r"\s*([dc]tmc|gsmp)", failure.previous):
            return "the model needs a name: `ctmc my_model`"
        return COMMENT_HINT if "//" in failure.previous else "the statement before this one is not finished"
    if {"rate", "prob", "weight"} <= expected and found == ":":
        return "a rule needs a `rate`, `prob` or `weight` before its `:`"
    if factor := _factor_before(failure):
        if "prob" not in expected:
            return f"a product needs its sign: `{factor} * {found}`"
        if failure.after.lstrip().startswith(":"):
            return f"a rule needs a `rate`, `prob` or `weight` before `{found}`"
        return f"an operator is missing, as in `{factor} * {found}` or `… and {found}`"
    if near := suggestion(found, (word for word in expected if word.islower() and len(word) > 2)):
        return near
    if {":", "draw"} <= expected:
        return "`when` comes before the rate" if found in ("when", "if") else "put a `:` before the rule's updates"
    if "when" in expected and found == "if":
        return "a rule's condition starts with `when`"
    if "," in expected and "param" in expected and re.match(r"\s*(\[.*\])?\s*[-+]?=", failure.after):
        return _COMMAS
    return None


def _factor_before(failure: ParseFailure) -> str | None:
    """If the token is the second of two operands that stand side by side, as in `2 lam`, return the first."""
    is_operand = re.fullmatch(r"[\w.]+", failure.found) and failure.found not in syntax.RESERVED
    goes_on = re.match(r"( \w+)*?(\[[^]]*\])?\s*($|[])(,;:*/^<>]|[-+](?!=)|draw\b)", failure.after)
    is_update = re.match(r"(\[[^]]*\])?\s*[-+]?=", failure.after)
    if "TIMES" not in failure.expected or not is_operand or not goes_on or is_update:
        return None
    if suggestion(failure.found, ("and", "draw", "init", "then", "else", "rate", "prob", "weight")) and re.match(
        r" +[\w(]", failure.after
    ):
        return None
    factor = re.search(r"([\w.]+|[)\]]) +$", failure.before)
    return factor and factor[1].replace(")", "(…)").replace("]", "…")
