"""Parse text in the .chain language into its syntax tree. `CHAIN` has the action for each rule of the grammar."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.hints import BORROWED, likely_fix
from cosimla_dsl.languages.grammars import COMMON, Grammar, described
from cosimla_dsl.languages.text import canonical, is_letter


class Title(NamedTuple):
    """What stands before the `=` of a query."""

    name: syntax.Name
    loops: tuple[syntax.Loop, ...]
    starts: syntax.Node | None

    def of(self, span: Span, value: syntax.Node, hints: Any) -> syntax.Query:
        """Return the query with this title."""
        return syntax.Query(span, self.name, value, hints=hints, starts=self.starts, loops=self.loops)


def _name(span: Span, token: str) -> syntax.Name:
    if token.isascii():
        return syntax.Name(span, str(token))
    for offset, char in enumerate(token):
        if not (is_letter(char) if offset else char.isidentifier()):
            raise CosimlaError(
                f"unexpected character {described(char)}", span.part(offset, offset + 1), BORROWED.get(char)
            )
    return syntax.Name(span, canonical(str(token)))


def _word(span: Span, token: Any) -> syntax.Name:
    return syntax.Name(Span(span.source, token.start_pos, token.end_pos), str(token))


def _timing(span: Span, keyword: Any, weight: Any = None) -> tuple[syntax.Name, syntax.Node | None]:
    return _word(span, keyword), weight if isinstance(weight, syntax.Node) else None


def _by_word(span: Span, phrases: Sequence[Any], owner: str) -> dict[str, syntax.Node]:
    """Return each expression by the word before it. `owner` is what the message calls the statement."""
    parts: dict[str, syntax.Node] = {}
    for word, value in zip(phrases[::2], phrases[1::2], strict=True):
        if parts.setdefault(str(word), value) is not value:
            raise CosimlaError(f"{owner} has only one `{word}`", _word(span, word).span)
    return parts


def _header(span: Span, kind: str, name: syntax.Name, opening: dict[str, syntax.Node]) -> syntax.Header:
    return syntax.Header(span, str(kind), name, opening.get("init"), opening.get("period"))


def _clock(span: Span, keyword: Any, law: syntax.Node, *phrases: Any) -> tuple[syntax.Name, syntax.Clock]:
    return _word(span, keyword), syntax.Clock(span, law, **_by_word(span, phrases, "a rule"))


def _rule(span: Span, name: syntax.Name, *parts: Any) -> syntax.Rule:
    loops, each, guard, (keyword, weight), draws, updates = parts
    return syntax.Rule(span, name, loops or (), guard, keyword, weight, draws or (), updates, each or ())


def _is_for_time(purpose: syntax.Name | None) -> bool:
    if purpose and purpose.text != "time":
        hint = "a tilt may use its rule's indices as they are"
        raise CosimlaError(f"a tilt can end with `for time`, but not with `for {purpose.text}`", purpose.span, hint)
    return bool(purpose)


CHAIN = Grammar(
    name="chain",
    starts=("model", "setting", "request"),
    comment="#",
    hint=likely_fix,
    actions={
        **COMMON,
        "model": lambda span, *statements: statements,
        "setting": lambda span, value: value,
        "request": lambda span, title, value, hints: (title, value, hints),
        "header": _header,
        "opening": lambda span, *phrases: _by_word(span, phrases, "a model"),
        "param": lambda span, name, value: syntax.Definition(span, "param", name, value),
        "let": lambda span, name, formals, value: syntax.Definition(span, "let", name, value, formals),
        "reward": lambda span, name, value: syntax.Definition(span, "reward", name, value),
        "state": syntax.State,
        "slot": lambda span, name, *sizes: syntax.Slot(span, name, sizes),
        "interval": syntax.Interval,
        "boolean": syntax.Boolean,
        "choices": lambda span, *names: syntax.Choices(span, names),
        "rule": _rule,
        "timing": _timing,
        "clock": _clock,
        "loop": lambda span, index, low, high: syntax.Loop(span, index.text, low, high),
        "draw": lambda span, name, law, args: syntax.Draw(span, name, law.text, args),
        "update": syntax.Update,
        "assigns": lambda span, op: str(op),
        "owners": lambda span, places: places,
        "arrival": lambda span, target: syntax.Move(span, None, (), target),
        "chosen_move": lambda span, job, source, target: syntax.Move(span, job, (source,), target),
        "move": lambda span, sources, target: syntax.Move(span, None, sources, target),
        "job": lambda span, word: str(word),
        "place": syntax.Place,
        "region": lambda span, word, value: syntax.Region(span, str(word), value),
        "tilt": lambda span, rule, value, purpose: syntax.Tilt(span, rule, value, _is_for_time(purpose)),
        "tilt_until": lambda span, _, value, purpose: syntax.Region(span, "tilt until", value, _is_for_time(purpose)),
        "query": lambda span, title, value, hints: title.of(span, value, hints),
        "title": lambda span, name, loops, _, starts: Title(name, loops or (), starts),
        "basis": lambda span, functions, loops: syntax.BasisHint(span, functions, loops or ()),
        "level": syntax.LevelHint,
        "name": _name,
        "indexed": lambda span, base, *indices: syntax.Index(span, base, indices),
        "apply_each": lambda span, name, each: syntax.Apply(span, name.text, (each,)),
        "listing": syntax.Listing,
        "each": lambda span, body, loops, condition=None: syntax.Each(span, body, loops, condition),
    },
)
