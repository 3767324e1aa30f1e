"""How long the language server takes to answer, over its protocol, as the examples are typed."""

import argparse
import statistics
import sys
import time
from collections import defaultdict
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "tests" / "editor"))
from client import Client  # noqa: E402

STAGES = 10  # each example is sent at this many stages of being typed, the last of them whole


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    started = time.perf_counter()
    client = Client()
    server = psutil.Process(client.process.pid)
    print(f"start-up: {time.perf_counter() - started:.2f} s, {sum(server.cpu_times()[:2]):.2f} s of CPU")
    times = defaultdict(list)

    def measure(what, action, *arguments):
        wall, cpu = time.perf_counter(), sum(server.cpu_times()[:2])
        action(*arguments)
        times[what].append((time.perf_counter() - wall, sum(server.cpu_times()[:2]) - cpu))

    for path in sorted((ROOT / "examples").glob("*.chain")):
        whole = path.read_text(encoding="utf-8")
        for stage in range(STAGES, 0, -1):
            text = whole[: len(whole) * stage // STAGES].rstrip()
            measure("diagnostics", client.type, text)
            for what in ("hover", "definition", "completion", "documentSymbol"):
                measure(what, client.ask, what, text.count("\n"), 7)
    client.leave()
    print("| answer | median, ms | worst, ms | mean CPU, ms | worst CPU, ms |\n|---|---|---|---|---|")
    for what, pairs in times.items():
        wall, cpu = zip(*pairs, strict=True)
        figures = statistics.median(wall), max(wall), statistics.mean(cpu), max(cpu)
        print(f"| {what} | {' | '.join(f'{1000 * figure:.0f}' for figure in figures)} |")


if __name__ == "__main__":
    main()
