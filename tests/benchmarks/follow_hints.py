"""Follows every piece of advice that the cases of the causes of error get, and says how much further each leads.

The tests follow only the first piece of each, and only where that is cheap. The exit status is 1 if one leads nowhere.
"""

import sys
import time
from pathlib import Path

from cosimla_dsl import CosimlaError, loads

MOST_STEPS = 1e9  # advice to take more is shown, and not followed


def main():
    sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("", "diagnostics")]
    from cause_cases import CASES
    from hints import progress, ways_to_follow

    failures = 0
    for case in (case for case in CASES if case.warning):
        model = loads(case.model)
        options = {"query": f"x = {case.query}", "estimator": case.estimator, "seed": 1, "threads": 1, **case.options}
        before = model.solve(**options)
        warning = next(each for each in before.warnings if case.warning in each)
        print(f"{case.cause.name}, {case.estimator}: {warning}")
        for way in (way for way in ways_to_follow(warning) if float(way.get("steps", 0)) <= MOST_STEPS):
            began = time.process_time()
            try:
                outcome = progress(before, model.solve(**options | way), case.warning)
            except CosimlaError as error:
                outcome = None
                print(error)
            failures += outcome is None
            print(f"    {way}: {outcome or 'NO FURTHER'} ({time.process_time() - began:.1f} s)", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
