"""Speed against an earlier release, C, rebop, Ciw, Storm and dense NumPy, and how time and memory grow.

Prints a Markdown table for each section. Every answer is checked. Exits with 1 if one is wrong or a run fails, but not
for a missed target. Needs the `peers` extra and a C compiler. Runs are on one thread unless their section or row says
otherwise, and both sides of a ratio get the same number of them. The last two columns give ours, then the baseline's,
for the whole process; "cores used" is its CPU seconds over its wall seconds.
"""

import argparse
import os
import sys
import time
from pathlib import Path

from speed_parts import (
    auto,
    clocks,
    deadlines,
    everyday,
    finite,
    growth,
    infinite,
    large,
    moments,
    networks,
    ours,
    paper,
    release,
    sampler,
    schedules,
    startup,
    table,
)

SECTIONS = {
    "everyday": everyday,
    "auto": auto,
    "moments": moments,
    "sampler": sampler,
    "paper": paper,
    "finite": finite,
    "deadlines": deadlines,
    "networks": networks,
    "clocks": clocks,
    "schedules": schedules,
    "infinite": infinite,
    "large": large,
    "growth": growth,
    "startup": startup,
}


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the benchmark; ratios mean nothing")
    parser.add_argument("--prism", type=Path, metavar="FOLDER", help=f"holds {finite.FILES}")
    parser.add_argument("--peer-limit", type=float, default=120, metavar="SECONDS", help="stop a peer (default: 120)")
    parser.add_argument("--storm-default", action="store_true", help="in `finite`, also time Storm's slow default")
    parser.add_argument("--solve-references", action="store_true", help="in `finite`, compute the true values anew")
    parser.add_argument(
        "--release",
        type=Path,
        metavar="FOLDER",
        help=f"holds the package of {release.COMMIT}, as `pip install --target` leaves it (default: install it)",
    )
    settings = parser.parse_args()
    if unknown := [name for name in settings.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if settings.prism and (missing := finite.missing_files(settings)):
        parser.error(f"{settings.prism} lacks {', '.join(missing)}")
    if settings.release and not (settings.release / "cosimla_dsl" / "__init__.py").is_file():
        parser.error(f"{settings.release} lacks the package cosimla_dsl")
    if not 0 < settings.peer_limit < 1e6:
        parser.error("--peer-limit must be a positive number of seconds")
    return settings


def main():
    settings = arguments()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    ours.byte_compile()
    print(table.machine(), flush=True)
    if settings.quick:
        print("\nQuick run: the sizes are tiny, so the ratios mean nothing.")
    sound = True
    for name in settings.sections or SECTIONS:
        section, started = SECTIONS[name], time.perf_counter()
        print(f"\n## {name}\n\n{section.__doc__.strip()}\n")
        sound &= table.show(section.COMPARISONS, settings)
        print(f"\nThis section took {time.perf_counter() - started:.0f} s.", flush=True)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
