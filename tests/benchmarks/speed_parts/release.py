"""The two sides of a comparison with a release. Each has its own cache and byte-compiled sources."""

import sys
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from speed_parts import ours
from speed_parts.processes import FailedRunError, new_folder, process

COMMIT = "d7a73d3"
REPOSITORY = Path(__file__).resolve().parents[3]


@dataclass(frozen=True)
class Side:
    packages: Path  # the folder that holds cosimla_dsl; it is all of this side's PYTHONPATH
    cache: Path

    def solve(self, text, **options):
        return ours.solve(text, cache=self.cache, packages=self.packages, **options)

    def command(self, *arguments):
        """A whole process. A model that this side has run before is not compiled again."""
        return ours.command(*arguments, cache=self.cache, packages=self.packages)

    def cold_cache(self):
        """A new cache folder with this side's own kernels, and no model's."""
        return ours.cold_cache(self.packages)

    def very_first_run(self, path):
        return ours.command(path, cache=new_folder(), packages=self.packages)


def sides(settings):
    """Ours, and the release's."""
    return _sides(settings.release)


@cache
def _sides(installed):
    mine, theirs = Path(find_spec("cosimla_dsl").origin).resolve().parents[1], (installed or _install()).resolve()
    if mine == theirs:
        raise FailedRunError(f"both sides would run the package in {mine}")
    return _side(mine), _side(theirs)


def _side(packages):
    package = packages / "cosimla_dsl"
    process([sys.executable, "-m", "compileall", "-q", package])
    where = process([sys.executable, "-c", "import cosimla_dsl; print(cosimla_dsl.__file__)"], packages=packages)
    if (found := Path(where.text.strip()).parent) != package:
        raise FailedRunError(f"Python imports {found}, not {package}")
    return Side(packages, new_folder())


def _install():
    folder, source = new_folder(), f"git+{REPOSITORY.as_uri()}@{COMMIT}"
    process([sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, source])
    return folder
