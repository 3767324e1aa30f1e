import json
from pathlib import Path

import pytest

import cosimla_dsl


@pytest.fixture
def record_file(queue_file, cosimlac):
    path = queue_file.with_name("run.json")
    queries = ["--query", "length", "--query", "law = distribution(n)"]
    assert cosimlac(queue_file, "--set", "rho=2/3", *queries, "--paths", 500, "--record", path).status == 0
    queue_file.unlink()
    return path


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def test_a_replay_needs_nothing_else_and_has_the_same_digits(record_file, cosimlac):
    done = cosimlac("--replay", record_file, "--threads", 1, "--json")
    assert done.status == 0
    assert "the digits are the same" in done.err
    assert done.json["results"] == json.loads(record_file.read_text())["results"]["results"]


def test_a_sweep_with_a_failed_point_replays(queue_model, tmp_path):
    sweep = queue_model.sweep({"rho": [0.5, -1, "1 - 0.4"]}, paths=100)
    cosimla_dsl.save_record(sweep, tmp_path / "run.json")
    replay = cosimla_dsl.replay(tmp_path / "run.json")
    assert (replay.verdict, len(replay.outcome)) == ("same", 3)


def test_other_digits_from_another_version_agree_within_the_intervals(record_file, cosimlac):
    def age(content):
        content["versions"]["numpy"] = "1.0"
        length = content["results"]["results"]["length"]
        length.update({end: length[end] + length["stderr"] for end in ("value", "low", "high")})

    edit(record_file, age)
    done = cosimlac("--replay", record_file)
    assert done.status == 0
    assert "agree with the record within the intervals\n  numpy was 1.0" in done.out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda results: results["length"].update(value=9, low=8, high=10), "length was 9"),
        (lambda results: results["law"]["probabilities"].reverse(), "law has moved"),
        (lambda results: results["law"].update(values=list(range(20, 31))), "law has moved"),
        (lambda results: results.update(other=results["length"]), "other is answered only in the record"),
    ],
)
def test_results_that_do_not_agree_fail(record_file, cosimlac, change, message):
    edit(record_file, lambda content: change(content["results"]["results"]))
    done = cosimlac("--replay", record_file)
    assert done.status == 1
    assert "do not agree" in done.out
    assert message in done.out


def test_a_record_of_the_first_format_still_replays():
    replay = cosimla_dsl.replay(Path(__file__).with_name("record_v1.json"))
    assert replay.agrees, replay
    assert len(replay.outcome.results) == 2


def test_a_record_of_the_second_release_still_replays():
    """It is an M/G/1 queue with a clock, a long-run query and two deadlines."""
    replay = cosimla_dsl.replay(Path(__file__).with_name("record_0_2_0.json"))
    assert replay.agrees, replay
    assert list(replay.outcome) == ["length", "arrived", "busy"]
    # Other digits are put down to the version, and not to an edited record.
    assert f"cosimla-dsl was 0.2.0, and is {cosimla_dsl.__version__}" in replay.changes


def test_a_prism_model_is_recorded_in_the_first_format(tmp_path):
    text = "ctmc module m x : [0..1]; [] x=0 -> 1 : (x'=1); [] x=1 -> 3 : (x'=0); endmodule"
    cosimla_dsl.save_record(cosimla_dsl.loads(text, prism=True, props='"up": S=? [ x=1 ]').solve(), tmp_path / "r")
    content = json.loads((tmp_path / "r").read_text())
    assert content["format"] == 1
    assert content["prism"] is True
    assert cosimla_dsl.replay(tmp_path / "r").outcome["up"].value == pytest.approx(1 / 4)


def test_a_newer_format_asks_for_an_upgrade(record_file, cosimlac):
    edit(record_file, lambda content: content.update(format=2, model=None))
    done = cosimlac("--replay", record_file)
    assert done.status == 1
    assert "format 2, which is newer" in done.err


def test_any_damaged_field_gets_a_clear_error(record_file):
    whole = record_file.read_text()
    length = ["results", "results", "length"]
    places = [[name] for name in json.loads(whole)]
    places += [["model", "text"], ["options", "seed"], ["options", "paths"], length, [*length, "value"]]
    for *parents, name in places:
        content = holder = json.loads(whole)
        for parent in parents:
            holder = holder[parent]
        holder[name] = [[None]]
        record_file.write_text(json.dumps(content))
        with pytest.raises(cosimla_dsl.CosimlaError, match=r"is damaged|is not a record"):
            cosimla_dsl.replay(record_file)
    for remains in (whole[:200].encode(), b"", b"\xff\x00\x9c", b"[" * 100_000, b"[]"):
        record_file.write_bytes(remains)
        with pytest.raises(cosimla_dsl.CosimlaError, match="is not a record"):
            cosimla_dsl.replay(record_file)


def test_a_replay_skips_the_points_that_were_never_finished(tmp_path, cosimlac):
    def interrupt(phase, fraction):
        if phase.startswith("2 of"):
            raise KeyboardInterrupt

    model = cosimla_dsl.loads("ctmc m param p = 1 state n in 0..1 rule flip rate p: n = 1 - n query x = mean(n)")
    cosimla_dsl.save_record(model.sweep({"p": "1:5:5"}, threads=1, progress=interrupt), tmp_path / "run.json")
    done = cosimlac("--replay", tmp_path / "run.json")
    assert done.status == 0
    assert "2 points: solved all" in done.out
    assert "skipped 3 points" in done.out
    assert "the digits are the same" in done.out
