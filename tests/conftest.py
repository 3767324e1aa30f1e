import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

# Mean length rho / (1 - rho); idle with probability 1 - rho.
QUEUE = """\
ctmc queue
param rho = 0.8
param M = 10
state n in 0..
rule arrive rate rho: n += 1
rule depart when n > 0 rate 1: n -= 1
truncation n <= M
query length = mean(n)
query idle = mean(n == 0)
"""


def pytest_configure(config):
    """One fresh cache for the whole run. Parallel workers and subprocesses inherit it."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # else each subprocess spends most of a second on our modules
    if not os.environ.get("COSIMLA_CACHE"):
        folder = os.environ["COSIMLA_CACHE"] = tempfile.mkdtemp(prefix="cosimla-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


@pytest.fixture
def cosimlac(capsys, monkeypatch):
    """Run the command in this process."""
    from cosimla_dsl.cli import run

    monkeypatch.setenv("COSIMLA_DEBUG", "1")

    def call(*arguments):
        capsys.readouterr()
        return Finished(run([str(argument) for argument in arguments]), *capsys.readouterr())

    return call


@pytest.fixture
def without_moments(monkeypatch):
    """Keep the moment equations out of a test of another method, whose model they would answer at once."""
    monkeypatch.setattr("cosimla_dsl.methods.selection.closed._FEW_STATES", float("inf"))


@pytest.fixture
def queue_file(tmp_path) -> Path:
    path = tmp_path / "queue.chain"
    path.write_text(QUEUE)
    return path


@pytest.fixture
def queue_model(queue_file):
    from cosimla_dsl import load

    return load(queue_file)
