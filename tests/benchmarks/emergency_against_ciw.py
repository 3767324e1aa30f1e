"""Checks examples/emergency.chain against Ciw. Exits with status 1 if an answer differs by over 4 standard errors."""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

from cosimla_dsl import load

MODEL = load(Path(__file__).parents[2] / "examples" / "emergency.chain")
BATCHES = 20


def lognormal(ciw, mean, deviation):
    variance = math.log1p((deviation / mean) ** 2)  # that of the logarithm
    return ciw.dists.Lognormal(math.log(mean) - variance / 2, math.sqrt(variance))


def stays(hours):
    """Each patient's time in the department, and whether it was a minor case. The ward has no queue, so it blocks."""
    import ciw

    ciw.seed(1)
    params = MODEL.parameters()
    services = [ciw.dists.Empirical(params["stays"]), lognormal(ciw, 16, 12)]
    network = ciw.create_network(
        arrival_distributions={
            "major": [ciw.dists.Exponential(1.5), None],
            "minor": [ciw.dists.Exponential(4.5), None],
        },
        service_distributions={"major": services, "minor": services},
        routing={"major": [[0.0, 1.0], [0.0, 0.0]], "minor": [[0.0, 0.0], [0.0, 0.0]]},
        priority_classes={"major": 0, "minor": 1},
        number_of_servers=[params["cubicles"], params["beds"]],
        queue_capacities=[math.inf, 0],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(hours)
    records = sorted((each for each in simulation.get_all_records() if each.node == 1), key=lambda r: r.arrival_date)
    return np.array([(each.exit_date - each.arrival_date, each.customer_class == "minor") for each in records])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=50_000)
    batches = np.array_split(stays(parser.parse_args().hours), BATCHES)
    theirs = {
        "four_hours": [np.mean(batch[:, 0] <= 4) for batch in batches],
        "minor_p80": [np.quantile(batch[batch[:, 1] == 1, 0], 0.8) for batch in batches],
    }
    result, failed = MODEL.solve(seed=1), False
    print(result)
    for name, values in theirs.items():
        mean, stderr = np.mean(values), np.std(values, ddof=1) / math.sqrt(BATCHES)
        print(f"{name}: ours {result[name].value:.4f}, Ciw {mean:.4f} ± {1.96 * stderr:.4f}")
        failed |= abs(result[name].value - mean) > 4 * math.hypot(stderr, result[name].stderr) + 1e-9
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
