"""Compare the log-likelihood and its slope with dense matrices, on random mixtures of a fit's features.

Exits with status 1 if a value differs by more than 1e-6, or a slope by more than 1e-5.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "fitting"))

import numpy as np
from dense_likelihood import discrepancies

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=300)
    errors = np.array([discrepancies(seed) for seed in range(parser.parse_args().problems)])
    failed = np.flatnonzero(~(errors < [1e-6, 1e-5]).all(axis=1))
    print("largest errors: {:.1e} in a value, and {:.1e} in a slope".format(*errors.max(axis=0)))
    sys.exit(f"the seeds {failed.tolist()} disagree" if len(failed) else 0)
