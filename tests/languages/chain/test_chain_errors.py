import pickle

import pytest
from dense import checked, refusal

from cosimla_dsl.errors import CosimlaError, Source, Span, UsageError
from cosimla_dsl.languages import split_settings

HEAD = "ctmc m\nparam lambda = 1\nparam mu = [1, 2]\nstate n in 0..3\nstate h in {idle, busy}\n"

# A § marks where the caret belongs. The pattern must be in the message or the hint.
SLIPS = [
    ("rule r rate 1 §n += 1", "expected `:`"),
    ("rule r when n §= 0 rate 1: stay", "`==`"),
    ("rule r when n > 0 §&& n < 2 rate 1: stay", "`and`"),
    ("rule r when n > 0 §|| n < 2 rate 1: stay", "`or`"),
    ("rule r when §!n rate 1: stay", "`not`"),
    ("rule r when n §=< 2 rate 1: stay", "`<=`"),
    ("rule r rate 0§,5: stay", "decimals"),
    ("param p = 0§,5", "decimals"),
    ("param p = 1 §000", "1_000_000"),
    ("param p = 2§lambda", "2 . x"),
    ("param p = 1 + §if true then 1 else 2", "parentheses"),
    ("param p = lambda§²", r"x\^2"),
    ("param p = §1__0", "not a number"),
    ("param p = §1e999", "too large"),
    ("param p = §1e-999", "too small"),
    ("param p = 2 // §arrivals", "comment starts with `#`"),
    ("param p = 2 // per §hour", "comment starts with `#`"),
    ("§Rule r rate 1: stay", "lower case: `rule`"),
    ("rule r §RATE 1: stay", "lower case: `rate`"),
    ("param p = §True", "lower case: `true`"),
    ("§rul r rate 1: stay", "`rule`"),
    ("param §rest = 1", "reserved"),
    ("rule r §if n > 0 rate 1: stay", "`when`"),
    ("rule r rate 1 §when n > 0: stay", "before the rate"),
    ("rule r when n > 0§: stay", "needs a `rate`"),
    ("rule r rate 1: n = 0 §h = idle", "commas"),
    ("rule r rate (1 + n§", "the text ends"),
    ("rule r rate §lamda: stay", "did you mean `lambda`"),
    ("rule r rate §sqr(n): stay", "did you mean `sqrt`"),
    ("rule r rate §mu(1): stay", "not a function"),
    ("rule r rate §mu: stay", "list of 2"),
    ("rule r rate mu[§0]: stay", "indices start at 1"),
    ("rule r for i in 1..2 when n > 0 rate mu[§i + 1]: stay", r"index 3 .*r\[2\]"),
    ("rule r rate mu[§0.5]: stay", "whole"),
    ("rule r rate §n[1]: stay", "no index"),
    ("rule r rate §h: stay", "not numbers"),
    ("rule r when §n rate 1: stay", "expected a condition"),
    ("rule r when §h == 1 rate 1: stay", "cannot compare"),
    ("rule r when §h < busy rate 1: stay", "`==`"),
    ("state g in {on, off} rule r when §g == idle rate 1: stay", "never be equal"),
    ("rule r rate 1: §h = 1", "one of busy, idle"),
    ("rule r rate 1: §lambda = 1", "not a state variable"),
    ("rule r rate 1: n = 1, §n += 1", "twice"),
    ("rule r §prob 1: stay", "`rate`"),
    ("rule r §rate rest: stay", "`rest`"),
    ("rule r rate §flow(r): stay", "not for rules"),
    ("rule r rate §origin(n): stay", "for tilts"),
    ("rule r rate §mean(n): stay", "measure"),
    ("rule r for i in 1..§n rate 1: stay", "cannot depend on the state"),
    ("rule r rate §d draw d ~ poisson(1): n = d", "only updates"),
    ("rule r rate 1 draw §d ~ poison(1): n = d", "`poisson`"),
    ("rule r rate 1 draw §d ~ binomial(1): n = d", r"binomial\(n, p\)"),
    ("rule r rate 1 draw §n ~ poisson(1): stay", "name of its own"),
    ("rule r rate 1: stay rule §r rate 1: stay", "already declared"),
    ("let §idle = 1", "already declared, on line 5"),
    ("§let a = b let b = f(1) let f(x) = a", "`a` needs `b` needs `f` needs `a`"),
    ("let f(x) = x let unused = §f(1, 2)", r"`f\(x\)`"),
    ("let f(x) = §y", "unknown name"),
    ("param p = §n", "constant"),
    ("param p = §0 / 0", "division by zero"),
    ("param p = §[[1], [2, 3]]", "alike"),
    ("param p = §4611686018427387904 * 2", "64-bit"),
    ("state k in 0..5 init §7", "7 .* 0..5"),
    ("state k in §5..1", "empty"),
    ("state k in 0..§2.5", "whole"),
    ("state k[2] in 0..1 init §[1, 0, 0]", "list of 2"),
    ("state k in 0..§inf", "`0..`"),
    ("truncation n < 2 §truncation n < 1", "only one"),
    ("tilt §nothing = 1", "no rule"),
    ("query a = §n", "inside a measure"),
    ("query a = mean(§mean(n))", "inside another measure, it must be compared"),
    ("query a = §2 * distribution(n)", "whole query"),
    ("query a = §mean(n) > 1", "compared"),
    ("query a = §total(n)", "until"),
    ("query a = discounted(n factor §1)", "below 1"),
    ("query a = discounted(n rate §0)", "positive"),
    ("query lambda = mean(n) query a = §lambda", "ambiguous"),
    ("§query a = b query b = a", "cycle"),
]


@pytest.mark.parametrize(("line", "pattern"), SLIPS)
def test_slip(line, pattern):
    with pytest.raises(CosimlaError, match=pattern) as caught:
        checked(HEAD + line.replace("§", ""))
    assert str(caught.value).startswith(f"m.chain:6:{line.index('§') + 1}: error: ")
    assert not isinstance(caught.value, UsageError)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# nothing\n", "empty"),
        ("CTMC m", "lower case"),
        ("ctmc\nstate n in 0..", "needs a name"),
        ("state n in 0..", "starts with `ctmc NAME`"),
        ("ctmc m", "no state"),
        ("// about\nctmc m", "comment starts with `#`"),
        ("dtmc m state n in 0..1 rule a prob 1: stay rule b weight 1: stay", "throughout"),
        ("dtmc m state n in 0..1 rule a for i in 1..2 prob rest: stay", "only one rule"),
    ],
)
def test_a_wrong_outline(text, words):
    assert words in str(refusal(text))


def test_a_list_with_decimal_commas_is_doubted():
    assert "decimals" in checked(HEAD + "param p = [0,5, 0,25]").warnings[0]
    assert not checked(HEAD + "param p = [0,5,0,25] param q = [0, 5]").warnings


@pytest.mark.parametrize(
    ("params", "queries", "words"),
    [
        ({"lamda": 1}, [], "did you mean `lambda`"),
        ({"lambda": "0,5"}, [], "decimals"),
        ({"lambda": "5%"}, [], "0.05"),
        ({"lambda": "nan"}, [], "unknown name"),
        ({"lambda": "0/0"}, [], "division by zero"),
        ({"lambda": float("nan")}, [], "a real can hold"),
        ({"lambda": 10**400}, [], "a real can hold"),
        ({"lambda": None}, [], "NoneType"),
        ({"lambda": "__import__('os')"}, [], "unexpected"),
        ({"mu[3]": 1}, [], "no `mu[3]`"),
        ({}, ["lenght"], "did you mean `length`"),
        ({}, ["a = mean(n"], "the text ends"),
        ({}, ["a = mean(k)"], "unknown name"),
    ],
)
def test_a_wrong_option_is_a_usage_error(params, queries, words):
    error = refusal(HEAD + "query length = mean(n)", params, queries)
    assert isinstance(error, UsageError)
    assert words in str(error)


def test_settings_are_split_outside_brackets():
    assert split_settings("a=1, b = [2,3],c=max(1,2),") == {"a": "1", "b": "[2,3]", "c": "max(1,2)"}
    with pytest.raises(UsageError, match="decimals"):
        split_settings("p=0,5")
    with pytest.raises(UsageError, match="NAME=VALUE"):
        split_settings("p")


def rendered(line):
    start = line.index("§")
    return str(CosimlaError("no", Span(Source("f", f"first\n{line}\nlast"), 6 + start, 7 + start))).split("\n")


@pytest.mark.parametrize(("line", "column"), [("a §", 2), ("\ta\t§", 9), ("待ち §", 5), ("e\u0301 §", 2)])
def test_the_caret_is_under_the_place(line, column):
    assert rendered(line)[2] == " " * (2 + column) + "^"


def test_a_long_line_is_cut_around_the_place():
    head, quoted, caret = rendered("x" * 5000 + "§" + "y" * 5000)
    assert head == "f:2:5001: error: no"
    assert len(quoted) < 200
    assert quoted.index("§") == caret.index("^")


def test_the_terminal_gets_no_control_characters():
    assert "".join(rendered("\x1b[2J\x07\u202e § \x9b")).isprintable()


def test_an_error_can_cross_to_another_process():
    error = refusal(HEAD + "rule r rate mu[0]: stay")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)
