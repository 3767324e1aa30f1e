"""Runs of cosimla: in Python, as a command, and with a cache that has never seen the model."""

import importlib.util
import json
import pkgutil
import shutil
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

from speed_parts.processes import Run, apart, best_of, new_folder, process

COMMAND = [sys.executable, "-m", "cosimla_dsl"]


def byte_compile():
    """As `pip install` does. An editable install under PYTHONDONTWRITEBYTECODE would compile itself in every run."""
    (package,) = importlib.util.find_spec("cosimla_dsl").submodule_search_locations
    process([sys.executable, "-m", "compileall", "-q", package])


def solve(text, *, repeats=1, cache=None, packages=None, **options):
    """The first query's answer, and the best time of some repeats in one process, start-up and compiling aside."""
    return apart(_solve, text, repeats, {"seed": 1, "threads": 1, **options}, cache=cache, packages=packages)


def _solve(text, repeats, options):
    import cosimla_dsl
    import cosimla_dsl.driver  # an import is no part of the time to compile

    def once():
        started = time.perf_counter()
        result = cosimla_dsl.loads(text).solve(**options)
        run = _run_of(result.to_dict())
        return replace(run, preparing=time.perf_counter() - started - run.seconds)

    return best_of(repeats, once)


def command(*arguments, cache=None, packages=None):
    """The first query's answer, and the time of the whole process."""
    whole = process([*COMMAND, *arguments, "--seed", 1, "--json"], cache, packages)
    return replace(_run_of(json.loads(whole.text)), seconds=whole.seconds, mebibytes=whole.mebibytes, cores=whole.cores)


def _run_of(result):
    answer, work = next(iter(result["results"].values())), result["work"]
    margin = (float(answer["high"]) - float(answer["low"])) / 2
    return Run(work["seconds"], float(answer["value"]), margin, work["steps"], work["states"], text=result["estimator"])


def program_of(text, **params):
    """The compiled model and its initial state, for rows that look beneath the public interface."""
    from cosimla_dsl import languages
    from cosimla_dsl.driver import stages
    from cosimla_dsl.errors import Source
    from cosimla_dsl.options import Options

    model = languages.parse(Source("model.chain", text)).check(params, ())
    options = stages.settled(model, Options())
    context = stages.bare_context(model, options)
    return context.program, context.initial


def cold_cache(packages=None):
    """A new cache folder that holds all that does not depend on the model, and nothing else."""
    return shutil.copytree(_common_cache(packages), new_folder() / "cache")


@cache
def _common_cache(packages):
    folder = new_folder()
    apart(_copy_common_entries, folder, packages=packages)
    return folder


def _copy_common_entries(folder):
    from unittest import mock

    import cosimla_dsl
    from cosimla_dsl import store
    from cosimla_dsl.codegen.program import Kernel  # whose home differs between releases

    # Entries are named by hashes, so watch which ones the parsers, templates and hand-written kernels ask for.
    with mock.patch.object(store, "read", wraps=store.read) as read:
        cosimla_dsl.loads("ctmc m state x in 0..1 rule flip rate 1: x = 1 - x query q = mean(x)").emit("numba")
        cosimla_dsl.loads("ctmc module m x : [0..1]; [] x=0 -> 1 : (x'=1); endmodule", prism=True)
        for module in pkgutil.walk_packages(cosimla_dsl.__path__, "cosimla_dsl."):
            if Kernel.__module__ in Path(importlib.util.find_spec(module.name).origin).read_text("utf-8"):
                members = list(vars(importlib.import_module(module.name)).values())
                assert all(member.address for member in members if isinstance(member, Kernel))
    for call in read.call_args_list:
        shutil.copy(store.folder() / call.args[0], folder)
    return Run(0.0)
