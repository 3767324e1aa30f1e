"""`%%chain` in a real IPython shell."""

import json
import subprocess
import sys

import pytest

import cosimla_dsl

interactiveshell = pytest.importorskip("IPython.core.interactiveshell")

# It is up for a share 3 / (3 + fail) of the time.
MACHINE = """\
ctmc machine
param fail = 1
state mode in {up, down}
rule wear when mode == up rate fail: mode = down
rule mend when mode == down rate 3: mode = up
query working = mean(mode == up)
"""


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    from traitlets.config import Config

    main = sys.modules["__main__"]
    config = Config({"HistoryManager": {"enabled": False}})
    shell = interactiveshell.InteractiveShell.instance(
        config=config, ipython_dir=str(tmp_path_factory.mktemp("ipython"))
    )
    sys.modules["__main__"] = main  # the shell puts the user's namespace there
    shell.run_cell("%load_ext cosimla_dsl").raise_error()
    yield shell
    shell.clear_instance()


@pytest.fixture
def run(shell, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def cell(line, model=MACHINE):
        return shell.run_cell(f"%%chain {line}\n{model}"), *capsys.readouterr()

    return cell


def test_the_value_is_a_result_that_shows_once_as_a_table(run, shell):
    done, out, err = run("""--set fail=2 --query 'off = mean(mode == down)' --query "working" """)
    assert [done.result[name].value for name in ("working", "off")] == pytest.approx([0.6, 0.4])
    assert (out.count("working"), err) == (1, "")
    shown, _ = shell.display_formatter.format(done.result)
    assert shown["text/plain"] == str(done.result)
    assert "<table" in shown["text/html"]


def test_a_sweep_says_why_a_point_failed(run):
    done, _, err = run("--sweep fail=1,-1,3")
    assert done.result.curve("working").value[::2] == pytest.approx([0.75, 0.5])
    assert "no answer at fail = -1:\ncell.chain:5:" in err


def test_a_record_of_a_cell_can_be_replayed(run):
    run("--record run.json")
    assert cosimla_dsl.replay("run.json").agrees


def test_json_is_all_that_is_printed(run):
    done, out, _ = run("--json")
    assert done.result is None
    assert json.loads(out)["results"]["working"]["value"] == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("line", "printed"),
    [("--check", "ok\n"), ("--emit chain --set fail=7", "fail = 7"), ("--help", "--rtol"), ("--version", "cosimlac")],
)
def test_options_that_only_print(run, line, printed):
    done, out, _ = run(line)
    assert (done.success, done.result) == (True, None)
    assert printed in out


def test_a_warning_is_shown(run):
    _, _, err = run("--check", "ctmc c\nstate n in -1..1\nrule r rate 1: n =- 1\nquery q = mean(n)")
    assert err.startswith("warning: cell.chain:4:")


def test_a_mistake_has_the_line_of_the_cell_and_no_traceback(run):
    done, out, err = run("", MACHINE.replace("rate fail", "rate fial"))
    assert isinstance(done.error_in_exec, cosimla_dsl.CosimlaError)
    place, quoted, _, hint = (out + err).splitlines()
    assert place.startswith("cell.chain:5:32: error:")
    assert (quoted.strip(), hint) == ("rule wear when mode == up rate fial: mode = down", "hint: did you mean `fail`?")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--sed 1", "there is no option --sed"),
        ("--seed", "%chain --help lists the options"),
        ("--query 'q = mean(1)", "a quote is not closed"),
        ("other.chain", "unexpected argument 'other.chain'"),
        ("--replay=run.json", "does not take --replay"),
        ("--lsp", "does not take --lsp"),
        ("--seed {number}", "{number}"),
        ("--seed $number", "$number"),
        (r"--record no\where/run.json", r"no\where"),
    ],
)
def test_a_wrong_line_fails_only_its_cell(run, shell, line, message):
    shell.user_ns["number"] = 1
    done, out, _ = run(line)
    assert isinstance(done.error_in_exec, cosimla_dsl.CosimlaError)
    assert out.startswith("error: ")
    assert message in out


def test_the_line_magic_only_gives_help(shell, capsys):
    assert shell.run_cell("%chain --help").success
    assert not shell.run_cell("%chain --seed 1").success
    out = capsys.readouterr().out
    assert "--rtol" in out
    assert "error: there is no model" in out


def test_importing_the_package_loads_nothing_else():
    code = "import sys, cosimla_dsl; print(*(m for m in sys.modules if m.startswith(('cosimla', 'IPython', 'pygm'))))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "cosimla_dsl\n"
