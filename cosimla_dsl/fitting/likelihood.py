"""The exact log-likelihood of some observations, and its gradient. The work is done in `exact/`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.fitting.exact.comparison import Comparison as Comparison
from cosimla_dsl.fitting.exact.comparison import comparisons
from cosimla_dsl.fitting.exact.part import Part
from cosimla_dsl.fitting.exact.problem import Inadmissible as Inadmissible
from cosimla_dsl.fitting.exact.problem import Invalid
from cosimla_dsl.fitting.exact.splitting import problems_of
from cosimla_dsl.fitting.exact.variants import Variants
from cosimla_dsl.fitting.observations import Fitted, Observations
from cosimla_dsl.ir import limits
from cosimla_dsl.languages.document import Document
from cosimla_dsl.options import Options
from cosimla_dsl.result.table import counted


class LogLikelihood(NamedTuple):
    """The log-likelihood at some values of the fitted numbers."""

    value: float  # −∞ if some row is impossible at these values
    gradient: Floats  # by fitted number, on the natural scale
    error: float  # an estimate of the numerical error of `value`
    impossible: tuple[int, ...]  # the rows that have no probability, given the rows before them


class Likelihood:
    """Checks a model once, and then gives the likelihood of the observations at any values of the fitted numbers.

    Its dense algebra is small, but for the same digits everywhere the caller holds `blas.one_thread()`.
    """

    def __init__(
        self,
        document: Document,
        params: Mapping[str, Any],
        fitted: Sequence[Fitted],
        observations: Observations,
        exact_entry: str | None,
        options: Options,
    ) -> None:
        self._observations = observations
        with _computing():
            variants = Variants(document, params, fitted, observations, exact_entry)
            self._parts = [Part(problem, options.max_states) for problem in problems_of(variants, observations)]
        self._names = variants.fitted
        self.has_totals = any(part.problem.model.weights == "prob" for part in self._parts)  # weights that add up to 1
        contributes = ~np.isnan(observations.values).all(axis=1)
        if observations.subjects is not None:
            contributes &= np.diff(observations.subjects, prepend=-1) == 0
        self.count = int(np.count_nonzero(contributes))  # of the rows that contribute

    @property
    def description(self) -> str:
        """What the last evaluation did, in the user's words."""
        size = max(part.size for part in self._parts)
        return f"solved {counted(size, 'state')}"

    def at(self, values: Floats, best: float = -np.inf) -> LogLikelihood:
        """Raises `Inadmissible` where the model is invalid, has no steady state, or is out of reach.

        Far below the `best` log-likelihood so far, the result may be rough, and costly values may be refused too.
        """
        with _computing():
            found = [part.at(self._named(values), best) for part in self._parts]
        rows = (part.problem.rows[each.unmatched] for part, each in zip(self._parts, found, strict=True))
        value, gradient = sum(each.value for each in found), np.sum([each.gradient for each in found], axis=0)
        for name, slope in zip(self._names, gradient, strict=True):
            if not np.isfinite(slope):
                raise Inadmissible(f"the likelihood has no finite slope in `{name}` at these values")
        error = float(sum(each.error for each in found))
        return LogLikelihood(value, gradient, error, tuple(np.sort(np.concatenate(list(rows))).tolist()))

    def is_invalid(self, values: Floats) -> bool:
        """Whether a rule is at fault at these values. The search for such a state ends before it is costly."""
        try:
            self.at(values, best=np.inf)
        except Inadmissible as refusal:
            return isinstance(refusal, Invalid)
        return False

    def fails_far_out(self, valid: Floats, values: Floats) -> bool:
        """Whether a step from `valid` to `values` spoils a rule in far states, as b < 0 does in `a + b * n`."""
        with _computing():
            return any(part.fails_far_out(self._named(valid), self._named(values)) for part in self._parts)

    def allow(self, share: float) -> None:
        """Let evaluations take only this share of the most states and work, until one of them succeeds."""
        for part in self._parts:
            part.allow(share)

    @contextmanager
    def thrifty(self) -> Iterator[None]:
        """Meanwhile, refuse values for which a set of states that is costly already would have to grow."""
        for part in self._parts:
            part.is_thrifty = True
        try:
            yield
        finally:
            for part in self._parts:
                part.is_thrifty = False

    def expected(self, values: Floats) -> list[Comparison]:
        """How often each value of each column was seen, beside how often the model expects it."""
        with _computing():
            return comparisons(self._observations, self._parts, self._named(values))

    def _named(self, values: Floats) -> dict[str, np.float64]:
        return dict(zip(self._names, np.asarray(values, np.float64), strict=True))


@contextmanager
def _computing() -> Iterator[None]:
    """Let a fault be NaN and the logarithm of 0 be −∞, without a warning."""
    with np.errstate(all="ignore"), limits.guarding_stack():
        yield
