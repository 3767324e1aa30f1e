"""Both highlighters against the parser: each word is a keyword exactly where Lark reads it as one."""

import json
import re
import subprocess
from pathlib import Path

import lark
import pytest
from pygments.token import Comment, Error, Keyword, Name, Number, Operator

from cosimla_dsl.languages.chain.lexer import ChainLexer
from cosimla_dsl.languages.text import plain

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
EXTENSION = ROOT / "grammar" / "vscode"
WORDS = (HERE / "words.chain").read_text(encoding="utf-8")
EXAMPLE = (ROOT / "examples" / "network.chain").read_text(encoding="utf-8")
MODELS = [WORDS, "gsmp\xa0first", "\n  gsmp later", "ctmc gsmp", EXAMPLE]


@pytest.fixture(scope="module")
def parser():
    grammar = (ROOT / "grammar" / "chain.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", lexer="basic", start="model", keep_all_tokens=True)


@pytest.fixture(scope="module")
def keywords(parser):
    """The grammar's words. It reads the `time` of `for time` as a name, which the reader then checks."""
    spellings = [terminal.pattern.value for terminal in parser.terminals if terminal.pattern.type == "str"]
    return {"time", *filter(str.isalpha, spellings)}


def parsed(parser, text):
    """The words and numbers of a text, each with its role."""
    roles = {}
    for tree in parser.parse(plain(text)).iter_subtrees():  # children first
        for token in tree.children:
            if isinstance(token, lark.Token) and re.search(r"\w", token):
                roles[token.start_pos, token] = tree.data if tree.data in ("name", "number") else "keyword"
        if tree.data in ("tilt", "tilt_until") and (purpose := tree.children[-1]):
            (token,) = purpose.children
            roles[token.start_pos, token] = "keyword"
    return [(start, str(token), role) for (start, token), role in sorted(roles.items())]


def assert_agrees(parser, text, pieces):
    assert "".join(piece for piece, _ in pieces) == text
    colours = [role for piece, role in pieces for _ in piece]
    expected = [(start, token, {role}) for start, token, role in parsed(parser, text)]
    assert [(start, token, {*colours[start : start + len(token)]}) for start, token, _ in expected] == expected
    for comment in re.finditer("#.*", text):
        assert {*colours[comment.start() : comment.end()]} == {"comment"}


def words_in(patterns):
    """The words that regular expressions spell out, apart from escapes and classes of characters."""
    return {word for pattern in patterns for word in re.findall("[a-z]{2,}", re.sub(r"\\x\w\w|\\.", " ", pattern))}


def test_the_sample_has_every_word_in_every_role(parser, keywords):
    roles = {(token, role) for _, token, role in parsed(parser, WORDS)}
    assert {token for token, role in roles if role == "keyword"} == keywords
    unreserved = {rule.expansion[0].name.lower() for rule in parser.rules if rule.origin.name == "name"} - {"name"}
    assert {token for token, role in roles if role == "name"} >= unreserved > {"rate", "draw"}


def test_pygments_has_the_words_of_the_grammar(keywords):
    rules = [rule for state in ChainLexer.tokens.values() for rule in state if isinstance(rule, tuple)]
    assert words_in(rule[0] for rule in rules) == keywords


def test_textmate_has_the_words_of_the_grammar(keywords):
    rules = json.loads((EXTENSION / "chain.tmLanguage.json").read_text(encoding="utf-8"))["repository"].values()
    assert words_in(rule.get(key, "") for rule in rules for key in ("match", "begin", "end")) == keywords


def test_pygments_agrees_with_the_parser(parser):
    roles = {Keyword: "keyword", Operator.Word: "keyword", Name: "name", Number: "number", Comment: "comment"}
    for text in MODELS:
        tokens = [(token, kind) for _, kind, token in ChainLexer().get_tokens_unprocessed(text)]
        assert [token for token, kind in tokens if kind is Error] == []
        pieces = [(token, next((roles[each] for each in roles if kind in each), None)) for token, kind in tokens]
        assert_agrees(parser, text, pieces)


def test_pygments_goes_on_after_a_mistake():
    tokens = [token for token in ChainLexer().get_tokens("rule a $ b rate 1") if token[1].strip()]
    assert tokens[2:] == [(Error, "$"), (Name, "b"), (Keyword, "rate"), (Number, "1")]


@pytest.mark.skipif(not (EXTENSION / "node_modules").is_dir(), reason="needs `npm install` in grammar/vscode")
def test_textmate_agrees_with_the_parser(parser):
    roles = {
        ("keyword.control", "keyword.operator.wordlike", "storage", "support.type", "constant.language"): "keyword",
        ("source", "entity.name"): "name",
        "constant.numeric": "number",
        "comment": "comment",
    }
    printed = subprocess.check_output(["node", HERE / "scopes.js"], input=json.dumps(MODELS).encode())
    for text, tokens in zip(MODELS, json.loads(printed), strict=True):
        pieces = [
            (token, next((roles[key] for key in roles if scope.startswith(key)), None)) for token, scope in tokens
        ]
        assert_agrees(parser, text, pieces)
