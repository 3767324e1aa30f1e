"""--prove as a user meets it: the verdict, the exit status, and the proof in each kind of output."""

import csv
import html
import io

import pytest

import cosimla_dsl
from cosimla_dsl.errors import Source
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.languages import parse

# At the load rho, the queue empties from 5 in 5 / (1 - rho).
QUEUE = """\
ctmc queue
param rho = 0.5
state n in 0.. init 5
rule arrive rate rho: n += 1
rule serve when n > 0 rate 1: n -= 1
query drain = total(1 until n == 0)
"""
EARLY = "early = mean(n at 1)"


@pytest.fixture
def queue(tmp_path):
    path = tmp_path / "queue.chain"
    path.write_text(QUEUE)
    return path


def value_at(text, n):
    """A formula of a proof, read by the language itself."""
    model = parse(Source("queue.chain", QUEUE), "chain", None).check({}, (f"x = mean({text})",))
    return evaluate(model, model.queries[0].value.args[0], (n,))


def test_the_printed_function_has_the_drift_that_is_claimed(cosimlac, queue):
    done = cosimlac(queue, "--prove", "--rtol", 1e-9, "--json")
    proof, drain = done.json["proof"], done.json["results"]["drain"]
    assert (done.status, done.err, proof["stable"], proof["queries"]) == (0, "", True, ["drain"])
    assert drain["kind"] == "exact"
    assert drain["low"] <= 10 <= drain["high"] <= drain["low"] + 2e-8
    assert done.json["work"]["steps"] == 0
    assert value_at(proof["outside"], 1000)
    for n in (n for n in (0, 1, 2, 7, 1000) if value_at(proof["outside"], n)):
        below, here, above = (value_at(proof["function"], each) for each in (max(n - 1, 0), n, n + 1))
        assert 0.5 * (above - here) + (below - here) <= -2


def test_the_proof_is_in_the_text_the_report_and_the_replay(cosimlac, queue, tmp_path):
    record, report = tmp_path / "run.json", tmp_path / "run.html"
    done = cosimlac(queue, "--prove", "--record", record, "--report", report)
    replay = cosimla_dsl.replay(record)
    proof, page = replay.outcome.proof, report.read_text(encoding="utf-8")
    assert replay.verdict == "same"
    for words in f"V = {proof.function}", f"<= -(1 + |f|) wherever {proof.outside}":
        assert words in done.out
        assert html.escape(words) in page
    assert "--prove</pre>" in page


def test_each_point_of_a_sweep_has_its_own_verdict(cosimlac, queue):
    done = cosimlac(queue, "--prove", "--sweep", "rho=0.5,1.5", "--query", EARLY, "--csv")
    rows = list(csv.DictReader(io.StringIO(done.out)))
    assert [(row["rho"], row["value"]) for row in rows if row["kind"] == "proof"] == [("0.5", "true"), ("1.5", "")]
    assert [row["rho"] for row in rows if row["query"] == "early"] == ["0.5", "1.5"]
    assert done.status == 3
    assert "at rho = 1.5: --prove found no proof of stability" in done.err


def test_a_named_estimator_answers_beside_the_proof(cosimlac, queue):
    done = cosimlac(queue, "--prove", "--estimator", "regen", "--paths", 1000, "--seed", 1, "--verbose")
    assert done.status == 0
    assert "proved stable" in done.out
    assert "no bounds are proved for drain" in done.out
    assert "the options ask for the estimator regen" in done.err


def test_a_stable_part_does_not_prove_the_whole():
    result = cosimla_dsl.loads(QUEUE + "state seen in 0..\nrule count rate 1: seen += 1\n").solve(prove=True)
    assert result.proof.stable is None
    assert result.proof.function is None
    assert [part.queries for part in result.proof.parts] == [("drain",)]
    assert result["drain"].low <= 10 <= result["drain"].high


def test_a_finite_chain_needs_no_function():
    result = cosimla_dsl.loads(QUEUE.replace("arrive", "arrive when n < 9")).solve(prove=True)
    assert (result.proof.stable, result.proof.outside) == (True, "false")
    assert "finitely many states" in str(result)


@pytest.mark.parametrize(
    "other", [["--times", "0:1:2"], ["--sensitivity"], ["--minimise", "drain", "--over", "rho=0.1..0.5"], ["--check"]]
)
def test_what_cannot_be_proved_is_refused(cosimlac, queue, other):
    done = cosimlac(queue, "--prove", *other)
    assert done.status == 2
    assert f"--prove and {other[0]} cannot be used together" in done.err


def test_prove_is_true_or_false():
    with pytest.raises(cosimla_dsl.UsageError, match="True or False"):
        cosimla_dsl.loads(QUEUE).solve(prove="no")


def test_a_point_with_no_answer_has_no_proof(cosimlac, queue):
    assert cosimlac(queue, "--prove", "--sweep", "rho=0.5,-1").status == 3


def test_a_total_from_its_target_is_exactly_zero():
    answer = cosimla_dsl.loads(QUEUE).solve(query="none = total(n until n == 5)", prove=True)["none"]
    assert (answer.low, answer.high) == (0, 0)
