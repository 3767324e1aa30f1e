"""Models whose stability is known, and a test of a proof's drift by the interpreter."""

import math
import random
from fractions import Fraction

from cosimla_dsl import ir, languages
from cosimla_dsl.errors import Source
from cosimla_dsl.ir.interpret import evaluate, transitions


def queue(arrive, serve="1", query="n"):
    return f"""ctmc m; state n in 0..; rule arrive rate {arrive}: n += 1; rule serve when n > 0 rate {serve}: n -= 1
    query f = mean({query})"""


def tandem(arrive, back=0.0, query="a + b"):
    return f"""ctmc m; state a, b in 0..; rule arrive rate {arrive}: a += 1
    rule move when a > 0 rate 1: a -= 1, b += 1; rule depart when b > 0 rate 1.1 * (1 - {back}): b -= 1
    rule back when b > 0 rate 1.1 * {back}: b -= 1, a += 1; query f = mean({query})"""


def shorter_queue(arrive, test="a <= b"):
    return f"""ctmc m; state a, b in 0..; rule join_a when {test} rate {arrive}: a += 1
    rule join_b when not ({test}) rate {arrive}: b += 1; rule serve_a when a > 0 rate 1: a -= 1
    rule serve_b when b > 0 rate 1: b -= 1; query f = mean(a + b)"""


def retrial(arrive):
    return f"""ctmc m; state busy in bool; state n in 0..; rule take when not busy rate {arrive}: busy = true
    rule defer when busy rate {arrive}: n += 1; rule finish when busy rate 1: busy = false
    rule retry when not busy rate n: busy = true, n -= 1; query f = mean(n)"""


def slots(law, update="max(n - 1, 0) + d"):
    return f"dtmc m; state n in 0..; rule slot prob 1 draw d ~ {law}: n = {update}; query f = mean(n)"


def priority(arrive):
    return f"""ctmc m; state a, b in 0..; rule high rate 0.5: a += 1; rule low rate {arrive}: b += 1
    rule first when a > 0 rate 1: a -= 1; rule second when a == 0 and b > 0 rate 2: b -= 1; query f = mean(b)"""


def polling(arrive):
    return f"""ctmc m; state q[2] in 0..; state here in 1..2; rule come for i in 1..2 rate {arrive}: q[i] += 1
    rule serve when q[here] > 0 rate 1: q[here] -= 1; rule walk when q[here] == 0 rate 2: here = 3 - here
    query f = mean(sum(q))"""


def batches(arrive):
    return f"""ctmc m; state n in 0..; rule arrive rate {arrive} draw k ~ geometric(0.25): n += k + 1
    rule serve rate 1: n -= min(n, 2); query f = mean(n)"""


def breakdowns(arrive):
    return f"""ctmc m; state n in 0..; state server in {{up, down}}; rule arrive rate {arrive}: n += 1
    rule serve when server == up and n > 0 rate 1: n -= 1; rule fail when server == up rate 0.1: server = down
    rule mend when server == down rate 0.4: server = up; query f = mean(n)"""


def weighted(up):
    return f"""dtmc m; state n in 0..; rule up weight {up}: n += 1; rule down when n > 0 weight 3: n -= 1
    query f = mean(n + flow(up))"""


def signed(pull):
    return f"""ctmc m; state x in .. init 0; rule up rate if x < 0 then {pull} else 1: x += 1
    rule down rate if x > 0 then 2 else 1: x -= 1; query f = mean(x)"""


def sharing(arrive):
    return f"""ctmc m; state a, b in 0..; rule come_a rate 0.3: a += 1; rule come_b rate {arrive}: b += 1
    rule go_a when a > 0 rate a / (a + b): a -= 1; rule go_b when b > 0 rate b / (a + b): b -= 1
    query f = mean(a + b)"""


STABLE = {
    "queue": queue(0.9),
    "heavy traffic": queue(0.999),
    "fourth moment": queue(0.5, query="n^4"),
    "call centre": queue(24, "min(n, 100) / 4 + max(n - 100, 0) / 2", "flow(serve)"),
    "far step": queue(0.5, "if n > 987654321 then 0.6 else 1"),
    "saturating": queue(0.5, "n / (3 + n)"),
    "discouraged": queue("5 / (n + 1)"),
    "far rescue": queue(2, "if n > 987654321 then 3 else 1"),
    "slow": queue(1e-10, 2e-10),
    "fast": queue(1e9, 2e9),
    "logistic": queue("2 * n + 1", "n + n * n / 100"),
    "fading": queue("3 * exp(-n / 10)"),
    "processor sharing": sharing(0.6),
    "wavy": queue("0.5 + 0.3 * sin(n)"),
    "tandem": tandem(0.8, query="a^2"),
    "tail": tandem(0.8, query="a >= 100"),
    "feedback": tandem(0.69, 0.3),
    "shorter queue": shorter_queue(1.6),
    "shorter wait": shorter_queue(1.6, "(a + 1) / 3 <= (b + 1) / 7"),
    "retrial": retrial(0.6),
    "poisson slots": slots("poisson(0.8)"),
    "binomial slots": slots("binomial(3, 0.3)", "max(n + d - 1, 0)"),
    "priority": priority(0.9),
    "polling": polling(0.4),
    "batches": batches(0.45),
    "breakdowns": breakdowns(0.79),
    "weights": weighted(2),
    "signed": signed(2),
    "halving": "ctmc m; state n in 0..; rule up rate 3: n += 1; rule halve rate 1: n = n // 2; query f = mean(n)",
    "dimers": """ctmc m; state n in 0..; rule make rate 10: n += 1; rule pair rate n * (n - 1) / 2: n -= 2
    query f = mean(n)""",
    "gene": """ctmc m; state on in bool; state m, p in 0..; rule wake when not on rate 0.1: on = true
    rule sleep when on rate 0.2: on = false; rule transcribe when on rate 10: m += 1; rule decay rate m: m -= 1
    rule translate rate 2 * m: p += 1; rule degrade rate 0.2 * p: p -= 1; query f = mean(p)""",
    "toggle": """ctmc m; state u, v in 0..; rule make_u rate 40 / (1 + (v / 10)^2): u += 1
    rule make_v rate 40 * u^2 / (9 + u^2) + 1: v += 1; rule lose_u rate u: u -= 1; rule lose_v rate v: v -= 1
    query f = mean(u)""",
    "eight stations": """ctmc m; state q[8] in 0..; rule arrive rate 0.6: q[1] += 1
    rule pass for i in 1..7 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
    rule leave when q[8] > 0 rate 1: q[8] -= 1; query f = mean(sum(q))""",
}
UNSTABLE = {
    "load 1": queue(1),
    "load 1, but for rounding": queue(0.3, "0.1 + 0.2"),
    "far cliff": queue(0.5, "if n > 987654321 then 0.4 else 1"),
    "saturating": queue(1, "n / (3 + n)"),
    "processor sharing": sharing(0.7),
    "explosive": queue("2 * n^2 + 1", "n^2"),
    "feedback": tandem(0.7000001, 0.3),
    "shorter queue": shorter_queue(2),
    "retrial": retrial(1),
    "slots": slots("poisson(1)"),
    "priority": priority(1),
    "polling": polling(0.5),
    "batches": batches(0.5),
    "breakdowns": breakdowns(0.8),
    "weights": weighted(3),
    "signed": signed(1),
}


def read(text):
    """The model, and the reward of each of its queries. A `;` ends a line."""
    model = languages.parse(Source("test.chain", text.replace(";", "\n"))).check({}, ())
    return model, [ir.measures_in(query.value)[0].args[0] for query in model.queries]


def exact_value(model, node, state):
    """The value of a proof's function in fractions, since far out its differences are lost in doubles."""
    match node:
        case ir.Const():
            return Fraction(repr(node.value))
        case ir.Call(op=ir.Op.ADD | ir.Op.MUL):
            return (sum if node.op is ir.Op.ADD else math.prod)(exact_value(model, arg, state) for arg in node.args)
        case ir.Call(op=ir.Op.IF):
            return exact_value(model, node.args[1 if evaluate(model, node.args[0], state) else 2], state)
    return state[node.index]


def random_state(box, source):
    """A state in which each unbounded variable has its own scale, up to a billion, or is near another."""
    state = []
    for low, high in box:
        if high - low < math.inf:
            state.append(source.randint(low, high))
            continue
        near = abs(source.choice(state)) if state and source.random() < 0.2 else 0
        size = near + int(10 ** source.uniform(0, source.choice([0.5, 2, 4, 9.4]))) - 1
        state.append(min(max(size * (source.choice([1, -1]) if low < 0 else 1), low), high))
    return state


def confirm(model, proof, states):
    """Assert what the proof claims at this many random states outside C, and at those of C that come up meanwhile."""
    source = random.Random(0)
    while states:
        state = random_state(proof.box, source)
        here = exact_value(model, proof.function, state)
        assert here >= 0, state
        if not evaluate(model, proof.outside, state):
            assert all(low <= value <= high for value, (low, high) in zip(state, proof.core, strict=True)), state
            continue
        moves = transitions(model, state)
        drift = sum(Fraction(w) * (exact_value(model, proof.function, target) - here) for _, target, w in moves)
        drift /= 1 if model.continuous else sum(weight for _, _, weight in moves)
        needed = 1 + max((abs(evaluate(model, f, state)) for f in proof.rewards), default=0)
        assert drift <= -needed * (1 - 1e-9), state  # the interpreter's rates are rounded
        states -= 1
