"""What the checks against the rules add to the time of the open tandem line at a relative error of 1e-6.

Each seed is solved with all checks, and with only those of the sample and no search for modes. Exits with status 1
if the checks add more than 20%.
"""

import argparse
import contextlib
import os
import sys
import time
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from speed_parts import models

from cosimla_dsl import loads
from cosimla_dsl.diagnostics import checks
from cosimla_dsl.structure.landscape import Landscape
from cosimla_dsl.structure.model_structure import ModelStructure

OF_THE_SAMPLE = {
    cause: check for cause, check in checks.WITHOUT_DEADLINE.items() if check.__module__.endswith("sample")
}


@contextlib.contextmanager
def unchecked():
    with (
        mock.patch.object(checks, "WITHOUT_DEADLINE", OF_THE_SAMPLE),
        mock.patch("cosimla_dsl.methods.reduced_chain.exact._goes_far", return_value=True),
        mock.patch.object(ModelStructure, "landscape", Landscape()),
    ):
        yield


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    seeds, model = parser.parse_args().seeds, loads(models.OPEN_TANDEM)
    model.solve(rtol=1e-6)  # loads the kernels
    seconds = {contextlib.nullcontext: 0.0, unchecked: 0.0}
    for seed in range(seeds):
        for setting in seconds:
            with setting():
                started = time.perf_counter()
                model.solve(rtol=1e-6, seed=seed, threads=1)
                seconds[setting] += (time.perf_counter() - started) / seeds
    checked, plain = seconds.values()
    print(f"with the checks {checked:.3f} s, without {plain:.3f} s: they add {checked / plain - 1:.0%}")
    return int(checked > 1.2 * plain)


if __name__ == "__main__":
    sys.exit(main())
