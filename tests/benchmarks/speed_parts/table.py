"""Rows, the checks of their answers, and Markdown."""

import os
import platform
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from speed_parts.processes import FailedRunError, Run

_HEADINGS = ("what", "ours", "baseline", "ratio", "target", "met", "cores used", "peak MiB")


@dataclass(frozen=True)
class Target:
    text: str
    met: bool | None = None  # None for a row that only informs
    ratio: str = ""


@dataclass(frozen=True)
class Row:
    what: str
    ours: str
    baseline: str
    target: Target
    runs: tuple[Run, ...] = ()
    faults: tuple[str, ...] = ()


def faster(ratio, least=None, *, lower_bound=False):
    shown = f"{'over ' if lower_bound else ''}{number(ratio)}× as fast"
    if least is None:
        return Target("", None, shown)
    if lower_bound and ratio < least:
        return Target(f"≥ {number(least)}; undecided, raise --peer-limit", False, shown)
    return Target(f"≥ {number(least)}", ratio >= least, shown)


def costlier(ratio, most=None):
    shown = f"{number(ratio)}× as much"
    return Target("", None, shown) if most is None else Target(f"≤ {most}", ratio <= most, shown)


def number(value):
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


def seconds(run):
    return f"over {number(run.seconds)} s (stopped)" if run.stopped else f"{number(run.seconds)} s"


def step_rate(run):
    return f"{number(run.step_rate / 1e6)} M steps/s"


def step_costs(what, first, second, faults, most=None):
    """A row for two results of `further_steps`. A difference of times that is not positive measures nothing."""
    costs = [1e9 * run.seconds / run.steps for run in (first, second)]
    target = costlier(costs[0] / costs[1], most) if min(costs) > 0 else Target("too short to tell", False)
    return Row(what, *(f"{number(cost)} ns" for cost in costs), target, (first, second), faults)


def check(truth, *runs, rtol=None):
    """What is wrong with these answers. Each is held to `rtol`, or else to five of its own standard errors."""
    faults = []
    for run in runs:
        if run.stopped:
            continue
        allowed = rtol * abs(truth) if rtol else 5 * run.margin / 1.96 + 1e-10 * abs(truth)
        if not abs(run.value - truth) <= allowed < abs(truth):
            faults.append(f"{run.value:.12g} for {truth:.12g}, with {allowed:.2g} allowed")
    return tuple(faults)


def show(comparisons, settings):
    """Print each row as it comes. Return whether every run ended with a right answer."""
    _print_cells(_HEADINGS)
    _print_cells(["---"] * len(_HEADINGS))
    sound = True
    for comparison in comparisons:
        for row in _rows(comparison, settings):
            verdict = {True: "yes", False: "**no**", None: ""}[row.target.met]
            if row.faults:
                verdict, sound = f"**wrong**: {'; '.join(row.faults)}", False
            memory = " / ".join(f"{run.mebibytes:,.0f}" for run in row.runs)
            cores = " / ".join(f"{run.cores:.1f}" for run in row.runs)
            figures = row.ours, row.baseline, row.target.ratio, row.target.text
            _print_cells((row.what, *figures, verdict, cores, memory))
    return sound


def _rows(comparison, settings):
    try:
        yield from comparison(settings)
    except (FailedRunError, FileNotFoundError) as failure:
        yield Row(comparison.__name__.replace("_", " "), "", "", Target(""), faults=(str(failure),))


def _print_cells(cells):
    print("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |", flush=True)


def machine():
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    vectors = [flag for flag in ("avx512f", "avx2") if flag in facts.get("flags", "").split()][:1]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    hardware = [facts.get("model name", platform.machine()), *vectors, f"{os.cpu_count()} cores", f"{memory:.0f} GiB"]
    packages = map(_version, ("cosimla-dsl", "numpy", "scipy", "numba", "rebop", "ciw", "stormpy"))
    return f"{', '.join(hardware)}; {platform.system()}, Python {platform.python_version()}, {', '.join(packages)}"


def _version(package):
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"
