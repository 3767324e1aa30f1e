"""Finds a proof for each stable model of tests/lyapunov_models.py, and has the interpreter confirm its drift.

    python tests/benchmarks/proved_drifts.py [--states N]

It fails if a stable model gets no proof, an unstable one gets one, or a drift is wrong in one of N random states.
"""

import argparse
import sys
import time
from pathlib import Path

from cosimla_dsl.proofs import NoProof
from cosimla_dsl.proofs.search import find_proof
from cosimla_dsl.work import itemised

sys.path.insert(0, str(Path(__file__).parents[1]))
from lyapunov_models import STABLE, UNSTABLE, confirm, read


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=10_000)
    states, failures = parser.parse_args().states, 0
    for models in STABLE, UNSTABLE:
        for name, text in models.items():
            model, rewards = read(text)
            start, proof = time.process_time(), None
            with itemised() as charges:
                try:
                    proof = find_proof(model, rewards if models is STABLE else ())
                    outcome = f"{proof.outside_text}: {proof.function_text[:100]}"
                except NoProof as reason:
                    outcome = str(reason)
            print(f"{name:26}{time.process_time() - start:5.2f} s, counted {sum(charges) / 1e9:4.2f}  {outcome}")
            failures += bool(proof) != (models is STABLE)
            if proof:
                confirm(model, proof, states)
    return failures


if __name__ == "__main__":
    sys.exit(main())
