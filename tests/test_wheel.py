import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def python(*arguments, **settings):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_an_installed_wheel_solves_a_model_outside_the_checkout(queue_file, tmp_path):
    pytest.importorskip("build")
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)  # the wheel is made from the source archive
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert python("-c", "import cosimla_dsl; print(cosimla_dsl.__file__)", **away).startswith(str(site))
    assert (site / "cosimla_dsl" / "py.typed").is_file()
    options = ["--paths", 5000, "--seed", 1, "--json", "--report", "page.html"]
    length = json.loads(python(site / "bin" / "cosimlac", queue_file, *options, **away))["results"]["length"]
    assert abs(length["value"] - 4) < 4.5 * length["stderr"] < 0.3
    assert '<span class="kd">rule</span>' in (tmp_path / "page.html").read_text(encoding="utf-8")
    # Pygments finds the lexer through its entry point, by the file's ending.
    assert '<span class="k">rate</span>' in python("-m", "pygments", "-f", "html", queue_file, **away)
    grammars = {path.name for path in (site / "cosimla_dsl" / "grammar").iterdir()}
    assert grammars == {path.name for path in (ROOT / "grammar").glob("*.lark")}
    with tarfile.open(*tmp_path.glob("*.tar.gz")) as archive:
        assert [name for name in archive.getnames() if "node_modules" in name or name.endswith(".vsix")] == []
