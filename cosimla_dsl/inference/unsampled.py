"""The solution of a method that simulates nothing, and holds the values of its measures itself."""

import numpy as np

from cosimla_dsl.inference.interval import Scatter, Spread
from cosimla_dsl.inference.tape import Tape


class Unsampled:
    """It has no sample, and so no spread."""

    key: object = None
    simulated = False

    def __init__(self) -> None:
        nothing = np.zeros(0)
        self._spread = Spread.of(Scatter(nothing, nothing.astype(np.int64), 0), nothing, nothing.astype(np.int64))

    def spread(self, tape: Tape) -> Spread:
        return self._spread
