"""Commands for each system's shell. The expected texts follow the documented rules of cmd and PowerShell."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from cosimla_dsl import shell

FOR_EVERY_SHELL = [
    "x = mean(n^2 > 3 and n < 9)",
    "a=1,b=[2,3]",
    r"calls=@C:\Zoë's data\a & b.csv:π",
    'P=? [ F<=2 "full" | x > 1 & "up" ]',
    "mean(n % 2)",
    "(a);{b}#!*?",
]


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(shell, "IS_WINDOWS", True)


def test_this_systems_shell_passes_each_word_on_unchanged(tmp_path):
    echo = tmp_path / "echo.py"
    echo.write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    # Only PowerShell's form has the `&`, and `shell=True` starts cmd. The path of Python may ask for that form.
    line = shell.command_line([sys.executable, str(echo), *FOR_EVERY_SHELL]).removeprefix("& ")
    assert json.loads(subprocess.check_output(line, shell=True)) == FOR_EVERY_SHELL


@pytest.mark.parametrize(
    ("word", "written"),
    [
        (r"models\a-1.chain", r"models\a-1.chain"),
        ("ρ=0.5:0.9:5", "ρ=0.5:0.9:5"),
        ("c=1,2", '"c=1,2"'),
        ("@x", '"@x"'),
        ("n^2>1", '"n^2>1"'),
        ("mean(n % 2)", '"mean(n % 2)"'),
        ('P=? [ F "full" ]', '"P=? [ F ""full"" ]"'),
    ],
)
def test_cmd_and_powershell_get_one_command(windows, word, written):
    assert shell.command_line(["cosimlac", word]) == f"cosimlac {written}"


@pytest.mark.parametrize(
    ("words", "line"),
    [
        (["cosimlac", "$(calc).chain"], '& cosimlac "`$(calc).chain"'),
        (["cosimlac", "a`b “c”"], '& cosimlac "a``b `“c`”"'),
        (["cosimlac", "a\nexit"], '& cosimlac "a`nexit"'),
        (["cosimlac", "n%path%2"], '& cosimlac "n%path%2"'),
        (["cosimlac", "a b\\"], '& cosimlac "a b\\"'),
        ([r"C:\Program Files\python.exe", "-m"], r'& "C:\Program Files\python.exe" -m'),
    ],
)
def test_a_command_that_cmd_would_misread_is_for_powershell_alone(windows, words, line):
    assert shell.command_line(words) == line


def test_hints_and_help_have_double_quotes_on_windows(windows, queue_file, cosimlac):
    assert '"NAME = mean(n^2)"' in " ".join(cosimlac("--help").out.split())
    as_cmd_splits = ["--query", "'x", "=", "mean(n)'"]
    assert '--query "busy = mean(n > 0)"' in cosimlac(queue_file, *as_cmd_splits).err
    assert '--query "NAME = …"' in cosimlac(queue_file, "--check", "--query", "query x = mean(n)").err


def test_no_hint_writes_single_quotes_itself():
    """cmd does not know them. `shell.quoted` and `shell.query_option` give each system its own."""
    sources = Path(shell.__file__).parent.rglob("*.py")
    lines = [line for source in sources for line in source.read_text(encoding="utf-8").splitlines()]
    assert [line for line in lines if re.search(r"--[a-z-]+ '[^']*[ =(][^']*'", line)] == []
