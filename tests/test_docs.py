"""Run every command and snippet of the README and docs/.

A page runs from top to bottom, in a fresh folder with a copy of examples/. A block's language says what happens:

    sh                  bash runs it. A benchmark is only asked for its --help, and .ci/run does the set-up commands.
    bat                 `.ci/run --windows` runs those of the README.
    python              It runs after the page's earlier Python blocks.
    ipython             A cell of a notebook. One IPython runs the page's cells in turn.
    chain, prism        A whole model, which is solved. With a file name after the language, it is saved too; and if a
                        command on the page names that file, it is left to that command to solve it.
    props               Saved under the file name after the language.
    any other           Not run.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^ *```(\w*) *(\S*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)

LANGUAGES = ("sh", "bat", "python", "ipython", "chain", "prism", "props", "lua", "json", "text", "math")


def run_notebook(cells):
    """In a process of its own, since IPython changes the interpreter that it runs in."""
    script = f"for cell in {cells!r}: get_ipython().run_cell(cell, store_history=True).raise_error()"
    command = [sys.executable, "-m", "IPython", f"--ipython-dir={Path.cwd()}", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def anchors(page):
    """The anchors of a page's headings, as GitHub spells them."""
    headings = re.findall(r"^#+ (.*)$", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def shell_script(block):
    for line in block.replace("\\\n", " ").splitlines():
        if benchmark := re.search(r"tests/benchmarks/\S+\.py", line):
            yield f"python '{ROOT / benchmark[0]}' --help"
        elif line.startswith("python3 -m venv"):
            yield from re.findall(r"\.venv/bin/(cosimlac .*)", line)
        else:
            yield line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path, monkeypatch, cosimlac):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace = {"__name__": "__main__"}
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for language, name, block in blocks:
        assert language in LANGUAGES, block
        if language == "sh":
            script = "\n".join(shell_script(block))
            done = subprocess.run(["bash", "-eo", "pipefail", "-c", script], capture_output=True, text=True)
            assert done.returncode == 0, f"{block}\n{done.stderr}"
        elif language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif language in ("chain", "prism", "props"):
            path = Path(name or f"model.{language}")
            path.write_text(block, encoding="utf-8")
            # A PRISM model has its properties elsewhere, so the commands after it solve it.
            is_solved_later = name and any(kind == "sh" and name in text for kind, _, text in blocks)
            if language == "chain" and not is_solved_later:
                done = cosimlac(path, "--seed", 1)
                assert done.status == 0, f"{block}\n{done.err}"
    if cells := [block for language, _, block in blocks if language == "ipython"]:
        run_notebook(cells)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []


def test_the_architecture_names_only_files_that_exist():
    text = (ROOT / "docs/how-it-works/architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`(\w+/[\w./]*)`", text)
    assert paths
    assert [path for path in paths if not ((ROOT / path).exists() or (ROOT / "cosimla_dsl" / path).exists())] == []
